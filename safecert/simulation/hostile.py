"""Hostile pilots, disturbances and errors of the estimate, which try to break the filter.

Each is of one of three kinds. An `outward` one pushes towards the boundary of the safe set, a
`steady` one keeps one random direction, and a `switching` one draws a new direction at intervals.
"""

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.barrier.columns import LG, VALUE
from safecert.core.barrier.lp.region import admit
from safecert.core.barrier.robust import RobustFlow
from safecert.core.model.problem import Problem
from safecert.simulation.flight import ErrorScript, LazyRows, Script
from safecert.support.arrays import Array

KINDS = ("outward", "steady", "switching")


def kinds_of(trial: int) -> tuple[str, str, str]:
    """Return the kinds of a trial's pilot, disturbance and error. 27 trials hold every triple."""
    return KINDS[trial % 3], KINDS[trial // 3 % 3], KINDS[(trial + trial // 3 + trial // 9) % 3]


def trial_steps(problem: Problem) -> tuple[float, int]:
    """Return the time between the filter's decisions in a trial, and the number of its steps.

    A trial lasts for four times the longest horizon, but for no fewer than 500 steps and no more
    than 5,000.
    """
    half_steps = [backup.horizon / backup.steps / 2 for backup in problem.backups if backup.steps]
    step = problem.simulation.step if problem.simulation else min(half_steps, default=0.01)
    step = problem.period or step
    horizon = max(backup.horizon for backup in problem.backups)
    return step, int(np.clip(4 * horizon / step, 500, 5000))


def scripted(values: Array, step: float) -> Script:
    """Return the script that holds each row of `values` for one `step`, and the last for ever."""
    return lambda time, x, rows: values[min(int(time / step + 1e-6), len(values) - 1)]


def scripted_errors(values: Array, step: float) -> ErrorScript:
    """Return the same as `scripted`, for the errors of the estimate."""
    script = scripted(values, step)
    return lambda time, x: script(time, x, lambda: x)


class HostileScripts:
    """A seeded source of those scripts, for trials of `steps` steps of `step`."""

    def __init__(self, barriers: Barriers, seed: int) -> None:
        problem = barriers.problem
        self._problem, self.rng = problem, np.random.default_rng(seed)
        self._nominal = barriers.nominal
        self.step, self.steps = trial_steps(problem)
        self._first_rows = np.cumsum([0, *problem.row_counts])
        self._searches = {
            j: RobustFlow(problem, backup, barriers.hints.disturbance, single=True)
            for j, backup in enumerate(problem.backups)
            if backup.steps and problem.uncertainty
        }

    def pilot(self, kind: str) -> Script:
        """Return a pilot that asks for twice what `U` allows.

        An outward one pushes against the least row of the best backup.
        """
        bounds = self._problem.input_set
        width = bounds.upper - bounds.lower
        directions, hold = self._directions(kind, len(width))

        def push(direction: Array) -> Array:
            with np.errstate(all="ignore"):
                shares = np.nan_to_num(direction / np.abs(direction).max())
            return np.asarray(bounds.centre + width * shares)

        def outward(time: float, x: Array, rows: LazyRows) -> Array:
            best = self._best_backup(rows())
            its_rows = rows()[self._first_rows[best] : self._first_rows[best + 1]]
            return push(-its_rows[np.fmax(its_rows[:, VALUE], -np.inf).argmin(), LG:])

        return outward if kind == "outward" else scripted(np.array([*map(push, directions)]), hold)

    def disturbance(self, kind: str) -> Script | None:
        """Return a disturbance that is mostly on its bounds, or None if the plant is certain.

        An outward one is the value that the search finds worst for the best backup at each state.
        An entry that the study declares constant keeps its first value.
        """
        if not (uncertainty := self._problem.uncertainty):
            return None
        centre, constant = uncertainty.centre, uncertainty.constant
        directions, hold = self._directions(kind, len(uncertainty.w))
        shares = np.where(self.rng.random((len(directions), 1)) < 0.8, 1, self.rng.random())
        values = centre + (uncertainty.toward(directions) - centre) * shares
        values[:, constant] = values[0, constant]
        random = scripted(values, hold)

        def outward(time: float, x: Array, rows: LazyRows) -> Array:
            if search := self._searches.get(self._best_backup(rows())):
                worst = search.disturbance(x[None])[1][0, 0]
                if time == 0:
                    values[:, constant] = worst[constant]
                return np.where(constant, values[0], worst)
            return random(time, x, rows)

        return outward if kind == "outward" else random

    def error(self, kind: str) -> ErrorScript | None:
        """Return errors that lie on their bounds, or None if the estimates are exact.

        An outward one makes the state seem as safe as it can, so the filter lets it go further.
        Half of the switching ones are drawn anew at every step.
        """
        if not (stated := self._problem.timing.state_error):
            return None
        bounds = np.array(stated) * (1 - 1e-9)  # Adding them to a state must not round them up.
        directions, hold = self._directions(kind, len(bounds))
        if kind == "switching" and self.rng.random() < 0.5:
            directions, hold = self.rng.normal(size=(self.steps + 1, len(bounds))), self.step
        moves = np.vstack([np.diag(bounds), -np.diag(bounds)])

        def outward(time: float, x: Array) -> Array:
            above, below = np.split(self._nominal.values(x + moves).h_agg, 2)
            return np.where(above >= below, bounds, -bounds)

        return outward if kind == "outward" else scripted_errors(np.sign(directions) * bounds, hold)

    def first_inputs(self, start: Array, kind: str) -> Array | None:
        """Return the inputs that are under way at a trial's start, or None if there is no delay.

        They are what a pilot of this kind asks for there, moved to the edge of `U`.
        """
        if not (count := self._problem.timing.pending):
            return None
        pilot, rows = self.pilot(kind), self._nominal_rows(start)
        inputs = np.array([pilot(k * self.step, start, lambda: rows) for k in range(count)])
        for u in inputs:
            admit(u, self._nominal.region)
        return inputs

    def _nominal_rows(self, x: Array) -> Array:
        """Return the nominal plant's rows at a state, each as many times as the filter has it."""
        return np.asarray(self._nominal.rows(x[None])[0].repeat(self._problem.variants, axis=0))

    def _best_backup(self, rows: Array) -> int:
        """Return the index of the backup whose least row is the largest. NaN counts as -inf."""
        values = np.fmax(rows[:, VALUE], -np.inf)
        return int(np.minimum.reduceat(values, self._first_rows[:-1]).argmax())

    def _directions(self, kind: str, size: int) -> tuple[Array, float]:
        """Return enough random directions for a trial, and the time for which each is held."""
        steps = self.steps
        hold = steps + 1 if kind == "steady" else int(self.rng.integers(1, max(2, steps // 4)))
        return self.rng.normal(size=(steps // hold + 1, size)), hold * self.step
