"""The questions that the guard asks of one backup, at one state."""

from abc import ABC, abstractmethod
from typing import Any

from safecert.core.flowpipe.outcomes import Outcome
from safecert.core.guard.plan import Plan, ReachBoxes
from safecert.core.model.verdict import Verdict
from safecert.support.arrays import Array

_RECOVERS = float(Outcome.RECOVERS)


class RecoveryCheck(ABC):
    """The recovery test of one backup's held flow, compiled for single states.

    `evidence` is the verdict that a passed test deserves.
    """

    evidence: Verdict[Any]

    @abstractmethod
    def fly(self, x: Array, inputs: Array, from_backup: Array | int) -> Array:
        """Hold each of the `inputs` for a period from `x`, and then fly the backup.

        Returns a row for each input: the `Outcome`, and the time and state at which it came.
        `from_backup` is 1 for an input that is the backup's own, which then flies from the start.
        """

    @abstractmethod
    def recovers(self, x: Array, u_backup: Array) -> bool:
        """Return whether the backup recovers `x` itself.

        This is the map's own test, so a certified state always has its guarantee.
        """

    @abstractmethod
    def next_reach_set(self, plan: Plan) -> ReachBoxes:
        """Return the states at which a period of the plan's input can end."""

    def follows(self, plan: Plan, x: Array) -> bool:
        """Return whether `x` is on the flow that was verified for the plan."""
        return self.next_reach_set(plan).holds(x)

    def accepts(self, x: Array, u: Array) -> bool:
        """Return whether the backup recovers after one period of `u`."""
        return self.recovers_after(x, u[None])[0]

    def recovers_after(self, x: Array, inputs: Array, from_backup: Array | int = 0) -> list[bool]:
        """Return whether the backup recovers after one period of each of the `inputs`."""
        return [outcome == _RECOVERS for outcome in self.fly(x, inputs, from_backup)[:, 0].tolist()]
