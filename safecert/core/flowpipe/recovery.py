"""Decide whether a backup recovers a state, by ever finer flowpipes.

The range of any unknown constants is cut into pieces. A state is recovered only if the flowpipe of
every piece proves it. A piece whose flowpipe decides nothing is halved, and tried again with finer
steps. Hints choose the constant to halve, but the halves are made here, so they cover the range.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from safecert.core.compiler.bundles import Bundles
from safecert.core.compiler.scan import Scan, compiled, writable
from safecert.core.flowpipe.batch import CompiledFlowpipe, Reports
from safecert.core.flowpipe.control import StepControl
from safecert.core.flowpipe.lane import End, Slice
from safecert.core.flowpipe.outcomes import Outcome
from safecert.core.flowpipe.switches import beside_switch
from safecert.core.flowpipe.system import System
from safecert.core.graph import minimum
from safecert.core.graph.integration import if_finite
from safecert.core.model.closed_loop import ClosedLoop, slacks
from safecert.support.arrays import Array
from safecert.support.locks import once


class _Tries(NamedTuple):
    """Flowpipes to try: the index of each one's state, its piece, and whether it may stop early.

    Unless the test is brief, a flow in continuous time is followed for the whole horizon. That
    finds the fault of one which leaves a terminal set that is not invariant. It may stop in the set
    only once a finer flowpipe has been lost on the way, as at the singular centre of some sets.
    """

    owners: Array
    pieces: Array
    early: Array


class Recovery:
    """The recovery test of one closed loop. Threads may share it.

    The other arguments are hints. There is one attempt for each of the `accuracies`, which only the
    controller reads. `first_splits` returns the scores for each halving that all states start with.

    A `refuting` test only looks for faults, and does not refine a flow that seems to recover. It is
    brief: it stops in the terminal set, and gives up after fewer steps. So does the test of a
    `wide` system, where many flowpipes fail.
    """

    def __init__(
        self,
        system: System,
        control: StepControl,
        accuracies: Sequence[float],
        first_splits: Callable[[Recovery], Sequence[Array]],
        refuting: bool,
    ) -> None:
        self.system, self.accuracies, self._first_splits = system, accuracies, first_splits
        self._control, self._refuting = control, refuting
        self._brief = refuting or system.wide
        self._early = self._brief or system.held

    @once
    def flowpipe(self) -> CompiledFlowpipe:
        return CompiledFlowpipe(
            self.system, self._control, _most_steps(self.system.loop, self._brief)
        )

    @once
    def first_pieces(self) -> Array:
        """The pieces that every state starts with. Together they cover the constants' range."""
        pieces = self.system.unknowns.whole_range
        for scores in self._first_splits(self):
            pieces = self.system.unknowns.halves(pieces, scores)
        return pieces

    def __call__(self, states: Array) -> Array:
        """Return each state's `Outcome`."""
        outcomes = self._decided_together(states)
        alone = outcomes == Outcome.FLYING
        outcomes[alone] = self._decided(states[alone])
        doubtful = np.flatnonzero(outcomes == Outcome.DOUBTFUL)
        # A held flow needs no such care, since its first input is not enclosed but computed.
        if len(doubtful) and not (self.system.held or self._refuting):
            moved = self._beside_switch(states[doubtful])
            beside = (moved != states[doubtful]).any(axis=1)
            recovers = self._decided(moved[beside]) == Outcome.RECOVERS
            outcomes[doubtful[beside][recovers]] = Outcome.RECOVERS
        return outcomes

    def _decided_together(self, states: Array) -> Array:
        """Return the outcomes that states get from a shared flowpipe, and `FLYING` for the others.

        Consecutive states that differ only in cyclic states are translated copies of the first one.
        A copy has looser bounds and cannot shorten a step, so its failure shows nothing. But if a
        delay or a state error makes the shared flowpipe diverge, that of each copy would too.
        """
        outcomes = np.full(len(states), Outcome.FLYING, dtype=np.int8)
        cyclic, loop = self.system.cyclic_states, self.system.loop
        if not cyclic or len(states) < 2:
            return outcomes
        states, left = writable(states, states.shape[1]), np.arange(len(states))
        may_give_up = not (loop.timing.ideal or loop.uncertainty)
        for accuracy in self.accuracies[: None if may_give_up else 1]:
            proved, diverged = self._shared(states[left], accuracy)
            outcomes[left[proved]] = Outcome.RECOVERS
            if not (may_give_up and len(left := left[diverged & ~proved])):
                return outcomes
        outcomes[left] = Outcome.DOUBTFUL
        return outcomes

    def _shared(self, states: Array, accuracy: float) -> tuple[Array, Array]:
        """Return which states their shared flowpipes prove, and for which one of those diverges."""
        bundles = Bundles.of(states, cyclic := self.system.cyclic_states)
        order = np.argsort(bundles.starts)
        owners = order.repeat(bundles.sizes[order])
        shifts = states[:, cyclic] - states[bundles.starts[owners]][:, cyclic]
        proved, diverged = self._slacks(states)[:, 0] >= 0, np.zeros(len(states), dtype=bool)
        for piece in self.first_pieces:
            jobs = self.flowpipe.jobs(states[bundles.starts], piece[None], accuracy, self._early)
            found, ends = self.flowpipe.translated(jobs, bundles, shifts)
            proved, diverged = proved & found, diverged | (ends[owners] == End.DIVERGED)
        return proved, diverged

    @once
    def _slacks(self) -> Scan:
        """The least constraint at a state, if that is finite, and the terminal set's function."""
        loop = self.system.loop
        least = if_finite(loop.plant.x, minimum(slacks(loop.state_conditions)))
        return compiled([least, loop.backup.final], loop.plant.x)

    @once
    def _beside_switch(self) -> Scan:
        return beside_switch(self.system)

    def _decided(self, states: Array) -> Array:
        pieces = np.tile(self.first_pieces, (len(states), 1))
        owners = np.arange(len(states)).repeat(len(self.first_pieces))
        outcomes = np.full(len(states), Outcome.RECOVERS, dtype=np.int8)
        early = np.full(len(owners), self._early)
        self._mark_failures(outcomes, states, _Tries(owners, pieces, early), 0)
        return outcomes

    def _mark_failures(self, outcomes: Array, states: Array, tries: _Tries, attempt: int) -> None:
        """Change the outcome of each state that has a piece which no attempt from this on proves.

        One undecided piece of a state is refined to the end before the next, since a single failure
        settles that state.
        """
        owners, pieces, early = tries
        found = self.flowpipe(
            self.flowpipe.jobs(states[owners], pieces, self.accuracies[attempt], early)
        )
        lost = np.isin(found.end, (End.FLYING, End.DIVERGED)) & ~early & (attempt > 0)
        undecided = (found.outcome == Outcome.DOUBTFUL) | lost
        if self._refuting and undecided.any():
            undecided &= (found.slices[:, 0] != Slice.ALIVE) | ~(
                self._slacks(found.centre)[:, 1] > 0
            )
        undecided &= attempt + 1 < len(self.accuracies)
        failed = (found.outcome != Outcome.RECOVERS) & ~undecided
        outcomes[owners[failed]] = found.outcome[failed]
        while (undecided := undecided & (outcomes[owners] == Outcome.RECOVERS)).any():
            turn = np.flatnonzero(undecided)[np.unique(owners[undecided], return_index=True)[1]]
            halves = self.system.unknowns.halves(pieces[turn], found.split_scores[turn])
            rows = np.tile(turn, len(halves) // len(turn))
            finer = _Tries(owners[rows], halves, (early | lost)[rows])
            self._mark_failures(outcomes, states, finer, attempt + 1)
            undecided[turn] = False

    def first_attempt(self, states: Array, pieces: Array, inputs: Array | None = None) -> Reports:
        """Return the report of the coarsest flowpipe from each state, for that row's piece.

        Any `inputs` are held for a period before the backup takes over.
        """
        jobs = self.flowpipe.jobs(states, pieces, self.accuracies[0], self._early)
        if inputs is not None:
            places = self.flowpipe.job.places()
            jobs[:, places["input"]], jobs[:, places["own"]] = inputs, 0
        return self.flowpipe(jobs)


def _most_steps(loop: ClosedLoop, brief: bool) -> int:
    """Return the limit on a flowpipe's steps. A user can raise it, with more steps in the study."""
    steps, periods = (
        loop.backup.steps,
        loop.periods + loop.timing.pending if loop.timing.held else 0,
    )
    if brief:
        return max(2**14, 16 * steps, 16 * periods)
    return max(2**17, 256 * steps, 16 * periods)
