"""Integrate the plant over one period of a held input, far more finely than any filter does.

The method is classical RK4 with fixed steps, refined until two step counts agree. It shares nothing
else with the guard, and so can judge it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from safecert.core.compiler.scan import Scan, Stage, compiled
from safecert.core.graph import (
    ONE,
    ZERO,
    Node,
    derivative,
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
from safecert.support.locks import once

# Each period is integrated with a pair of step counts, and with later pairs until both agree. The
# counts of a pair have no common factor, so that no ripple aliases in both.
_STEPS = ((16, 23), (64, 91), (256, 363), (1024, 1451), (4096, 5793))
# A plant's fast modes may raise a count this far. RK4 is unstable at all the counts above on a mode
# that needs more, so it cannot damp that mode away unnoticed.
MOST_STEPS = 65_536
_AGREEMENT = 1e-11  # The two end states must agree to this share of each state's scale.
# Where only signs matter, the states may agree to the first of these shares, if each watched value
# agrees to the second share of itself. Across the kinks of a table, closer agreement would take
# thousands of steps.
_LOOSE_AGREEMENT, _SIGN_AGREEMENT = 1e-5, 1e-4


class Period(NamedTuple):
    """The result of one period. Each array but `unsettled` has a row for each flight.

    Attributes:
        end: the state at the end.
        last: the value of each watched function at the end.
        least: the least value of each watched function, at the start and after each step for as
            long as the state is finite.
        coarse_least: `least`, as the coarser of the two integrations found it.
        coarse_end: `end`, as the coarser of the two integrations found it.
        unsettled: the indices of the flights in which the two integrations never agreed.
    """

    end: Array
    last: Array
    least: Array
    coarse_least: Array
    coarse_end: Array
    unsettled: Array


class HeldPlant:
    """A plant under a zero-order hold, with some functions of its state that are `watched`.

    A watched function that is NaN reads as -inf. `scale` holds a typical range for each state. With
    `signs`, steps are refined only until the signs of the watched values are settled.
    """

    def __init__(
        self, plant: Plant, watched: Sequence[Node], scale: Array, signs: bool = False
    ) -> None:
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
            Stage(carried, stepped, repeats=2 * MOST_STEPS, fused=True, until=True),
            Stage(carried, outputs=[*x, *values, *least]),
            single=True,
        )
        self._plant, self._watched = plant, len(watched)

    @once
    def _jacobian(self) -> Scan:
        """The transposed Jacobian, as a function of the state and the input."""
        x, rates = self._plant.x, self._plant.dynamics
        return compiled([d for v in x for d in derivative(rates, {v: ONE})], [*x, *self._plant.u])

    def fewest_steps(self, states: Array, inputs: Array, period: float | Array) -> Array:
        """Return how many steps resolve every mode of the plant's linearisation at each state.

        With fewer, RK4 is unstable, or damps a ringing mode so that two wrong flights agree. A step
        `h` takes `(h w)^6 / 144` from a mode at `w` rad/s, which must not add up to all of it.
        """
        n = states.shape[1]
        slopes = self._jacobian(np.hstack([states, inputs])) * np.reshape(period, (-1, 1))
        slopes = np.where(np.abs(slopes) < 1e100, slopes, 0).reshape(-1, n, n)
        steps = np.zeros(len(slopes))
        # A cheap norm shows that most plants need no more than the first count.
        if (fast := np.abs(slopes).sum(axis=1).max(axis=1) > _STEPS[0][0]).any():
            modes = np.linalg.eigvals(slopes[fast])
            turns = np.abs(modes) / np.maximum(-modes.real, 1)
            steps[fast] = (np.abs(modes) * np.maximum(turns, 1) ** 0.2 / 2).max(axis=1)
        return np.asarray(np.ceil(steps))

    def __call__(
        self, states: Array, inputs: Array, period: float | Array, roughly: bool = False
    ) -> Period:
        """Return the result of holding each row of `inputs` from the matching row of `states`.

        With `roughly`, a period takes 91 steps at most. A flight whose state, input or period is
        not finite gives NaN.
        """
        n, k = states.shape[1], self._watched
        jobs = np.empty((len(states), 2, n + inputs.shape[1] + 2))
        jobs[..., :n], jobs[..., n:-2] = states[:, None], inputs[:, None]
        jobs[..., -2] = np.reshape(period, (-1, 1))
        found = np.empty((len(states), 2, self._scan.outputs))
        unsettled = np.flatnonzero(np.isfinite(jobs[:, 0, :-1]).all(axis=1))
        found[...] = np.nan
        fewest, counts = np.zeros((2, len(states)))

        def resolved(flights: Array, at: Array) -> Array:
            """Raise these flights' counts for the modes at a state, and say which had enough."""
            steps = self.fewest_steps(at[flights], inputs[flights], jobs[flights, 0, -2])
            steps[steps > MOST_STEPS] = 0
            fewest[flights] = np.maximum(fewest[flights], steps)
            return np.asarray(steps <= counts[flights])

        for steps in _STEPS[: 2 if roughly else None]:
            jobs[..., -1], flights = steps, unsettled
            # The first pair has too few steps to damp a ringing mode down to the close agreement.
            if careful := not roughly and (self._signs or steps != _STEPS[0]):
                resolved(flights := unsettled[counts[unsettled] < MOST_STEPS], states)
                counts[flights] = least = np.clip(fewest[flights], steps[0], MOST_STEPS)
                jobs[flights, :, -1] = np.c_[least, np.maximum(least * 2**0.5 // 1, steps[1])]
                fewest *= 4
            pairs = self._scan(jobs[flights].reshape(-1, jobs.shape[2]))
            found[flights] = pairs.reshape(-1, *found.shape[1:])
            pairs = found[unsettled]
            agree = self._agree(pairs[:, 0], pairs[:, 1])
            if careful:
                agree[agree] = resolved(unsettled[agree], found[:, 1, :n])
            if not len(unsettled := unsettled[~agree]):
                break
        coarse, fine = found[:, 0], found[:, 1]
        parts = fine[:, n : n + k], fine[:, n + k :], coarse[:, n + k :]
        return Period(fine[:, :n], *parts, coarse[:, :n], unsettled)

    def _agree(self, coarse: Array, fine: Array) -> Array:
        """Return the flights in which the two integrations agree, as a mask."""
        n = coarse.shape[1] - 2 * self._watched
        with np.errstate(invalid="ignore"):
            gap, size = np.abs(fine - coarse), self._scale + np.abs(coarse[:, :n])
            agree = (gap[:, :n] <= _AGREEMENT * size).all(axis=1)
            if self._signs:
                allowed = np.c_[_LOOSE_AGREEMENT * size, _SIGN_AGREEMENT * np.abs(fine[:, n:])]
                agree |= ((gap <= allowed) & np.isfinite(gap)).all(axis=1)
        return np.asarray(agree)
