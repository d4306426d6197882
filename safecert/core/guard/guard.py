"""The guard accepts an input only if, after a period of it, a held backup still recovers.

This is model predictive shielding (Bastani), also called gatekeeper (Agrawal, Chen and Panagou).
The guarantee follows by induction. Each decision comes with a verified flow that keeps every
condition until it reaches a terminal set, and the `held` premise keeps it there for ever. At the
next call the guard verifies a new flow, or else goes on with that one. One backup is enough for the
guarantee, though the guard keeps `choose` where it can. If none passes, it returns the best
backup's input and claims nothing.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.barrier.lp.region import admit, admits
from safecert.core.compiler.scan import compiled
from safecert.core.guard.assurance import Assurance
from safecert.core.guard.check import RecoveryCheck
from safecert.core.guard.plan import Plan
from safecert.core.model.verdict import Reason, Verdict
from safecert.support.arrays import Array

_SHARES = 1 - np.arange(1, 9)[:, None] / 8  # Each blend keeps this share of the proposal.
_FROM_BACKUP = 1.0 * (_SHARES[:, 0] == 0)
_SPARE_BACKUPS = 2  # So many are tried beyond `choose`, which bounds the time of most calls.
_UNRECOVERABLE = Verdict.unknown(Reason.UNRECOVERABLE)

# The hint for a set with no controller. It takes the set's index, the state and the proposal.
InputSearch = Callable[[int, Array, Array], Array]


class Ruling(NamedTuple):
    """The guard's answer. A guarantee is claimed if the `verdict` is supported.

    `recovering` lists the backups that are verified to recover after a period of `u`. `backup` is
    the first of them, or the best backup if there is none.
    """

    u: Array
    backup: int
    recovering: Sequence[int]
    verdict: Verdict[Any]


class _Verified(NamedTuple):
    u: Array
    recovering: list[int]
    age: int = 0


class Guard:
    """The guard of one vehicle. Its `plan` is all that it keeps from one call to the next."""

    def __init__(self, barriers: Barriers, assurance: Assurance, input_search: InputSearch) -> None:
        problem = barriers.problem
        self.checks = [RecoveryCheck(barriers, j) for j in range(len(problem.backups))]
        self.assurance = assurance
        self.plan: Plan | None = None
        self._region, self._choose = barriers.region, problem.barrier.choose
        self._input_search = input_search
        self._laws = [
            b.controller and compiled(b.controller, problem.plant.x) for b in problem.backups
        ]
        self._verdicts = list(map(assurance.of_backup, problem.backups))
        # Backups that give no guarantee are tried last, even if they would change the input less.
        self._groups = [
            [j for j, verdict in enumerate(self._verdicts) if verdict.supported == supported]
            for supported in (True, False)
        ]
        admits(self._in_bounds(self._region.centre), self._region)  # Both compile now.

    def __call__(self, x: Array, proposal: Array, levels: Array) -> Ruling:
        """Return the input to apply at the state `x`. It is always finite and in `U`.

        The `proposal` and the `levels` are hints. The levels rank the backups, highest first.
        """
        if not admits(proposal, self._region):
            proposal = self._in_bounds(proposal)
        level, choose = levels.tolist(), self._choose
        plan, self.plan = self.plan, None
        for members in self._groups:
            group = sorted(members, key=level.__getitem__, reverse=True)
            best = group[:choose] + [j for j in group[choose:][:_SPARE_BACKUPS] if level[j] >= 0]
            if found := (
                self._nearest(x, proposal, best)
                or self._planned(x, plan, group)
                or self._any_backup(x, proposal, group)
            ):
                backup = found.recovering[0]
                self.plan = Plan(x.copy(), found.u.copy(), backup, found.age)
                if (verdict := self._verdicts[backup]).supported:
                    verdict = self.assurance.outside(x) or verdict
                return Ruling(found.u, backup, found.recovering, verdict)
        backup = int(levels.argmax())
        return Ruling(self._backup_input(backup, x, proposal), backup, (), _UNRECOVERABLE)

    def _nearest(self, x: Array, proposal: Array, backups: list[int]) -> _Verified | None:
        """Return the input nearest to the proposal that keeps the most backups, up to `choose`.

        The candidates are the proposal, and then its blends with a backup's own input.
        """
        kept = []
        for j in backups:
            if self.checks[j].accepts(x, proposal):
                kept.append(j)
                if len(kept) == self._choose:
                    return _Verified(proposal, kept)
        for anchor in backups:
            u_backup = self._backup_input(anchor, x, proposal)
            blends = u_backup + _SHARES * (proposal - u_backup)
            for blend in blends[:-1]:  # U is convex, so only rounding can have left it.
                admit(blend, self._region)
            if not any(passed := self.checks[anchor].recovers_after(x, blends, _FROM_BACKUP)):
                continue
            others = [j for j in backups if j != anchor and self._choose > 1]
            votes = np.array([passed, *(self.checks[j].recovers_after(x, blends) for j in others)])
            counts = np.minimum(votes.sum(axis=0), self._choose)
            if counts[best := counts.argmax()] > len(kept):
                voters = [j for j, vote in zip([anchor, *others], votes) if vote[best]]
                return _Verified(blends[best], voters)
            break
        return _Verified(proposal, kept) if kept else None

    def _planned(self, x: Array, plan: Plan | None, group: list[int]) -> _Verified | None:
        """Return the input of the plan's backup, if `x` is still on the flow that was verified.

        A cautious test need not pass again a period later, though the flow is as safe as it was.
        """
        if not (plan and plan.backup in group and self._laws[plan.backup]):
            return None
        if not self.checks[plan.backup].follows(plan, x):
            return None
        return _Verified(self._backup_input(plan.backup, x, plan.u), [plan.backup], plan.age + 1)

    def _any_backup(self, x: Array, proposal: Array, group: list[int]) -> _Verified | None:
        """Return the input of the first backup that recovers `x` by itself."""
        for j in group:
            if self.checks[j].recovers(x, u_backup := self._backup_input(j, x, proposal)):
                return _Verified(u_backup, [j])
        return None

    def _backup_input(self, index: int, x: Array, proposal: Array) -> Array:
        """Return the input of a backup's controller, or a hinted one if it has no controller."""
        if law := self._laws[index]:
            return self._in_bounds(law(x[None])[0])
        u = self._input_search(index, x, proposal)
        return u if admits(u, self._region) else self._in_bounds(u)

    def _in_bounds(self, u: Array) -> Array:
        """Return a copy of `u` that is moved into `U`. A NaN becomes the centre of its range."""
        u = np.where(np.isnan(u), self._region.centre, u)
        admit(u, self._region)
        return u
