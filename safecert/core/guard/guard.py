"""The guard: it accepts an input only if, after a period of it, a held backup still recovers.

This is model predictive shielding (Bastani), or gatekeeper (Agrawal, Chen and Panagou). A verified
flow is one that the guard can fly to its end, where the held premise takes over.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.barrier.region import admit
from safecert.core.guard.assurance import Assurance
from safecert.core.guard.held_backup import GuardedBackup, HeldBackup
from safecert.core.guard.robust_backup import RobustBackup
from safecert.core.model.problem import Problem
from safecert.support.arrays import Array

NO_PERIOD = "with no period, nothing is guaranteed for an input that is held"
UNRECOVERABLE = "no held flow is confirmed to recover this state"
_KEPT = 1 - np.arange(1, 9)[:, None] / 8  # of the proposal, in blends with a backup's own input
_IS_OWN = 1.0 * (_KEPT[:, 0] == 0)
_SPARE_BACKUPS = 2  # that are tried beyond `choose`, which bounds the time of most calls

_Verified = tuple[Array, list[int]]  # an input, and the backups that recover after it


class Ruling(NamedTuple):
    """`recovering` holds the backups that are verified to recover after `u`."""

    u: Array
    backup: int
    recovering: Sequence[int]
    guaranteed: bool
    caveat: str


class _Memory(NamedTuple):
    state: Array
    u: Array
    backup: int
    age: int  # the periods since its flow was last verified


class Guard:
    def __init__(self, problem: Problem, assurance: Assurance) -> None:
        barriers = Barriers(problem)
        kind = RobustBackup if problem.uncertainty else HeldBackup
        self.backups: list[GuardedBackup] = [kind(barriers, j) for j in range(len(problem.backups))]
        self._lacks = [assurance.lack(backup) for backup in problem.backups]
        self._groups = [
            [j for j, lack in enumerate(self._lacks) if bool(lack) == lacking]
            for lacking in (False, True)
        ]
        self.assurance, self._region = assurance, barriers.region
        self._choose = problem.barrier.choose
        self._memory: _Memory | None = None

    def snapshot(self) -> dict[str, Any]:
        """All that one call leaves for the next, as plain numbers that share no buffer."""
        memory, point = self._memory, self.assurance.last_point
        return {
            "memory": memory and (memory.state.tolist(), memory.u.tolist(), *memory[2:]),
            "point": None if point is None else point.tolist(),
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        """Go on from the `snapshot` of a guard of the same problem."""
        memory, point = snapshot["memory"], snapshot["point"]
        self._memory = memory and _Memory(np.array(memory[0]), np.array(memory[1]), *memory[2:])
        self.assurance.last_point = None if point is None else np.array(point)

    def __call__(self, x: Array, proposal: Array, levels: Array) -> Ruling:
        """`levels` say how well each backup does in continuous time.

        A guarantee is never traded for freedom, so backups that give none come last.
        """
        level, choose = levels.tolist(), self._choose
        memory, self._memory = self._memory, None
        for members in self._groups:
            group = sorted(members, key=level.__getitem__, reverse=True)
            near = group[:choose] + [j for j in group[choose:][:_SPARE_BACKUPS] if level[j] >= 0]
            found, age = self._nearest(x, proposal, near), 0
            if not found and memory and (found := self._remembered(x, memory, group)):
                age = memory.age + 1
            if found := found or self._any_own(x, proposal, group):
                u, recovering = found
                self._memory = _Memory(x, u.copy(), recovering[0], age)
                caveat = self._lacks[recovering[0]] or self.assurance.beyond(x)
                remark = caveat
                if len(recovering) < choose and not caveat:
                    remark = f"{len(recovering)} of the {choose} backups that are asked for recover"
                return Ruling(u, recovering[0], recovering, not caveat, remark)
        best = int(levels.argmax())
        return Ruling(self.backups[best].own_input(x, proposal), best, (), False, UNRECOVERABLE)

    def _nearest(self, x: Array, proposal: Array, near: list[int]) -> _Verified | None:
        """The input that keeps the most backups, up to `choose`, and is nearest to the proposal."""
        kept = []
        for j in near:
            if self.backups[j].accepts(x, proposal):
                kept.append(j)
                if len(kept) == self._choose:
                    return proposal, kept
        for anchor in near:
            own = self.backups[anchor].own_input(x, proposal)
            blends = own + _KEPT * (proposal - own)
            for blend in blends[:-1]:
                admit(blend, self._region)
            if not any(passed := self.backups[anchor].recovers_after(x, blends, _IS_OWN)):
                continue
            others = [j for j in near if j != anchor and self._choose > 1]
            votes = np.array([passed, *(self.backups[j].recovers_after(x, blends) for j in others)])
            counts = np.minimum(votes.sum(axis=0), self._choose)
            if counts[best := counts.argmax()] > len(kept):
                return blends[best], [j for j, vote in zip([anchor, *others], votes) if vote[best]]
            break
        return (proposal, kept) if kept else None

    def _remembered(self, x: Array, memory: _Memory, group: list[int]) -> _Verified | None:
        """A cautious check need not pass again. But if the state is where the last input was to
        lead, it is on the flow that was verified then.
        """
        if memory.backup not in group:
            return None
        backup = self.backups[memory.backup]
        if not (backup.leads(memory.state, memory.u, x) and backup.on_course(x, memory.age)):
            return None
        return backup.own_input(x, memory.u), [memory.backup]

    def _any_own(self, x: Array, proposal: Array, group: list[int]) -> _Verified | None:
        for j in group:
            if self.backups[j].recovers(x, own := self.backups[j].own_input(x, proposal)):
                return own, [j]
        return None
