"""Decide whether a backup recovers a state, by simulating its flow ever more finely."""

from collections.abc import Sequence

import numpy as np

from safecert.core.compiler.batches import BatchScheduler
from safecert.core.compiler.scan import Scan
from safecert.core.flowpipe.estimated.continuous import ContinuousSimulation
from safecert.core.flowpipe.estimated.held import HeldSimulation
from safecert.core.flowpipe.estimated.translated import TranslatedFlows
from safecert.core.flowpipe.outcomes import Outcome
from safecert.core.model.closed_loop import ClosedLoop
from safecert.support.arrays import Array
from safecert.support.locks import once

_TOLERANCES = [10.0**-power for power in range(3, 12)]
# A period is short, so that most held flows take one step in each whatever the tolerance.
HELD_TOLERANCES = (1e-4, 1e-6, 1e-8, 1e-10)
_TOGETHER = 2  # At so many tolerances, translated states are tried together first.


def most_steps(loop: ClosedLoop) -> int:
    """Return the limit on one flow's steps. A user can raise it, with more steps in the study."""
    backup, period = loop.backup, loop.timing.period
    return max(2**17, 256 * backup.steps, round(16 * backup.horizon / period) if period else 0)


class EstimatedRecovery:
    """The recovery test of one closed loop on the nominal plant. Threads may share it.

    `scale` holds a typical range for each state. States that differ only in the `cyclic` ones are
    first tried together.
    """

    def __init__(self, loop: ClosedLoop, scale: Array, cyclic: Sequence[int]) -> None:
        self._loop, self._scale, self._cyclic = loop, scale, cyclic
        self._most_steps = most_steps(loop)

    @once
    def _translated(self) -> TranslatedFlows:
        return TranslatedFlows(self._loop, self._scale, self._cyclic)

    @once
    def _scans(self) -> tuple[Scan, BatchScheduler, Scan]:
        kind = HeldSimulation if self._loop.timing.held else ContinuousSimulation
        simulation = kind(self._loop, self._scale)
        return (
            Scan(simulation.start()),
            BatchScheduler(simulation.step()),
            Scan(simulation.finish()),
        )

    def __call__(self, states: Array) -> Array:
        """Return each state's `Outcome`. The tolerance falls while that is `DOUBTFUL`."""
        outcomes = np.full(len(states), Outcome.DOUBTFUL, dtype=np.int8)
        tolerances = HELD_TOLERANCES if self._loop.timing.held else _TOLERANCES
        for tolerance in tolerances[:_TOGETHER] if self._cyclic else ():
            if len(unsettled := np.flatnonzero(outcomes == Outcome.DOUBTFUL)):
                shown = self._translated(states[unsettled], tolerance, self._most_steps)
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
