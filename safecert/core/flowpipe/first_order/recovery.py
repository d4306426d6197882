"""Whether a backup recovers a state whatever the uncertainty does: fly tubes, in ever smaller
pieces of the constants' range and ever finer steps, until all arrive or the effort is spent.
"""

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.compiler.batches import BatchScheduler
from safecert.core.compiler.scan import Scan, Stage
from safecert.core.flowpipe.estimated.recovery import state_scale, typical_states
from safecert.core.flowpipe.first_order.flowpipe import Flowpipe, FlowpipeEnd
from safecert.core.flowpipe.outcomes import Outcome
from safecert.core.flowpipe.unknowns import Unknowns
from safecert.support.arrays import Array
from safecert.support.locks import once

# At each further attempt. Most held flows are best served by one step in each period.
_COARSENESS = {True: (16, 2, 0.25), False: (0.25, 0.06, 0.03)}
_MOST_HALVINGS = 3  # before a flight is first tried. Each further attempt adds one
_ENOUGH = 0.8  # of the successes that the finest first attempt has
_TRIED = 64


class FlowpipeRecovery:
    """For one backup: `held` if the study has a period, and else in continuous time.

    Threads may share it. A piece is a row of the constants' middles, then their half-widths.
    """

    def __init__(self, barriers: Barriers, index: int) -> None:
        self._barriers, self._index, problem = barriers, index, barriers.problem
        self._held, self._inputs = bool(problem.period), len(problem.plant.u)
        self._unknowns, backup = Unknowns(problem.uncertainty), problem.backups[index]
        periods = round(backup.horizon / problem.period) if problem.period else 0
        self.most_steps = max(4096, 16 * backup.steps, 8 * periods)
        self._flies = self._held or bool(backup.steps)
        self.coarseness = _COARSENESS[self._held][0]

    @once
    def funnel(self) -> Flowpipe:
        problem, scale = self._barriers.problem, state_scale(self._barriers, self._index)
        return Flowpipe(problem, problem.backups[self._index], scale, self._held)

    @once
    def _scans(self) -> tuple[Scan, BatchScheduler, Scan]:
        step = self.funnel.step()
        lanes = Stage(step.variables, outputs=step.variables)
        return Scan(self.funnel.start(), lanes), BatchScheduler(step), Scan(self.funnel.finish())

    @once
    def first_pieces(self) -> Array:
        """As few as serve most of some typical states."""
        options = [np.r_[self._unknowns.middle, self._unknowns.half][None]]
        states = typical_states(self._barriers, 4096)
        states = states[self._barriers.nominal.flow(self._index, states)[0] >= 0][:_TRIED]
        if not (len(states) and self._unknowns.split.any() and self._flies):
            return options[0]
        successes = []
        for _ in range(_MOST_HALVINGS + 1):
            pieces = options[-1]
            jobs = states.repeat(len(pieces), axis=0), np.tile(pieces, (len(states), 1))
            arrived, blame = self._fly(*jobs, self.coarseness)
            successes.append(arrived.reshape(len(states), -1).all(axis=1).sum())
            options.append(self._halves(pieces, np.median(blame, axis=0)))
        return options[int(np.argmax(np.array(successes) >= _ENOUGH * max(successes)))]

    def __call__(self, states: Array) -> Array:
        """The `Outcome` of each state."""
        pieces = np.tile(self.first_pieces, (len(states), 1))
        owners = np.arange(len(states)).repeat(len(self.first_pieces))
        lost = self._lost(states, owners, pieces, _COARSENESS[self._held])
        return np.where(np.isin(np.arange(len(states)), lost), Outcome.UNCERTAIN, Outcome.RECOVERS)

    def _lost(
        self, states: Array, owners: Array, pieces: Array, attempts: tuple[float, ...]
    ) -> Array:
        """The owners of pieces that fail. One of each owner's is followed down before the next."""
        arrived, blame = self._fly(states[owners], pieces, attempts[0])
        owners, pieces, blame = owners[~arrived], pieces[~arrived], blame[~arrived]
        lost = owners[:0] if attempts[1:] else owners
        while attempts[1:] and len(owners):
            turn = np.zeros(len(owners), dtype=bool)
            turn[np.unique(owners, return_index=True)[1]] = True
            halves = self._halves(pieces[turn], blame[turn])
            theirs = np.tile(owners[turn], len(halves) // turn.sum())
            lost = np.r_[lost, self._lost(states, theirs, halves, attempts[1:])]
            left = ~turn & ~np.isin(owners, lost)
            owners, pieces, blame = owners[left], pieces[left], blame[left]
        return lost

    def _halves(self, pieces: Array, blame: Array) -> Array:
        """Along the constant that is most to blame. They overlap by more than rounding."""
        if not (split := self._unknowns.split).any():
            return pieces
        middle, half = np.split(pieces, 2, axis=1)
        worst = np.where(split & (half > 0), np.nan_to_num(blame), -1).argmax(axis=1)
        move = (np.arange(len(split)) == worst[:, None]) * half / 2
        half = half - move + (move > 0) * 2.0**-50 * (np.abs(middle) + half)
        return np.vstack([np.c_[middle - move, half], np.c_[middle + move, half]])

    def _fly(self, states: Array, pieces: Array, coarseness: float) -> tuple[Array, Array]:
        """Whether each tube arrives, and how much each constant has widened it."""
        start, advance, finish = self._scans
        settings = np.tile([*[0] * self._inputs, 1, coarseness], (len(states), 1))
        advance(lanes := start(np.c_[states, settings, pieces]), self.most_steps)
        ended = np.where(lanes[:, :1] != Outcome.FLYING, finish(lanes), 0)
        landing = FlowpipeEnd.of(ended, states.shape[1])
        return landing.outcome == Outcome.RECOVERS, landing.blame
