"""Round and format numbers for a reader."""

import math
from collections.abc import Mapping


def count_of(count: int, noun: str) -> str:
    """Return "1 node" or "1,200 nodes"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def rounded_up(number: float, digits: int = 3) -> float:
    """Return the next number of that many `digits` strictly above a positive `number`.

    Advice that is rounded in this way still holds as it is printed. A number that is not positive
    and finite comes back unchanged.
    """
    if not 0 < number < math.inf:
        return number
    unit = 10.0 ** (math.floor(math.log10(number)) - digits + 1)
    return float(f"{(math.floor(number / unit) + 1) * unit:.{digits}g}")


def rounded_down(number: float, digits: int = 3) -> float:
    """Return the nearest number of that many `digits` at or below a positive `number`."""
    unit = 10.0 ** (math.floor(math.log10(number)) - digits + 1)
    return float(f"{math.floor(number / unit) * unit:.{digits}g}")


def with_error(estimate: dict[str, float] | None) -> str:
    """Return a stored `Estimate` as `value ± error`, or a dash if there is none.

    The error is rounded up to two digits, and the value is rounded to match.
    """
    if not estimate:
        return "–"
    value, error = estimate["value"], rounded_up(estimate["error"], 2)
    if not error:
        return f"{value:.4g}"
    places = 1 - math.floor(math.log10(error))
    if not -6 < places < 8:
        return f"{value:.4g} ± {error:.2g}"
    return f"{round(value, places):,.{max(places, 0)}f} ± {error:,.{max(places, 0)}f}"


def percent(share: float) -> str:
    """Return a share as a percentage. It is rounded down, so that 100% means all."""
    return f"{math.floor(share * 1e5) / 1e3:g}%" if share >= 1e-5 or not share else "under 0.001%"


def value_text(value: Mapping[str, float | list[float]]) -> str:
    """Return named numbers and vectors as text, such as `a = 1, b = [2, 3]`."""
    return ", ".join(
        f"{name} = [{', '.join(f'{entry:.4g}' for entry in entries)}]"
        if isinstance(entries, list)
        else f"{name} = {entries:.4g}"
        for name, entries in value.items()
    )
