"""The questions that the guard asks of one backup, at one state. Flowpipes answer them all."""

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.barrier.recovery import recovery_of
from safecert.core.compiler.scan import compiled
from safecert.core.flowpipe.batch import CompiledFlowpipe
from safecert.core.flowpipe.flowpipe import DISTURBANCE
from safecert.core.flowpipe.outcomes import Outcome
from safecert.core.flowpipe.system import System
from safecert.core.graph import minimum
from safecert.core.guard.plan import Plan
from safecert.support.arrays import Array

_RECOVERS, _DOUBTFUL = float(Outcome.RECOVERS), float(Outcome.DOUBTFUL)
_MOST_STEPS = 2**17  # A period that needs more has no reach set.


class RecoveryCheck:
    """The recovery test of one backup's held flow, compiled for single states.

    An input passes only if the flowpipe of every piece of the constants' range arrives.
    """

    def __init__(self, barriers: Barriers, index: int) -> None:
        self._recovery = recovery = recovery_of(barriers, index)
        self._loop, self._pieces = recovery.system.loop, recovery.first_pieces
        self._accuracies = recovery.accuracies
        self._several = recovery.flowpipe.few_at_a_time()
        self._one = recovery.flowpipe.few_at_a_time(narrow=len(self._pieces) <= 2)
        # These are the last entries of a job, after the state and the input.
        self._settings = [[0.0, 1.0, self._accuracies[0], *p] for p in self._pieces.tolist()]

        self._scale = np.array([size.value for size in recovery.system.scale])
        system = System(self._loop.one_period, self._scale)
        self._period = CompiledFlowpipe(system, barriers.hints.step_control(system), _MOST_STEPS)
        self._slacks = compiled(
            [minimum(barriers.problem.psi), self._loop.backup.level], self._loop.plant.x
        )
        # These calls compile now, so that no call in flight waits for it.
        recovery(np.empty((0, len(self._scale))))
        self._period(np.empty((0, 1)))

    def _jobs(self, x: Array, inputs: Array, own: Array | int, accuracy: float) -> Array:
        """Return a flowpipe's job for each input and piece."""
        n, k, pieces = len(x), len(x) + inputs.shape[1], self._pieces
        jobs = np.empty((len(inputs), len(pieces), k + 3 + pieces.shape[1]))
        jobs[..., :n], jobs[..., n:k], jobs[..., k:] = x, inputs[:, None], self._settings
        jobs[..., k], jobs[..., k + 2] = np.reshape(own, (-1, 1)), accuracy
        return jobs.reshape(-1, jobs.shape[2])

    def fly(self, x: Array, inputs: Array, own: Array | int = 0) -> Array:
        """Hold each of the `inputs` for a period from `x`, and then fly the backup.

        Returns a row for each input: the `Outcome`, and the time and state at which it came.
        `own` is 1 for an input that is the backup's own, which then flies from the start.
        """
        ends = self._several(self._jobs(x, inputs, own, self._accuracies[0]))[:, : 2 + len(x)]
        if len(self._pieces) == 1:
            return ends
        ends = ends.reshape(len(inputs), len(self._pieces), -1)
        return np.asarray(ends[np.arange(len(ends)), (ends[..., 0] != _RECOVERS).argmax(axis=1)])

    def recovers_after(self, x: Array, inputs: Array, own: Array | int = 0) -> list[bool]:
        """Return whether the backup recovers after one period of each of the `inputs`."""
        return [outcome == _RECOVERS for outcome in self.fly(x, inputs, own)[:, 0].tolist()]

    def accepts(self, x: Array, u: Array) -> bool:
        """Return whether the backup recovers after one period of `u`.

        On an exact plant, a flowpipe that decides nothing is refined once.
        """
        start = x.tolist() + u.tolist()
        outcomes = self._one(np.array([start + rest for rest in self._settings]))[:, 0].tolist()
        if outcomes == [_DOUBTFUL] and not self._loop.uncertainty:
            outcomes = self._one(self._jobs(x, u[None], 0, self._accuracies[1]))[:, 0].tolist()
        return all(outcome == _RECOVERS for outcome in outcomes)

    def recovers(self, x: Array, u_backup: Array) -> bool:
        """Return whether the backup recovers `x` itself.

        This is the map's own test, so a certified state always has its guarantee.
        """
        if self._loop.backup.controller is None:
            return self.accepts(x, u_backup)
        return bool(self._recovery(x[None])[0] == Outcome.RECOVERS)

    def follows(self, plan: Plan, x: Array) -> bool:
        """Return whether `x` is on the flow that was verified for the plan.

        The study's assumptions imply that it is, so this can only show them to be broken. It asks
        that `x` lie in the box about the finest reach set of the plan's input. A disturbance could
        creep through such boxes, so `x` must also keep the constraints, and be in the terminal set
        once the horizon is over.
        """
        (constraint, depth), period = self._slacks(x[None])[0], self._loop.timing.period or 0
        if not (constraint >= 0 and (depth >= 0 or plan.age * period < self._loop.backup.horizon)):
            return False
        for accuracy in reversed(self._accuracies):
            found = self._period(self._jobs(plan.state, plan.u[None], 0, accuracy))
            if (found.time == period).all():
                inside = np.abs(x - found.centre) <= found.radii + DISTURBANCE * self._scale
                return bool(inside.all(axis=1).any())
        return False
