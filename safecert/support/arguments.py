"""Check what callers pass to the public functions.

Each function returns the argument in its plain type, or raises an `InputError` that names it.
"""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from safecert.errors import InputError


def _wrong(name: str, wanted: str, given: Any) -> InputError:
    return InputError(f"{name} must be {wanted}, not {repr(given)[:80]}")


def path(name: str, given: Any) -> Path:
    if not isinstance(given, str | os.PathLike) or "\0" in os.fsdecode(given):
        raise _wrong(name, "a path", given)
    return Path(os.fsdecode(given))


def text(name: str, given: Any) -> str:
    if not isinstance(given, str):
        raise _wrong(name, "text", given)
    return given


def by_name(name: str, given: Any) -> Mapping[str, Any]:
    if not hasattr(given, "items"):
        raise _wrong(name, "a dict of values by name", given)
    return dict(given.items())


def _as_float(given: Any) -> float:
    """Return `given` as a float, or NaN if it is no number. Text is never read as one."""
    try:
        return math.nan if isinstance(given, str | bytes) else float(given)
    except TypeError, ValueError, OverflowError:
        return math.nan


def number(name: str, given: Any) -> float:
    if not math.isfinite(value := _as_float(given)):
        raise _wrong(name, "a finite number", given)
    return value


def positive(name: str, given: Any, most: float = math.inf) -> float:
    if not 0 < (value := number(name, given)) <= most:
        raise _wrong(name, "above 0" + f" and at most {most:,.0f}" * (most < math.inf), given)
    return value


def whole(name: str, given: Any, least: int, most: float = math.inf) -> int:
    if not ((value := _as_float(given)).is_integer() and least <= value <= most):
        span = f"from {least:,} to {most:,}" if most < math.inf else f"of at least {least:,}"
        raise _wrong(name, f"a whole number {span}", given)
    return int(given)
