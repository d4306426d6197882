"""What jobs return: checks, a verdict, and summaries that are strict JSON."""

import json
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from safecert.arrays import Array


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


def verdict_of(checks: Iterable[Check]) -> str:
    return "fail" if any(check.result == "fail" for check in checks) else "pass"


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


def count_of(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def rounded_up(number: float, digits: int = 3) -> float:
    """Strictly above a positive number, so that advice still holds as it is printed."""
    if not 0 < number < math.inf:
        return number
    unit = 10.0 ** (math.floor(math.log10(number)) - digits + 1)
    return float(f"{(math.floor(number / unit) + 1) * unit:.{digits}g}")


def with_error(estimate: dict[str, float] | None) -> str:
    """`value ± error`, with the error rounded up to two digits and the value to match."""
    if not estimate:
        return "–"
    value, error = estimate["value"], rounded_up(estimate["error"], 2)
    if not error:
        return f"{value:.4g}"
    places = 1 - math.floor(math.log10(error))
    if not -6 < places < 8:
        return f"{value:.4g} ± {error:.2g}"
    return f"{round(value, places):,.{max(places, 0)}f} ± {error:,.{max(places, 0)}f}"
