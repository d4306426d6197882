"""One decision of the filter, before it is put into words."""

from enum import Enum
from typing import Any, NamedTuple

from safecert.core.model.verdict import Verdict
from safecert.support.arrays import Array


class FallbackCause(Enum):
    """Why the filter's QP did not give the input. Each value is what the user reads."""

    FLOWS_NOT_FINITE = "the state or its backup flows are not finite"
    FLOWS_LEAVE = "the backup flows leave U"
    NOMINAL_NOT_FINITE = "the nominal input is not finite"
    ROW_NOT_FINITE = "a needed row is not finite"
    INFEASIBLE = "the QP is infeasible"
    SOLVER_FAILED = "the QP's solver failed"
    UNRECOVERABLE = "no held flow is confirmed to recover this state"

    @property
    def code(self) -> int:
        """The number that stands for it in a procedure, where 0 stands for no fallback."""
        return CAUSES.index(self)


CAUSES = (None, *FallbackCause)


class Decision(NamedTuple):
    """The input to apply, and what is claimed for it. `FilterResult` describes the shared fields.

    Attributes:
        backup: the index of the backup that the guard verified, or else of the best one.
        recovering: how many backups are confirmed to recover after a period of `u`.
        verdict: on the claim that no pilot can break a constraint from here on. It is the weakest
            of the verdicts on the backup's premises, on its flow, and on where the state is.
    """

    u: Array
    omega: float
    h: float
    fallback: FallbackCause | None
    backup: int
    guard_acted: bool
    recovering: int
    verdict: Verdict[Any]
    restarted: bool = False
