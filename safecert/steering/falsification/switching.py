"""Looks for a held period that goes wrong only if the uncertain signals change within it."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from safecert.core.barrier.robust import RobustFlow
from safecert.core.graph import ZERO, Node, parameter, variables
from safecert.core.model.plant import STATE, Plant
from safecert.simulation.held_plant import HeldPlant
from safecert.steering.falsification.inspection import Inspection
from safecert.support.arrays import Array

# A period is cut into slots, in each of which the signals keep one value. The search takes one RK4
# step in each, so a plant with fast modes needs many.
_FEWEST_SLOTS, MOST_SLOTS = 48, 768
_ROUNDING = 1e-9  # This share of a function's usual size is put down to rounding.


class Switching:
    """A search for the signals that do most harm over one period.

    `watched` are the set's barriers and then the state constraints, and `sizes` are their usual
    sizes. `law` maps points and a period to the inputs that are held. The map's search for a worst
    disturbance finds the signals, on a plant whose states include the held input and the period. A
    fine simulation then judges them.
    """

    def __init__(
        self,
        inspection: Inspection,
        watched: Sequence[Node],
        sizes: Array,
        slots: int,
        law: Callable[[Array, float], Array],
    ) -> None:
        assert inspection.space.lift
        self._inspection, self._sizes, self.slots = inspection, sizes, max(slots, _FEWEST_SLOTS)
        self._barrier_count = count = len(inspection.set_barriers)
        uncertainty, problem = inspection.space.lift.uncertainty, inspection.problem
        x, u = problem.plant.x[: -len(uncertainty.w)], problem.plant.u
        (period,), unused = variables(STATE, 1), variables("no input", 1)
        rates = (*(period * rate for rate in uncertainty.dynamics), *[ZERO] * (len(u) + 1))
        scaled_in_time = replace(uncertainty, dynamics=rates)
        plant = Plant((), (), (*x, *u, period), unused, scaled_in_time.nominal, scaled_in_time)
        scaled = [function / parameter(size) for function, size in zip(watched, sizes)]
        constraints = zip(problem.constraints, scaled[count:])
        backup = replace(
            inspection.backup, components=tuple(scaled[:count]), choose=count, phases=()
        )
        self._search = RobustFlow(
            replace(
                problem,
                plant=plant,
                constraints=tuple(replace(c, value=v, clearance=0.0) for c, v in constraints),
            ),
            replace(backup, controller=(ZERO,), saturated=True, horizon=1.0, steps=self.slots),
            inspection.barriers.hints.disturbance,
        )
        self._law = law
        driven = Plant((), (), x, (*u, *uncertainty.w), uncertainty.dynamics)
        self._plant = HeldPlant(driven, watched, inspection.spread[: len(x)], signs=True)

    def _starts(self, points: Array, period: float) -> tuple[Array, Array, Array]:
        states = self._inspection.space.unlifted(self._inspection.barriers.chart(points))
        return states, self._law(points, period), np.full((len(points), 1), period)

    def least(self, points: Array, period: float) -> Array:
        """Return the least watched value that the search finds."""
        return self._search(np.hstack(self._starts(points, period))).least

    def slack(self, points: Array, period: float) -> tuple[Array, Array]:
        """Return each watched function's slack under the worst signals, and their first value.

        The simulation's error estimate is added, so a negative slack is a counterexample.
        """
        states, inputs, _ = starts = self._starts(points, period)
        signals = self._search.disturbance(np.hstack(starts))[1]
        least, error = np.full((2, len(points), len(self._sizes)), [[[np.inf]], [[0]]])
        for slot in range(self.slots):
            flown = self._plant(states, np.c_[inputs, signals[:, slot]], period / self.slots)
            states, least = flown.end, np.minimum(least, flown.least)
            error += np.abs(flown.least - flown.coarse_least)
        least[:, : self._barrier_count] = flown.last[:, : self._barrier_count]
        slack = (least + 4 * error) / self._sizes + _ROUNDING
        return np.where(np.isnan(slack), np.inf, slack), signals[:, 0]

    def faulty(self, points: Array, period: float) -> Array:
        """Return whether each point is a confirmed counterexample.

        Only the few that the search finds worst are simulated, so some may be missed.
        """
        least, found = self.least(points, period), np.zeros(len(points), dtype=bool)
        if len(worst := np.argsort(least)[: min(8, (least < -_ROUNDING).sum())]):
            found[worst] = (self.slack(points[worst], period)[0] < 0).any(axis=1)
        return found
