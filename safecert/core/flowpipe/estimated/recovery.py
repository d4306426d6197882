"""Whether a backup really recovers a state: sweep its flow, ever finer until that is clear."""

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.compiler.batches import BatchScheduler
from safecert.core.compiler.scan import Scan, Stage
from safecert.core.flowpipe.estimated.continuous import ContinuousSimulation
from safecert.core.flowpipe.estimated.held import HeldSimulation
from safecert.core.flowpipe.estimated.translated import TranslatedFlows
from safecert.core.flowpipe.outcomes import Outcome
from safecert.core.graph import evaluate, maximum, rounding, variables
from safecert.core.graph.integration import runge_kutta
from safecert.core.model.backup import Backup
from safecert.core.model.box import Box
from safecert.core.model.problem import Problem
from safecert.support.arrays import Array
from safecert.support.locks import once

_TOLERANCES = [10.0**-power for power in range(3, 12)]
# A period is short, so that most held flows take one step in each whatever the tolerance.
HELD_TOLERANCES = (1e-4, 1e-6, 1e-8, 1e-10)
_CONVOYS = 2  # tolerances at which states fly together first


def most_steps(backup: Backup, period: float | None) -> int:
    """Of one flight. More steps in the study allow more, so that a user can always ask for them."""
    return max(2**17, 256 * backup.steps, round(16 * backup.horizon / period) if period else 0)


class EstimatedRecovery:
    """For one backup with a controller: in continuous time, or `held` over the study's period.

    Threads may share it. The clearances play no part.
    """

    def __init__(self, barriers: Barriers, index: int, held: bool = False) -> None:
        self._barriers, self._index, self._held = barriers, index, held
        problem = barriers.problem
        self._backup = problem.backups[index]
        self._most_steps = most_steps(self._backup, problem.period if held else None)

    @once
    def _scale(self) -> Array:
        return state_scale(self._barriers, self._index)

    @once
    def _convoy(self) -> TranslatedFlows | None:
        own = self._barriers.own_states(self._backup, self._held)
        problem = self._barriers.problem
        return TranslatedFlows(problem, self._backup, self._scale, own, self._held) if own else None

    @once
    def _scans(self) -> tuple[Scan, BatchScheduler, Scan]:
        kind = HeldSimulation if self._held else ContinuousSimulation
        sweep = kind(self._barriers.problem, self._backup, self._scale)
        return Scan(sweep.start()), BatchScheduler(sweep.step()), Scan(sweep.finish())

    def __call__(self, states: Array) -> Array:
        """The `Outcome` of each state."""
        outcomes = np.full(len(states), Outcome.DOUBTFUL, dtype=np.int8)
        tolerances = HELD_TOLERANCES if self._held else _TOLERANCES
        for tolerance in tolerances[:_CONVOYS] if self._convoy else ():
            if self._convoy and len(unsettled := np.flatnonzero(outcomes == Outcome.DOUBTFUL)):
                shown = self._convoy(states[unsettled], tolerance, self._most_steps)
                outcomes[unsettled[shown]] = Outcome.RECOVERS
        for tolerance in tolerances:
            if len(unsettled := np.flatnonzero(outcomes == Outcome.DOUBTFUL)):
                outcomes[unsettled] = self._fly(states[unsettled], tolerance)
        return outcomes

    def _fly(self, states: Array, tolerance: float) -> Array:
        start, advance, finish = self._scans
        advance(lanes := start(np.c_[states, np.full(len(states), tolerance)]), self._most_steps)
        outcomes = np.fmin(finish(lanes)[:, 0], Outcome.DOUBTFUL)
        return np.where(lanes[:, 0] == Outcome.FLYING, Outcome.TOO_LONG, outcomes)


def typical_states(barriers: Barriers, count: int = 256) -> Array:
    states = barriers.chart(Box.of(barriers.problem.grid).sample(count, seed=0))
    return np.asarray(states[np.isfinite(states).all(axis=1)])


def state_scale(barriers: Barriers, index: int) -> Array:
    """Each state's range on the grid. Where that is 0, how far the flows that count move it."""
    backup = barriers.problem.backups[index]
    states = typical_states(barriers)
    scale = np.ptp(states, axis=0) if len(states) else np.zeros(states.shape[1])
    if not scale.all():
        moves = states[:0]
        if backup.steps:
            counted = barriers.nominal.flow(index, states)[0] >= 0
            moves = _travel(barriers.problem, backup, states[counted | ~counted.any()])
        for i in np.flatnonzero(scale == 0):
            moved = moves[(moves[:, i] > 0) & (moves[:, i] < np.inf), i]
            scale[i] = np.median(moved) if len(moved) else np.abs(states[:, i]).max(initial=0)
    return np.where(scale > 0, scale, 1.0)


def _travel(problem: Problem, backup: Backup, states: Array) -> Array:
    """The furthest that each entry gets from its start; 0 where rounding alone moves it."""
    x, field = problem.plant.x, problem.plant.closed_loop(backup.controller or ())
    first, far = (variables("the flow", len(x)) for _ in range(2))
    after = runge_kutta(field, x, backup.horizon / backup.steps)
    further = [maximum([old, abs(new - start)]) for old, new, start in zip(far, after, first)]
    carried = [*x, *first, *far]
    moves = Scan(
        Stage(x, [*x, *x, *(v - v for v in x)]),
        Stage(carried, [*after, *first, *further], repeats=backup.steps, fused=True),
        Stage(carried, outputs=far),
    )(states)
    return np.where(moves > 1e3 * backup.horizon * evaluate(rounding(field), x, states), moves, 0)
