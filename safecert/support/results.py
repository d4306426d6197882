"""What jobs return: checks, a verdict, and summaries that are strict JSON."""

import json
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from safecert.support.arrays import Array


@dataclass(frozen=True)
class Check:
    """One finding. `state` is a counterexample, and `point` the same on the grid's axes."""

    name: str
    backup: str | None
    result: Literal["pass", "warn", "fail"]
    message: str
    advice: str | None = None
    state: Array | None = None
    point: Array | None = None
    scope: str | None = None  # where it looked, if that was not the whole set
    outcome: Literal["proved", "false", "sampled"] | None = None  # how a premise was decided
    uncertainty: dict[str, Any] | None = None  # its value in the counterexample, by name


def verdict_of(checks: Iterable[Check]) -> str:
    return "fail" if any(check.result == "fail" for check in checks) else "pass"


def worst_of(checks: Iterable[Check], others: Iterable[Check]) -> list[Check]:
    """Two searches' findings as one. Where both made a check, the worse stands, or the first."""
    rivals = {(check.name, check.backup): check for check in others}
    pairs = [(check, rivals.pop((check.name, check.backup), check)) for check in checks]

    def gravity(check: Check) -> tuple[bool, bool, bool]:
        return check.result == "fail", check.outcome == "sampled", check.result == "warn"

    return [*(max(pair, key=gravity) for pair in pairs), *rivals.values()]


@dataclass(frozen=True)
class Result:
    """`summary` is what the command's `--json` prints."""

    summary: dict[str, Any]

    @property
    def verdict(self) -> str:
        """`"pass"` or `"fail"`."""
        return str(self.summary["verdict"])


def jsonable(value: Any) -> Any:
    """Plain lists, dicts and numbers, with None for what is not finite."""
    if isinstance(value, Check):
        value = vars(value)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(summary: dict[str, Any]) -> str:
    return json.dumps(summary, indent=2, allow_nan=False) + "\n"
