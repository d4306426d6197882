"""The filter as SafeCert's own jobs use it: the QP proposes an input, and the guard decides."""

import math

from safecert.core.guard.decision import Decision, Fallback, FallbackCause
from safecert.core.guard.guard import Guard
from safecert.core.model.problem import Problem
from safecert.core.model.verdict import Reason, Verdict
from safecert.jobs.filter.premises import NO_PERIOD, Premises, horizon_caveat
from safecert.steering.filter.extremes import DeepestInput
from safecert.steering.filter.proposal import Proposer
from safecert.steering.hints import barriers_of
from safecert.support.arrays import Array
from safecert.support.message import Text

_NO_PERIOD = Verdict.unknown(Reason.NO_PERIOD)
_UNRECOVERABLE = Fallback(FallbackCause.UNRECOVERABLE)


class Filter:
    """The filter of one vehicle. With no period, it has neither a `guard` nor `premises`."""

    def __init__(
        self, problem: Problem, relaxed: bool = True, premises: Premises | None = None
    ) -> None:
        self.problem, barriers = problem, barriers_of(problem)
        self.proposer = Proposer(barriers, relaxed)
        self.premises = (premises or Premises(problem)) if problem.period else None
        self.guard: Guard | None = None
        if self.premises:
            self.guard = Guard(barriers, self.premises.assurance, DeepestInput(barriers))

    def rows(self, x: Array) -> Array:
        """Return the rows at a state. A hostile pilot looks at them before it asks for an input."""
        return self.proposer.rows(x)

    def decide(self, x: Array, rows: Array, nominal: Array) -> Decision:
        """Return the decision at the state `x`, given its `rows` and the pilot's input."""
        proposal, omega, h, fallback, levels = self.proposer(x, rows, nominal)
        if self.guard is None:
            return Decision(
                proposal, omega, h, fallback, int(levels.argmax()), False, 0, _NO_PERIOD
            )
        u, backup, recovering, verdict = self.guard(x, proposal, levels)
        if not (recovering or fallback):
            omega, fallback = math.nan, _UNRECOVERABLE
        acted = u.tolist() != proposal.tolist()
        return Decision(u, omega, h, fallback, backup, acted, len(recovering), verdict)

    def caveat(self, decision: Decision) -> Text:
        """Return what a decision lacks of a guarantee with `choose` backups, or empty text."""
        backup, choose = self.problem.backups[decision.backup], self.problem.barrier.choose
        if self.premises is None:
            return f"{NO_PERIOD}; " + horizon_caveat(backup) if backup.horizon_only else NO_PERIOD
        if not decision.verdict.supported:
            return self.premises.caveat(backup, decision.verdict)
        if decision.recovering < choose:
            return f"{decision.recovering} of the {choose} backups that are asked for recover"
        return ""
