"""Decide whether a backup recovers a state, whatever the uncertainty does.

The range of the unknown constants is cut into *pieces*, each a row of their middles followed by
their half-widths. A state is recovered only if the flowpipe of every piece arrives. A piece that
fails is halved and tried again with finer steps. Hints choose the constant to halve, but the halves
are always made here, so they always cover the range.
"""

from collections.abc import Callable, Sequence

import numpy as np

from safecert.core.compiler.batches import BatchScheduler
from safecert.core.compiler.scan import Scan, Stage
from safecert.core.flowpipe.first_order.flowpipe import Flowpipe, FlowpipeEnd, StepControl
from safecert.core.flowpipe.outcomes import Outcome
from safecert.core.flowpipe.unknowns import Unknowns
from safecert.core.model.closed_loop import ClosedLoop
from safecert.support.arrays import Array
from safecert.support.locks import once


class FlowpipeRecovery:
    """The validated recovery test of one closed loop. Threads may share it.

    `first_splits` is a hint. It returns split scores for each halving that every state starts with.
    """

    def __init__(
        self,
        loop: ClosedLoop,
        control: StepControl,
        first_splits: Callable[["FlowpipeRecovery"], Sequence[Array]],
    ) -> None:
        self.loop, self.control, self._first_splits = loop, control, first_splits
        self.unknowns, backup, period = Unknowns(loop.uncertainty), loop.backup, loop.timing.period
        periods = round(backup.horizon / period) if period else 0
        self.most_steps = max(4096, 16 * backup.steps, 8 * periods)

    @once
    def flowpipe(self) -> Flowpipe:
        return Flowpipe(self.loop, self.control)

    @once
    def _scans(self) -> tuple[Scan, BatchScheduler, Scan]:
        step = self.flowpipe.step()
        lanes = Stage(step.variables, outputs=step.variables)
        return (
            Scan(self.flowpipe.start(), lanes),
            BatchScheduler(step),
            Scan(self.flowpipe.finish()),
        )

    @once
    def first_pieces(self) -> Array:
        """The pieces that every state starts with. Together they cover the constants' range."""
        pieces = self.unknowns.whole_range
        for scores in self._first_splits(self):
            pieces = self.unknowns.halves(pieces, scores)
        return pieces

    def __call__(self, states: Array) -> Array:
        """Return each state's `Outcome`, which is `RECOVERS` or `UNCERTAIN`."""
        pieces = np.tile(self.first_pieces, (len(states), 1))
        owners = np.arange(len(states)).repeat(len(self.first_pieces))
        lost = self._unrecovered(states, owners, pieces, self.control.coarseness)
        return np.where(np.isin(np.arange(len(states)), lost), Outcome.UNCERTAIN, Outcome.RECOVERS)

    def _unrecovered(
        self, states: Array, owners: Array, pieces: Array, attempts: Sequence[float]
    ) -> Array:
        """Return the indices of the states that have a piece which fails in every attempt.

        `owners` holds the state of each piece. One failed piece of a state is refined to the end
        before the next, since a single failure settles that state.
        """
        arrived, scores = self.fly(states[owners], pieces, attempts[0])
        owners, pieces, scores = owners[~arrived], pieces[~arrived], scores[~arrived]
        if len(attempts) == 1:
            return owners
        lost = owners[:0]
        while len(owners):
            turn = np.zeros(len(owners), dtype=bool)
            turn[np.unique(owners, return_index=True)[1]] = True
            halves = self.unknowns.halves(pieces[turn], scores[turn])
            their_owners = np.tile(owners[turn], len(halves) // turn.sum())
            lost = np.r_[lost, self._unrecovered(states, their_owners, halves, attempts[1:])]
            left = ~turn & ~np.isin(owners, lost)
            owners, pieces, scores = owners[left], pieces[left], scores[left]
        return lost

    def fly(self, states: Array, pieces: Array, coarseness: float) -> tuple[Array, Array]:
        """Return whether the flowpipe from each state and piece arrives, and its split scores."""
        start, advance, finish = self._scans
        settings = np.tile([*[0] * len(self.loop.plant.u), 1, coarseness], (len(states), 1))
        advance(lanes := start(np.c_[states, settings, pieces]), self.most_steps)
        ended = np.where(lanes[:, :1] != Outcome.FLYING, finish(lanes), 0)
        end = FlowpipeEnd.of(ended, states.shape[1])
        return end.outcome == Outcome.RECOVERS, end.split_scores
