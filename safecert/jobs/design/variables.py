"""The design variables of `tune`. The search sees each as a position from 0 to 1."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from safecert.errors import InputError
from safecert.study import Study, edit

_LOGARITHMIC = 20  # A positive range of at least this ratio is searched on a logarithmic scale.
_DIGITS = 4


@dataclass(frozen=True)
class DesignVariable:
    """One number that is varied from `low` to `high`.

    `start` is its value in the study, or None if it is not an entry of `[parameters]`.
    """

    name: str
    low: float
    high: float
    start: float | None

    @property
    def _logarithmic(self) -> bool:
        return 0 < self.low * _LOGARITHMIC <= self.high

    def _clipped(self, value: float) -> float:
        return min(max(value, self.low), self.high)

    @property
    def first_position(self) -> float:
        """The position of the study's own value, or the middle if that is not known."""
        if self.start is None:
            return 0.5
        values = np.array([self.low, self.high, self._clipped(self.start)])
        low, high, start = np.log(values) if self._logarithmic else values
        return float((start - low) / (high - low))

    def value(self, position: float) -> float:
        """Return the value at a position.

        It is rounded, so that the file which is written states the very design that was judged.
        """
        if self._logarithmic:
            exact = self.low * (self.high / self.low) ** position
            return self._clipped(float(f"{exact:.{_DIGITS}g}"))
        width = self.high - self.low
        places = _DIGITS - 1 - int(np.floor(np.log10(width)))
        return self._clipped(round(float(self.low + position * width), places))


def design_variables(study: Study, vary: Mapping[str, tuple[float, float]]) -> list[DesignVariable]:
    """Return a variable for each entry of each parameter in `vary`.

    Each is set once in the study's text, only to raise `InputError` if there is no such entry.
    """
    variables = []
    for target, bounds in vary.items():
        low, high = _range(target, bounds)
        name, indices = edit.split_target(target)
        if name not in study.parameters:  # It may still be `horizon`, `steps` or a key of [flight].
            edit.set_parameters(study.text, {target: low})
            variables.append(DesignVariable(target, low, high, None))
            continue
        current = np.array(study.parameters[name])
        entries = [at for at in np.ndindex(current.shape) if list(at[: len(indices)]) == indices]
        for at in entries or [tuple(indices)]:
            entry = name + "".join(f"[{i}]" for i in at)
            edit.set_parameters(study.text, {entry: low})
            variables.append(DesignVariable(entry, low, high, float(current[at])))
    if not variables:
        raise InputError("name at least one parameter to vary")
    return variables


def _range(target: str, bounds: Any) -> tuple[float, float]:
    try:
        low, high = map(float, bounds)
    except TypeError, ValueError:
        low = high = np.nan
    if not -np.inf < low < high < np.inf:
        raise InputError(f"{target}: give a range as two finite numbers, the lower first")
    return low, high
