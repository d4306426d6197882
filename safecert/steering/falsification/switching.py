"""Look for a held period that goes wrong only if the signals change within it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from safecert.core.barrier.robust import RobustFlow
from safecert.core.graph import ZERO, Node, parameter, variables
from safecert.core.model.plant import STATE, Plant
from safecert.simulation.held_plant import HeldPlant
from safecert.steering.falsification.inspection import Inspection
from safecert.support.arrays import Array

_SLOTS = 48  # of a period, in each of which the signals keep one value
_ROUNDING = 1e-9  # of a function's usual size


class Switching:
    """`watched` are the set's faces and then the constraints, with their usual `sizes`.

    The map's own search finds the signals, on a plant whose states include the held input and the
    period. A fine flight then judges them.
    """

    def __init__(self, site: Inspection, watched: Sequence[Node], sizes: Array) -> None:
        assert site.space.lift
        self._site, self._sizes, self._faces = site, sizes, len(site.faces)
        own, problem = site.space.lift.uncertainty, site.problem
        x, u = problem.plant.x[: -len(own.w)], problem.plant.u
        (period,), unused = variables(STATE, 1), variables("no input", 1)
        rates = (*(period * rate for rate in own.dynamics), *[ZERO] * (len(u) + 1))
        paced = replace(own, dynamics=rates)
        plant = Plant((), (), (*x, *u, period), unused, paced.nominal, paced)
        scaled = [function / parameter(size) for function, size in zip(watched, sizes)]
        constraints = zip(problem.constraints, scaled[self._faces :])
        backup = replace(site.backup, components=tuple(scaled[: self._faces]), choose=self._faces)
        self._search = RobustFlow(
            replace(
                problem,
                plant=plant,
                constraints=tuple(replace(c, value=v, clearance=0.0) for c, v in constraints),
            ),
            replace(backup, controller=(ZERO,), saturated=True, horizon=1.0, steps=_SLOTS),
            site.barriers.hints.disturbance,
        )
        self._law = site.barriers.on_grid(site.backup.controller or ())
        driven = Plant((), (), x, (*u, *own.w), own.dynamics)
        self._plant = HeldPlant(driven, watched, site.spread[: len(x)])

    def _starts(self, points: Array, period: float) -> tuple[Array, Array, Array]:
        states = self._site.space.lowered(self._site.barriers.chart(points).T).T
        return states, self._law(points), np.full((len(points), 1), period)

    def least(self, points: Array, period: float) -> Array:
        """By the search alone. It may be wrong for a stiff plant."""
        return self._search(np.hstack(self._starts(points, period))).least

    def slack(self, points: Array, period: float) -> tuple[Array, Array]:
        """The most that each watched function can be said to keep, and the signals' first value."""
        states, inputs, _ = starts = self._starts(points, period)
        signals = self._search.disturbance(np.hstack(starts))[1]
        least, doubt = np.full((2, len(points), len(self._sizes)), [[[np.inf]], [[0]]])
        for slot in range(_SLOTS):
            flown = self._plant(states, np.c_[inputs, signals[:, slot]], period / _SLOTS, True)
            states, least = flown.end, np.minimum(least, flown.least)
            doubt += np.abs(flown.least - flown.rival)
            doubt[flown.unsettled] = np.inf
        least[:, : self._faces] = flown.last[:, : self._faces]
        slack = (least + 4 * doubt) / self._sizes + _ROUNDING
        return np.where(np.isnan(slack), np.inf, slack), signals[:, 0]

    def faulty(self, points: Array, period: float) -> Array:
        """Only the few that the search finds worst are flown, so a fault may be left out."""
        least, found = self.least(points, period), np.zeros(len(points), dtype=bool)
        if len(worst := np.argsort(least)[: min(8, (least < -_ROUNDING).sum())]):
            found[worst] = (self.slack(points[worst], period)[0] < 0).any(axis=1)
        return found
