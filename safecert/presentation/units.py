"""The report's one system of units: that of `[display]`. Summaries hold the study's own."""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from safecert.core.model.problem import Problem
from safecert.support.results import Json
from safecert.support.wording import with_error

_NUMBER = r"(-?[0-9]+(?:\.[0-9]+)?(?:e[-+][0-9]+)?)"
_QUOTED = r"(?<!\w)'[^']*'|`[^`]*`"  # a user's name, or a command
# The ways in which messages give a time, and the value of something that has a name.
_TIMES = (
    rf"\b((?:held|safety|safe|only|input) for ){_NUMBER}",
    rf"(comes ){_NUMBER} time units",
)
_CLOCK = rf"\b(at|by) t = {_NUMBER}"
_NAME = r"((?:\w|[^\x00-\x7f\s])+)"  # `\w` leaves out combining marks
_BEFORE, _AFTER = rf"{_NUMBER} <= {_NAME}", rf"{_NAME} (=|<=|jumps by|spans) {_NUMBER}"


def _replaced(pattern: str, shown: Callable[..., str | None], text: str) -> str:
    """Outside quotes. Where `shown` gives None, the text stays."""

    def replacement(match: re.Match[str]) -> str:
        return (match[1] is not None and shown(*match.groups())) or match[0]

    return re.sub(f"{_QUOTED}|{pattern}", replacement, text)


def number(value: float | None, digits: int = 3) -> str:
    if value is None:
        return "–"
    rounded = float(f"{value:.{digits}g}") + 0
    return f"{rounded:.{max(digits, 6)}g}".replace("-", "−")


class Units:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._display = problem, problem.display
        plant = problem.plant
        self._names = {*problem.grid.names, *plant.states, *plant.inputs}
        self.scaled = any(label.scale != 1 for label in self._display.labels.values())

    def value(self, name: str, value: float | None, digits: int = 4) -> str:
        label = self._display[name]
        unit = label.unit or "time units" * (name == "time")
        return f"{number(value and value * label.scale, digits)}\u00a0{unit}".strip()

    def time(self, value: float) -> str:
        return self.value("time", value)

    def span(self, name: str, low: float, high: float) -> str:
        if low == high:
            return self.value(name, low)
        # Enough digits for the width too, which may be small beside the ends.
        ratio = max(abs(low), abs(high)) / abs(high - low)
        digits = min(4 + int(math.log10(ratio)), 15) if 1 < ratio < math.inf else 4
        first = number(low * self._display[name].scale, digits)
        return f"{first} to {self.value(name, high, digits)}"

    def _named(self, pairs: Iterable[tuple[str, Any]]) -> str:
        def shown(name: str, own: Any) -> str:
            if isinstance(own, list):
                return f"[{', '.join(shown(name, entry) for entry in own)}]"
            return self.value(name, own, 6)

        return ", ".join(f"{self._display[n].label} = {shown(n, own)}" for n, own in pairs)

    def place(self, check: Json) -> str:
        """Where a finding is: on the figures' axes if it can be, and with any uncertainty."""
        problem, point = self._problem, check.get("point") or ()
        charted = problem.grid.has_chart and point and None not in point
        pairs = (
            zip(problem.grid.names, point) if charted else zip(problem.plant.states, check["state"])
        )
        unknown = check.get("uncertainty")
        return self._named(pairs) + (f", with {self._named(unknown.items())}" if unknown else "")

    def durations(self, text: str) -> str:
        for pattern in _TIMES:
            text = _replaced(pattern, lambda lead, time: lead + self.time(float(time)), text)
        return text

    def values(self, text: str) -> str:
        def before(value: str, name: str) -> str | None:
            return f"{self.value(name, float(value))} ≤ {name}" if name in self._names else None

        def after(name: str, relation: str, value: str) -> str | None:
            shown = f"{self._display[name].label} {relation} {self.value(name, float(value))}"
            return shown.replace("<=", "≤") if name in self._names else None

        return _replaced(_AFTER, after, _replaced(_BEFORE, before, text))

    def message(self, text: str) -> str:
        """A stored message, with its times, states and inputs converted."""
        text = self.values(self.durations(text))
        return _replaced(r"(?<![\w.])-([0-9])", lambda digit: f"−{digit}", text)

    def of_flight(self, text: str) -> str:
        """The same for a flight's, where `t` is its clock and never a state."""
        text = _replaced(_CLOCK, lambda lead, time: f"{lead} time {self.time(float(time))}", text)
        return self.message(text)

    def advice(self, text: str) -> str:
        """A line for the study file stays as it must be typed, and gets its meaning beside it."""
        if self._display["time"].scale == 1:
            return text
        setting = rf"\b(?:period|step) = {_NUMBER}"
        return re.sub(setting, lambda match: f"{match[0]} ({self.time(float(match[1]))})", text)


def share_of(part: Mapping[str, float] | None, whole: Mapping[str, float]) -> str:
    """One volume as a percentage of another, which needs no unit."""
    if not (part and whole["value"]):
        return "–"
    share = part["value"] / whole["value"]
    error = (part["error"] + share * whole["error"]) / whole["value"]
    return f"{with_error({'value': 100 * share, 'error': 100 * error})}\u00a0%"
