"""Hostile pilots and disturbances, which try to break the filter."""

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.barrier.columns import LG, VALUE
from safecert.core.barrier.robust import RobustFlow
from safecert.core.model.problem import Problem
from safecert.simulation.flight import Script
from safecert.support.arrays import Array

KINDS = ("outward", "steady", "switching")


def kinds_of(trial: int) -> tuple[str, str]:
    """Of its pilot and its disturbance. Nine trials hold every pair."""
    return KINDS[trial % 3], KINDS[trial // 3 % 3]


def timing(problem: Problem) -> tuple[float, int]:
    """The filter's period, and the steps in a trial: four times the longest horizon."""
    periods = [backup.horizon / backup.steps / 2 for backup in problem.backups if backup.steps]
    step = problem.simulation.step if problem.simulation else min(periods, default=0.01)
    step = problem.period or step
    horizon = max(backup.horizon for backup in problem.backups)
    return step, int(np.clip(4 * horizon / step, 500, 5000))


def scripted(values: Array, step: float) -> Script:
    return lambda time, x, rows: values[min(int(time / step + 1e-6), len(values) - 1)]


class Hostility:
    def __init__(self, barriers: Barriers, seed: int) -> None:
        problem = barriers.problem
        self._problem, self.rng = problem, np.random.default_rng(seed)
        self.step, self.steps = timing(problem)
        self._starts = np.cumsum([0, *problem.row_counts])
        self._searches = {
            j: RobustFlow(problem, backup, barriers.hints.disturbance, single=True)
            for j, backup in enumerate(problem.backups)
            if backup.steps and problem.uncertainty
        }

    def _best(self, rows: Array) -> int:
        values = np.fmax(rows[:, VALUE], -np.inf)
        return int(np.minimum.reduceat(values, self._starts[:-1]).argmax())

    def _directions(self, kind: str, size: int) -> tuple[Array, float]:
        """Random ones, and for how long each is kept."""
        steps = self.steps
        hold = steps + 1 if kind == "steady" else int(self.rng.integers(1, max(2, steps // 4)))
        return self.rng.normal(size=(steps // hold + 1, size)), hold * self.step

    def pilot(self, kind: str) -> Script:
        """Each asks for twice what `U` allows."""
        bounds = self._problem.input_set
        reach = bounds.upper - bounds.lower
        directions, hold = self._directions(kind, len(reach))

        def push(direction: Array) -> Array:
            with np.errstate(all="ignore"):
                shares = np.nan_to_num(direction / np.abs(direction).max())
            return np.asarray(bounds.centre + reach * shares)

        def outward(time: float, x: Array, rows: Array) -> Array:
            best = self._best(rows)
            own = rows[self._starts[best] : self._starts[best + 1]]
            return push(-own[np.fmax(own[:, VALUE], -np.inf).argmin(), LG:])

        return outward if kind == "outward" else scripted(np.array([*map(push, directions)]), hold)

    def disturbance(self, kind: str) -> Script | None:
        """Mostly on its bounds. An outward one is what the search finds worst at each state."""
        if not (own := self._problem.uncertainty):
            return None
        directions, hold = self._directions(kind, len(own.w))
        shares = np.where(self.rng.random((len(directions), 1)) < 0.8, 1, self.rng.random())
        values = own.centre + (own.toward(directions) - own.centre) * shares
        values[:, own.constant] = values[0, own.constant]
        random = scripted(values, hold)

        def outward(time: float, x: Array, rows: Array) -> Array:
            if search := self._searches.get(self._best(rows)):
                worst = search.disturbance(x[None])[1][0, 0]
                if time == 0:
                    values[:, own.constant] = worst[own.constant]
                return np.where(own.constant, values[0], worst)
            return random(time, x, rows)

        return outward if kind == "outward" else random
