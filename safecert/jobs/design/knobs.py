"""The numbers that `tune` varies, each as a position from 0 to 1."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from safecert.errors import InputError
from safecert.study import Study, edit

_LOGARITHMIC = 20  # a positive range wider than this ratio is searched on a logarithmic scale
_DIGITS = 4


@dataclass(frozen=True)
class Knob:
    name: str
    low: float
    high: float
    start: float | None  # its value in the study, if it has just one

    @property
    def _logarithmic(self) -> bool:
        return 0 < self.low * _LOGARITHMIC <= self.high

    def _clipped(self, value: float) -> float:
        return min(max(value, self.low), self.high)

    @property
    def first_position(self) -> float:
        if self.start is None:
            return 0.5
        values = np.array([self.low, self.high, self._clipped(self.start)])
        low, high, start = np.log(values) if self._logarithmic else values
        return float((start - low) / (high - low))

    def value(self, position: float) -> float:
        """Rounded, so that the file which is written is the very design that was judged."""
        if self._logarithmic:
            exact = self.low * (self.high / self.low) ** position
            return self._clipped(float(f"{exact:.{_DIGITS}g}"))
        width = self.high - self.low
        places = _DIGITS - 1 - int(np.floor(np.log10(width)))
        return self._clipped(round(float(self.low + position * width), places))


def knobs_of(study: Study, vary: Mapping[str, tuple[float, float]]) -> list[Knob]:
    """One for each entry of each parameter. Setting it once says if there is no such entry."""
    knobs = []
    for target, bounds in vary.items():
        low, high = _range(target, bounds)
        name, indices = edit.split_target(target)
        if name not in study.parameters:  # which `horizon` need not be
            edit.set_parameters(study.text, {target: low})
            knobs.append(Knob(target, low, high, None))
            continue
        current = np.array(study.parameters[name])
        entries = [at for at in np.ndindex(current.shape) if list(at[: len(indices)]) == indices]
        for at in entries or [tuple(indices)]:
            entry = name + "".join(f"[{i}]" for i in at)
            edit.set_parameters(study.text, {entry: low})
            knobs.append(Knob(entry, low, high, float(current[at])))
    if not knobs:
        raise InputError("name at least one parameter to vary")
    return knobs


def _range(target: str, bounds: Any) -> tuple[float, float]:
    try:
        low, high = map(float, bounds)
    except (TypeError, ValueError):
        low = high = np.nan
    if not -np.inf < low < high < np.inf:
        raise InputError(f"{target}: give a range as two finite numbers, the lower first")
    return low, high
