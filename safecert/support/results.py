"""What jobs return, and how their summaries become strict JSON."""

import json
import math
from dataclasses import dataclass, fields, is_dataclass
from enum import Enum
from typing import Any

import numpy as np

from safecert.support.message import Message

type Json = dict[str, Any]  # A summary as users and files see it, after `jsonable`.


@dataclass(frozen=True)
class Estimate:
    """A sampled quantity, which lies within `value ± error` with 99% confidence."""

    value: float
    error: float


@dataclass(frozen=True)
class Result:
    """The result of a job. Its `summary` is what the command prints with `--json`."""

    summary: Json

    @property
    def verdict(self) -> str:
        """`"pass"` or `"fail"`."""
        return str(self.summary["verdict"])


def jsonable(value: Any) -> Any:
    """Return `value` as plain lists, dicts, strings and numbers, with None for what is not finite.

    A dataclass becomes a dict of its fields, unless it has a `stored` method that says otherwise.
    """
    if hasattr(value, "stored"):
        value = value.stored()
    elif is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in fields(value)}
    elif isinstance(value, Enum):
        value = value.value
    elif isinstance(value, Message):
        value = str(value)
    elif isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {jsonable(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def stored_fields(summary: Any, inline: str = "", optional: tuple[str, ...] = ()) -> Json:
    """Return the fields of a dataclass, for a `stored` method that departs a little from them.

    The field named `inline` is replaced by its own fields. An `optional` one is left out if None.
    """
    stored: Json = {}
    for field in fields(summary):
        value = getattr(summary, field.name)
        if field.name == inline:
            stored |= stored_fields(value)
        elif value is not None or field.name not in optional:
            stored[field.name] = value
    return stored


def to_json(summary: Json) -> str:
    """Return the text of a summary that `jsonable` has made plain."""
    return json.dumps(summary, indent=2, allow_nan=False) + "\n"
