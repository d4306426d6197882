"""Looks for the error in the predicted state that makes a controller's input most harmful."""

from collections.abc import Callable

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.compiler.scan import compiled
from safecert.core.flowpipe.prediction import PredictionError
from safecert.core.graph import ZERO, if_less, parameter
from safecert.core.model.closed_loop import ClosedLoop
from safecert.support.arrays import Array

# It maps states and inputs, in matching rows, to how much harm each input does.
Harm = Callable[[Array, Array], Array]
_NEGLIGIBLE = 1e-8  # An error below this share of the set's size is rounding, and refutes nothing.
_CORNERS = 4  # So many random corners of the error's box are tried, in case the controller jumps.


class WorstInput:
    """The input of a closed loop's controller, under the worst error that is found.

    The error keeps to the bound that the premises allow for. `barriers` are those of the search
    space, whose states may be lifted. `speeds` and `spread` say how fast each state usually moves,
    and how far it ranges.
    """

    def __init__(self, loop: ClosedLoop, barriers: Barriers, speeds: Array, spread: Array) -> None:
        loop, x = loop.after_phases, barriers.problem.plant.x
        self._chart, self._law, self._bounds = barriers.chart, compiled(loop.controller, x), None
        if not loop.timing.ideal and (error := PredictionError(loop)).states:
            least = [parameter(loop.timing.delay * speed + 1e-100) for speed in speeds]
            bounds = error([(v, v) for v in x], ZERO, least)
            floors = map(parameter, _NEGLIGIBLE * spread)
            bounds = [if_less(bound, floor, 0, bound) for bound, floor in zip(bounds, floors)]
            self._bounds = compiled([*bounds, *[ZERO] * (len(x) - len(bounds))], x)
            self._axes = np.eye(len(x))[[x.index(v) for v in error.states]]
            self._corners = np.random.default_rng(0).choice([-1, 1], (_CORNERS, len(x)))

    def bounds(self, points: Array) -> Array:
        """Return the bound on the error in each state, which is NaN if none can be found."""
        states = self._chart(points)
        return self._bounds(states) if self._bounds else np.zeros_like(states)

    def __call__(self, points: Array, harm: Harm) -> Array:
        """Return an input for each point. Where the error has no bound, none is assumed."""
        states = self._chart(points)
        if not (self._bounds and len(states)):
            return self._law(states)
        bounds = np.nan_to_num(self._bounds(states), posinf=0)

        def tried(shares: Array) -> tuple[Array, Array]:
            """Return the inputs and their harm, for each array of shares of the bounds."""
            inputs = self._law((states + shares * bounds).reshape(-1, states.shape[1]))
            found = np.fmin(harm(np.tile(states, (len(shares), 1)), inputs), np.inf)
            return inputs.reshape(len(shares), len(states), -1), found.reshape(len(shares), -1)

        above, below = np.split(tried(np.r_[self._axes, -self._axes][:, None])[1], 2)
        corner = np.where(above > below, 1, -1).T @ self._axes
        others = np.broadcast_to(self._corners[:, None], (_CORNERS, *states.shape))
        inputs, found = tried(np.concatenate([[corner, 0 * corner], others]))
        return np.asarray(inputs[found.argmax(axis=0), np.arange(len(states))])
