"""The guard's recovery test on an uncertain plant, by validated flowpipes."""

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.barrier.recovery import flowpipe_recovery
from safecert.core.barrier.scale import state_scale
from safecert.core.compiler.scan import Scan, compiled
from safecert.core.flowpipe.estimated.held import FLOOR
from safecert.core.flowpipe.first_order.flowpipe import Flowpipe, FlowpipeEnd
from safecert.core.flowpipe.outcomes import Outcome
from safecert.core.graph import minimum
from safecert.core.guard.check import RecoveryCheck
from safecert.core.guard.plan import Plan, ReachBoxes
from safecert.core.model.verdict import PROVED
from safecert.support.arrays import Array


class ValidatedCheck(RecoveryCheck):
    """An input passes only if the flowpipe of every piece of the constants' range arrives."""

    evidence = PROVED

    def __init__(self, barriers: Barriers, index: int) -> None:
        self._recovery = recovery = flowpipe_recovery(barriers, index)
        self._loop, self._scale = recovery.loop, state_scale(barriers, index)
        self._pieces, self._coarseness = recovery.first_pieces, recovery.control.coarseness[0]
        self._scan = self._compiled(recovery.flowpipe)
        loop = self._loop.one_period
        self._one_period = self._compiled(
            Flowpipe(loop, barriers.hints.step_control(loop, self._scale))
        )
        slacks = [minimum(barriers.problem.psi), self._loop.backup.level]
        self._slacks = compiled(slacks, loop.plant.x)
        recovery(
            np.empty((0, len(self._scale)))
        )  # This compiles now, so that no call waits for it.

    def _compiled(self, flowpipe: Flowpipe) -> Scan:
        steps = flowpipe.step().until_ended(self._recovery.most_steps)
        return Scan(flowpipe.start(), steps, flowpipe.finish(), single=True)

    def _ends(self, scan: Scan, x: Array, inputs: Array, from_backup: Array | int) -> Array:
        """Return the outputs of the flowpipes, with the shape `(inputs, pieces, outputs)`."""
        n, m, pieces = len(x), inputs.shape[1], self._pieces
        jobs = np.empty((len(inputs), len(pieces), n + m + 2 + pieces.shape[1]))
        jobs[..., :n], jobs[..., n : n + m], jobs[..., n + m + 2 :] = x, inputs[:, None], pieces
        jobs[..., n + m], jobs[..., n + m + 1] = np.reshape(from_backup, (-1, 1)), self._coarseness
        return scan(jobs.reshape(-1, jobs.shape[2])).reshape(*jobs.shape[:2], -1)

    def fly(self, x: Array, inputs: Array, from_backup: Array | int) -> Array:
        ends = self._ends(self._scan, x, inputs, from_backup)
        failing = (ends[..., 0] != Outcome.RECOVERS).argmax(axis=1)
        return np.asarray(ends[np.arange(len(ends)), failing, : 2 + len(x)])

    def recovers(self, x: Array, u_backup: Array) -> bool:
        if not self._loop.controller:
            return self.accepts(x, u_backup)
        return bool(self._recovery(x[None])[0] == Outcome.RECOVERS)

    def next_reach_set(self, plan: Plan) -> ReachBoxes:
        outputs = self._ends(self._one_period, plan.state, plan.u[None], 0)[0]
        end = FlowpipeEnd.of(outputs, len(plan.state))
        reached = end.time == self._loop.timing.period
        return ReachBoxes(end.centre[reached], end.radii[reached] + FLOOR * self._scale)

    def follows(self, plan: Plan, x: Array) -> bool:
        """Also ask that `x` keeps the constraints, and is in the terminal set after the horizon.

        Within the study's bounds, both follow from the verified flowpipe. But the reach set is
        tested by a box about it, and a disturbance beyond those bounds could creep through that.
        """
        constraint, depth = self._slacks(x[None])[0]
        in_time = (
            depth >= 0 or plan.age * (self._loop.timing.period or 0) < self._loop.backup.horizon
        )
        return bool(constraint >= 0 and in_time) and super().follows(plan, x)
