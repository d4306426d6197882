"""The plant over one period of a held input, integrated far more finely than any filter does.

It shares nothing but RK4 with the guard, and so can judge it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from safecert.core.compiler.scan import Scan, Stage
from safecert.core.graph import (
    ZERO,
    Node,
    if_less,
    maximum,
    minimum,
    or_else,
    substitute,
    variables,
)
from safecert.core.graph.integration import runge_kutta
from safecert.core.model.plant import Plant
from safecert.support.arrays import Array

# Two flights must agree. Their counts of steps have no common factor, so no ripple aliases both.
_STEPS = ((16, 23), (64, 91), (256, 363), (1024, 1451), (4096, 5793))
_AGREEMENT = 1e-11  # of a state's scale
# Where only signs matter, this is enough if each watched value agrees to the second share of
# itself. Across the kinks of a table, flights would take thousands of steps to agree further.
_LOOSE_AGREEMENT, _SIGN_AGREEMENT = 1e-5, 1e-4


class Period(NamedTuple):
    """A row for each flight, and in all but `end` a column for each watched function."""

    end: Array
    last: Array
    least: Array  # at the start and after each step, for as long as the state is finite
    rival: Array  # the same by the coarser flight
    rival_end: Array
    unsettled: Array  # the indices of the flights in which those two never agreed


class HeldPlant:
    def __init__(
        self, plant: Plant, watched: Sequence[Node], scale: Array, signs: bool = False
    ) -> None:
        """`scale` holds a typical range for each state. A watched NaN reads as -inf.

        With `signs`, flights are refined only until the watched values' signs are beyond doubt.
        """
        x, u, self._scale, self._signs = plant.x, plant.u, scale, signs
        done, steps, period, h = variables("the period", 4)
        least = variables("the period", len(watched))
        values = [or_else(value, -np.inf) for value in watched]
        after = runge_kutta(plant.dynamics, x, h)
        size = or_else(maximum(map(abs, after)), np.inf)
        lower = [
            if_less(size, np.inf, minimum(pair), pair[0])
            for pair in zip(least, substitute(values, dict(zip(x, after))))
        ]
        carried = [done, steps, h, *x, *u, *least]
        stepped = [if_less(1, steps, 0, 1), steps - 1, h, *after, *u, *lower]
        stepped = [a if a is b else if_less(0, done, a, b) for a, b in zip(carried, stepped)]
        self._scan = Scan(
            Stage([*x, *u, period, steps], [ZERO, steps, period / steps, *x, *u, *values]),
            Stage(carried, stepped, repeats=_STEPS[-1][1], fused=True, until=True),
            Stage(carried, outputs=[*x, *values, *least]),
            single=True,
        )
        self._watched = len(watched)

    def __call__(
        self, states: Array, inputs: Array, period: float | Array, roughly: bool = False
    ) -> Period:
        """`roughly` is with 91 steps at most."""
        n, k = states.shape[1], self._watched
        jobs = np.empty((len(states), 2, n + inputs.shape[1] + 2))
        jobs[..., :n], jobs[..., n:-2] = states[:, None], inputs[:, None]
        jobs[..., -2] = np.reshape(period, (-1, 1))
        found = np.empty((len(states), 2, self._scan.outputs))
        unsettled = np.flatnonzero(np.isfinite(jobs[:, 0, :-1]).all(axis=1))
        found[...] = np.nan
        for steps in _STEPS[: 2 if roughly else None]:
            jobs[..., -1] = steps
            pairs = self._scan(jobs[unsettled].reshape(-1, jobs.shape[2]))
            found[unsettled] = pairs = pairs.reshape(-1, *found.shape[1:])
            if not len(unsettled := unsettled[~self._agree(pairs[:, 0], pairs[:, 1])]):
                break
        coarse, fine = found[:, 0], found[:, 1]
        parts = fine[:, n : n + k], fine[:, n + k :], coarse[:, n + k :]
        return Period(fine[:, :n], *parts, coarse[:, :n], unsettled)

    def _agree(self, coarse: Array, fine: Array) -> Array:
        n = coarse.shape[1] - 2 * self._watched
        with np.errstate(invalid="ignore"):
            gap, size = np.abs(fine - coarse), self._scale + np.abs(coarse[:, :n])
            agree = (gap[:, :n] <= _AGREEMENT * size).all(axis=1)
            if self._signs:
                allowed = np.c_[_LOOSE_AGREEMENT * size, _SIGN_AGREEMENT * np.abs(fine[:, n:])]
                agree |= ((gap <= allowed) & np.isfinite(gap)).all(axis=1)
        return np.asarray(agree)

    def too_stiff(self, states: Array, inputs: Array, period: float) -> Array:
        """Whether even the shortest steps are unstable from the start."""
        flown = self(states, inputs, period * _STEPS[1][0] / _STEPS[-1][0], roughly=True)
        with np.errstate(invalid="ignore"):
            return ~(np.abs(flown.end - flown.rival_end) <= 0.01 * self._scale).all(axis=1)
