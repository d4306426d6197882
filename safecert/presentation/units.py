"""Show numbers and stored sentences in the units of `[display]`.

A summary holds everything in the study's own units. A sentence with quantities is stored a second
time, under `parts`, as the parts of a `Message`. Each quantity is converted from there by its name.
"""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

from safecert.core.model.problem import Problem
from safecert.support.message import Message, Quantity, label
from safecert.support.results import Json
from safecert.support.wording import with_error

_CLOCK = label("time", "t =")  # This comes before a flight's time, and `t` may also be a state.
_SIGNS = {"-": "−", "<=": "≤"}
# A user's name or a command is in quotes. Those are matched whole, so that no sign in them changes.
_QUOTED_OR_SIGN = re.compile(r"(?<!\w)'[^']*'|`[^`]*`|(?<![\w.])-(?=[0-9])|<=")


def number(value: float | None, digits: int = 3) -> str:
    """Return a number to these significant digits, with a true minus sign. None is a dash."""
    if value is None:
        return "–"
    rounded = float(f"{value:.{digits}g}") + 0  # Adding 0 turns -0.0 into 0.0.
    return f"{rounded:.{max(digits, 6)}g}".replace("-", "−")


class Units:
    """Converts values and sentences for one study's report.

    Attributes:
        scaled: whether any number differs from that in the study's own units.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._display = problem, problem.display
        self.scaled = any(shown.scale != 1 for shown in self._display.labels.values())

    def value(self, name: str, value: float | None, digits: int = 4) -> str:
        """Return a value of the state, input, axis or uncertain name `name`, with its unit."""
        shown = self._display[name]
        unit = shown.unit or "time units" * (name == "time")
        return f"{number(value and value * shown.scale, digits)}\u00a0{unit}".strip()

    def time(self, value: float) -> str:
        return self.value("time", value)

    def span(self, name: str, low: float, high: float) -> str:
        """Return `low to high`, with digits enough to show a width that is small beside them."""
        if low == high:
            return self.value(name, low)
        ratio = max(abs(low), abs(high)) / abs(high - low)
        digits = min(4 + int(math.log10(ratio)), 15) if 1 < ratio < math.inf else 4
        first = number(low * self._display[name].scale, digits)
        return f"{first} to {self.value(name, high, digits)}"

    def place(self, check: Json) -> str:
        """Return where a finding lies, on the figures' axes if possible, and any uncertainty."""
        problem, point = self._problem, check.get("point") or ()
        charted = problem.grid.has_chart and point and None not in point
        pairs = (
            zip(problem.grid.names, point) if charted else zip(problem.plant.states, check["state"])
        )
        unknown = check.get("uncertainty")
        return self._named(pairs) + (f", with {self._named(unknown.items())}" if unknown else "")

    def converted(self, message: Message) -> str:
        """Return a message's text, with each of its quantities converted."""
        return "".join(p if isinstance(p, str) else self._quantity(p) for p in message.parts)

    def text(self, stored: Json, key: str) -> str:
        """Return the sentence `stored[key]`, converted if it has parts and else as it stands."""
        parts = stored.get("parts", {}).get(key)
        return self.converted(Message.from_stored(parts)) if parts else str(stored[key])

    def prose(self, stored: Json, key: str) -> str:
        """Return `text`, with typographic signs. Advice must not have those, since it is typed."""
        return _QUOTED_OR_SIGN.sub(lambda m: _SIGNS.get(m[0], m[0]), self.text(stored, key))

    def unconverted(self, stored: Iterable[Json]) -> bool:
        """Return whether these records, all from one file, may hold numbers in the wrong units.

        Up to 0.2.0 no parts were stored. A later file may have none either, if no sentence in it
        has a quantity. The report's note on the units of such sentences is true then too.
        """
        return self.scaled and not any("parts" in record for record in stored)

    def _quantity(self, quantity: Quantity) -> str:
        if quantity.role == "label":
            return "time" if quantity == _CLOCK else self._display[quantity.name].label
        value = self.value(quantity.name, quantity.value)
        if quantity.role == "value":
            return value
        # A line for the study file stays as it must be typed.
        return quantity.text + f" ({value})" * (self._display[quantity.name].scale != 1)

    def _named(self, pairs: Iterable[tuple[str, Any]]) -> str:
        def shown(name: str, value: Any) -> str:
            if isinstance(value, list):
                return f"[{', '.join(shown(name, entry) for entry in value)}]"
            return self.value(name, value, 6)

        return ", ".join(f"{self._display[n].label} = {shown(n, value)}" for n, value in pairs)


def share_of(part: Mapping[str, float] | None, whole: Mapping[str, float]) -> str:
    """Return one estimated volume as a percentage of another, which needs no unit."""
    if not (part and whole["value"]):
        return "–"
    share = part["value"] / whole["value"]
    error = (part["error"] + share * whole["error"]) / whole["value"]
    return f"{with_error({'value': 100 * share, 'error': 100 * error})}\u00a0%"
