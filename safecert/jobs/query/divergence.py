"""Tell a flow that RK4 throws away, because its steps are too long, from one that truly escapes.

Both leave a large box about their start. Only the first stays well within it when the same stretch
of time is taken in far shorter steps. If it then breaks a constraint all the same, the constraint
is to blame. This explains a status, and changes none.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.barrier.values import Values
from safecert.core.compiler.scan import Scan, Stage
from safecert.core.graph import if_less, maximum, minimum, or_else, substitute, variables
from safecert.core.graph.integration import runge_kutta
from safecert.core.model.backup import Backup
from safecert.core.model.box import Box
from safecert.core.model.problem import Problem
from safecert.core.model.schedule import CLOCK
from safecert.storage.checks import Check
from safecert.study import limits
from safecert.support.arrays import Array

# The boxes are so many times each state's size. The second is for a flow that outgrows the grid.
_BOXES = (1e2, 1e12)
_WORK = 2**18  # The states of one call share this many of the shorter steps.
_MOST_TRIED = 16  # More steps are tried on this many states.


class Divergence(NamedTuple):
    """A `backup` whose integration has diverged by `time`, and `steps` with which it does not.

    `steps` is None if a study may not have enough.
    """

    backup: Backup
    time: float
    steps: int | None

    @property
    def cause(self) -> str:
        return (
            f"the integration of '{self.backup.name}' diverged, since its {self.backup.steps:,} "
            "steps are too long for so stiff a plant"
        )

    @property
    def advice(self) -> str:
        if self.steps:
            return f"Use steps = {self.steps}"
        return "It needs more than a study may have. Shorten the horizon, or drop the fastest mode"

    def __str__(self) -> str:
        return f"{self.cause}. {self.advice}"


def divergences(barriers: Barriers, states: Array, values: Values) -> dict[int, Divergence]:
    """Return a divergence for each outside state that has one, by the state's index."""
    found: dict[int, Divergence] = {}
    outside = (values.constraint >= 0) & (values.h_agg < 0)
    for backup, least in zip(barriers.problem.backups, values.least_row):
        if backup.steps and len(lost := np.flatnonzero(outside & (least < 0))):
            flow = _Flow(barriers.problem, backup)
            times = flow.diverges_by(states[lost], backup.steps)
            if len(lost := lost[times > 0]):
                steps = flow.steps_needed(states[lost[:: -(-len(lost) // _MOST_TRIED)]])
                for i, time in zip(lost.tolist(), times[times > 0]):
                    found.setdefault(i, Divergence(backup, time, steps))
    return found


def divergence_checks(barriers: Barriers) -> Iterator[Check]:
    """Yield a warning for each backup whose integration diverges from a sample of the grid."""
    points = Box.of(barriers.problem.grid).sample(256, seed=0)
    states = barriers.chart(points)
    found = divergences(barriers, states, barriers.nominal.values(states))
    for name, i in {divergence.backup.name: i for i, divergence in found.items()}.items():
        share = sum(other.backup.name == name for other in found.values()) / len(states)
        message = f"{share:.1%} of the sampled states are outside, and {found[i].cause}"
        yield Check(
            "divergence", name, "warn", message, f"{found[i].advice}.", states[i], points[i]
        )


class _Flow:
    """The RK4 flow of one backup on the nominal plant, with any number of steps."""

    def __init__(self, problem: Problem, backup: Backup) -> None:
        x, grid = problem.plant.x, problem.grid
        left, clock, least, step, *bounds = variables("the flow", 4 + len(x))
        field = substitute(problem.loop(backup).nominal_field, {CLOCK: clock})
        after, now = runge_kutta(field, x, step), clock + step
        beyond = maximum(abs(entry) - bound for entry, bound in zip(after, bounds))
        leaves = if_less(0, left, left, or_else(if_less(beyond, 0, 0, now), now))
        self._variables = [left, least, clock, *x, step, *bounds]
        self._carry = [leaves, minimum([least, *problem.psi]), now, *after]
        sizes = np.abs(np.nan_to_num(grid.states(Box.of(grid).sample(64, seed=0)))).max(axis=0)
        self._sizes, self._backup = np.where(sizes > 0, sizes, 1), backup
        self._most = min(limits.STEPS, limits.ROWS // (1 + len(problem.constraints)))

    def _leaves(self, states: Array, box: float, spans: Array, steps: int) -> Array:
        """Return when each flow leaves its box, and a number below 0 if it breaks a constraint.

        The time is 0 for a flow that stays in the box for all of its span.
        """
        scan = Scan(
            Stage(self._variables, self._carry, repeats=steps, fused=True, until=True),
            Stage(self._variables, outputs=self._variables[:2]),
        )
        bounds = box * (np.abs(states) + self._sizes)
        return scan(np.c_[np.zeros((len(states), 3)), states, spans / steps, bounds]).T

    def diverges_by(self, states: Array, steps: int) -> Array:
        """Return the time by which each state's integration diverges, or 0 if it does not."""
        horizon, times = self._backup.horizon, np.zeros(len(states))
        for box in _BOXES:
            left, _ = self._leaves(states, box, np.full(len(states), horizon), steps)
            doubted = np.flatnonzero((left > 0) & (times == 0))
            spans = np.minimum(2 * left[doubted], horizon)
            for _ in range(8):
                if not len(doubted):
                    break
                finer = max(16 * steps, _WORK // max(len(doubted), 2))
                again, least = self._leaves(states[doubted], box / 10, spans, finer)
                kept = doubted[(again == 0) & (least >= 0)]
                times[kept] = left[kept]
                # A flow that now leaves far sooner may need shorter steps still.
                sooner = (again > 0) & (again < spans / 8)
                doubted, spans = doubted[sooner], 2 * again[sooner]
        return times

    def steps_needed(self, states: Array) -> int | None:
        """Return steps with which none of these flows diverges, or None if none are allowed.

        They are twice the first that will do, since at its limit RK4 leaves a fast mode undamped.
        """
        steps, stable = self._backup.steps, False
        while steps < self._most:
            steps = min(2 * steps, self._most)
            was_stable, stable = stable, not self.diverges_by(states, steps).any()
            if was_stable and stable:
                break
        return steps if stable else None
