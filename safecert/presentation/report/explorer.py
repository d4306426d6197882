"""The data behind the report's explorer: every map, thinned and packed to a fixed budget.

A thinned cell holds the worst of its nodes, and numbers are rounded down to three digits, so
neither can make a bad node look good.
"""

import base64
import math
import zlib
from collections.abc import Callable, Sequence

import numpy as np

from safecert.core.model.problem import Problem
from safecert.core.model.status import STATUS_NAMES
from safecert.presentation.figures import style
from safecert.presentation.figures.reductions import (
    SEVERITY,
    Reduction,
    cautious_margin,
    coarsened,
    restore_margin,
    severity,
    strides_for,
)
from safecert.presentation.figures.views import View
from safecert.support.arrays import Array
from safecert.support.results import Json

_CELLS = 2_000_000
_MOST_BACKUPS = 24
_MAIN_BYTES, _BACKUP_BYTES = 3_500_000, 2_500_000
# A number's code is its sign times (900 * (exponent + 17) + its three digits - 99).
_LOWEST_EXPONENT, _HIGHEST_EXPONENT, _INFINITE, _MISSING = -17, 18, 32767, -32768
_LAST_DIGIT = 10.0 ** np.arange(_LOWEST_EXPONENT - 2, _HIGHEST_EXPONENT - 1)


def _halve(shape: Sequence[int], strides: Sequence[int]) -> list[int]:
    """Return further strides that thin the longest axis by two."""
    longest = int(np.argmax([math.ceil(n / stride) for n, stride in zip(shape, strides)]))
    return [1 + (i == longest) for i in range(len(shape))]


def encode(values: Array, upward: bool = False) -> Array:
    """Return 16-bit codes of three significant digits, rounded down or `upward`. Signs are kept."""
    codes, known = np.full(values.shape, _MISSING, dtype=np.int16), ~np.isnan(values)
    # Each part is small enough to stay in the processor's cache.
    parts = np.array_split(values[known], np.count_nonzero(known) // 2**14 + 1)
    with np.errstate(all="ignore"):
        codes[known] = np.concatenate([_codes(part, upward) for part in parts])
    return codes


def _codes(values: Array, upward: bool) -> Array:
    size = np.abs(values.astype(float))
    decade = np.floor(np.log10(size)).clip(_LOWEST_EXPONENT, _HIGHEST_EXPONENT) - _LOWEST_EXPONENT
    digits = size / _LAST_DIGIT[decade.astype(int)]
    # The allowance keeps float32's 0.7, a hair under the real one, from showing as 0.699.
    digits = np.where((values < 0) != upward, np.ceil(digits - 2e-4), np.floor(digits + 2e-4))
    code = 900 * decade + digits.clip(100, 1000) - 99
    code[size >= 10.0 ** (_HIGHEST_EXPONENT + 1)] = _INFINITE
    return np.asarray(np.sign(values) * code, dtype=np.int16)


def _pack(codes: Array) -> str:
    """Return codes as base64 text, which `unpack` in explorer.js reads.

    The differences of neighbours are zigzag encoded, split into low and high bytes, and deflated.
    """
    steps: Array = np.diff(codes.ravel().astype(np.int16), prepend=np.int16(0))
    zigzag = ((steps << 1) ^ (steps >> 15)).astype("<i2")
    planes = zigzag.view(np.uint8).reshape(-1, 2).T.tobytes()
    return base64.b64encode(zlib.compress(planes, 3)).decode()


class Explorer:
    """Builds the explorer's data. Its `reductions` must be gathered first."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        shape, count = problem.grid.shape, min(len(problem.backups), _MOST_BACKUPS)
        strides = strides_for(shape, _CELLS)
        self.reductions = [
            Reduction(shape, severity, np.maximum, strides),
            Reduction(shape, lambda read: read("h_agg"), np.minimum, strides),
            Reduction(shape, cautious_margin, np.minimum, strides),
            Reduction(shape, lambda read: read("alpha_factor"), np.fmax, strides),
            Reduction(
                shape,
                lambda read: read("h_backup")[:count],
                np.minimum,
                strides_for(shape, _CELLS / count),
            ),
        ]

    def _fitted(
        self,
        reductions: Sequence[Reduction],
        budget: int,
        codes: Callable[[list[Array]], dict[str, Array]],
    ) -> list[Json]:
        """Return these variables packed, and thinned further until they fit in `budget` bytes."""
        arrays = [reduction.values for reduction in reductions]
        strides = list(reductions[0].strides)
        while True:
            packed = {name: _pack(code) for name, code in codes(arrays).items()}
            if sum(map(len, packed.values())) <= budget * 4 / 3:
                return [{"name": n, "strides": strides, "data": data} for n, data in packed.items()]
            factors = _halve(self.problem.grid.shape, strides)
            arrays = [
                coarsened(a, reduction.thin, factors) for a, reduction in zip(arrays, reductions)
            ]
            strides = [stride * factor for stride, factor in zip(strides, factors)]

    def data(self, view: View) -> Json:
        """Return what explorer.js reads. `view` is the slice that it opens on."""
        problem = self.problem

        def aggregate(arrays: list[Array]) -> dict[str, Array]:
            return {
                "status": SEVERITY[arrays[0]],
                "h_agg": encode(arrays[1]),
                "margin": encode(restore_margin(arrays[2])),
                "alpha_factor": encode(arrays[3], upward=True),
            }

        def backups(arrays: list[Array]) -> dict[str, Array]:
            return {f"h of {name}": encode(h) for name, h in zip(problem.backup_names, arrays[0])}

        return {
            "axes": [
                {
                    "label": label.label,
                    "unit": label.unit,
                    "low": axis.low * label.scale,
                    "spacing": axis.spacing * label.scale,
                    "points": axis.points,
                }
                for axis in problem.grid.axes
                for label in [problem.display[axis.name]]
            ],
            "variables": self._fitted(self.reductions[:4], _MAIN_BYTES, aggregate)
            + self._fitted(self.reductions[4:], _BACKUP_BYTES, backups),
            "statuses": [[name, style.STATUS_COLOURS[name]] for name in STATUS_NAMES],
            "ramps": [style.NEGATIVE_RAMP, style.POSITIVE_RAMP],
            "shown": view.shown,
            "at": view.at,
        }
