"""What the guard asks of one backup on an uncertain plant, answered by tubes."""

from dataclasses import replace

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.compiler.scan import Scan, compiled
from safecert.core.flowpipe.estimated.held import FLOOR
from safecert.core.flowpipe.first_order.flowpipe import Flowpipe, FlowpipeEnd
from safecert.core.flowpipe.first_order.recovery import FlowpipeRecovery
from safecert.core.flowpipe.outcomes import Outcome
from safecert.core.graph import ONE, minimum
from safecert.core.guard.held_backup import GuardedBackup
from safecert.support.arrays import Array


class RobustBackup(GuardedBackup):
    def __init__(self, barriers: Barriers, index: int) -> None:
        super().__init__(barriers, index)
        self._recovery = recovery = FlowpipeRecovery(barriers, index)
        self._pieces = recovery.first_pieces
        self._scan = self._flight(recovery.funnel)
        # With nothing to keep and no controller, a tube ends after its first period.
        free = replace(self._backup.without_flow, controller=None, components=(-ONE,), choose=1)
        bare = replace(self._problem, constraints=())
        self._one_period = self._flight(Flowpipe(bare, free, self._scale, held=True))
        rooms = [minimum(self._problem.psi), self._backup.level]
        self._rooms = compiled(rooms, self._problem.plant.x)
        recovery(np.empty((0, len(self._scale))))  # compiled now, so that no call waits for it

    def _flight(self, funnel: Flowpipe) -> Scan:
        flight = funnel.step().until_ended(self._recovery.most_steps)
        return Scan(funnel.start(), flight, funnel.finish(), single=True)

    def _tubes(self, scan: Scan, x: Array, inputs: Array, own: Array | int) -> Array:
        """With shape `(inputs, pieces, outputs)`."""
        n, m, pieces = len(x), inputs.shape[1], self._pieces
        jobs = np.empty((len(inputs), len(pieces), n + m + 2 + pieces.shape[1]))
        jobs[..., :n], jobs[..., n : n + m], jobs[..., n + m + 2 :] = x, inputs[:, None], pieces
        jobs[..., n + m], jobs[..., n + m + 1] = np.reshape(own, (-1, 1)), self._recovery.coarseness
        return scan(jobs.reshape(-1, jobs.shape[2])).reshape(*jobs.shape[:2], -1)

    def fly(self, x: Array, inputs: Array, own: Array | int) -> Array:
        found = self._tubes(self._scan, x, inputs, own)
        failing = (found[..., 0] != Outcome.RECOVERS).argmax(axis=1)
        return np.asarray(found[np.arange(len(found)), failing, : 2 + len(x)])

    def recovers(self, x: Array, own: Array) -> bool:
        if not self._law:
            return self.accepts(x, own)
        return bool(self._recovery(x[None])[0] == Outcome.RECOVERS)

    def leads(self, before: Array, u: Array, x: Array) -> bool:
        end = FlowpipeEnd.of(self._tubes(self._one_period, before, u[None], 0)[0], len(x))
        within = (np.abs(x - end.centre) <= end.radii + FLOOR * self._scale).all(axis=1)
        return bool(self._law and (within & (end.time == self._period)).any())

    def on_course(self, x: Array, age: int) -> bool:
        """`leads` goes by a box round the tube, so a larger disturbance could creep past it."""
        room, depth = self._rooms(x[None])[0]
        return bool(room >= 0 and (depth >= 0 or age * self._period < self._backup.horizon))
