"""The filter as SafeCert's own jobs use it: the QP proposes an input, and the guard decides."""

import numpy as np

from safecert.core.compiler.procedure import Procedure, assign
from safecert.core.guard.decision import CAUSES, Decision
from safecert.core.model.problem import Problem
from safecert.core.model.verdict import Reason, Verdict
from safecert.jobs.filter.premises import NO_PERIOD, Premises, horizon_caveat
from safecert.jobs.filter.statements import FilterStatements
from safecert.support.arrays import Array
from safecert.support.locks import once
from safecert.support.message import Text

_NO_PERIOD = Verdict.unknown(Reason.NO_PERIOD)
RESTARTED = "The state did not agree with the last call's plan, so an assumption was broken"


class Filter:
    """The filter of one vehicle. With no period, it has no `premises`, and its `memory` is empty.

    Attributes:
        statements: what it is compiled from, and what `codegen` prints as C.
        memory: all that it keeps from one call to the next.
        shares: the guard's two shares of work, in steps of flowpipes.
    """

    def __init__(
        self, problem: Problem, relaxed: bool = True, premises: Premises | None = None
    ) -> None:
        self.problem = problem
        self.premises = (premises or Premises(problem)) if problem.period else None
        assurance = self.premises.assurance if self.premises else None
        self.statements = code = FilterStatements(problem, relaxed, assurance)
        self.shares = [code.guard.most_work] * 2 if code.guard else []
        self._decide = Procedure(code.arguments, [code.main], code.results)
        self.reset()

    def reset(self) -> None:
        """Forget all earlier calls."""
        self.memory = self.statements.first_memory

    def decide(self, x: Array, nominal: Array) -> Decision:
        """Return the decision for the estimate `x`, given the pilot's input."""
        guard, size = self.statements.guard, len(self.memory)
        found = self._decide(np.concatenate([self.memory, self.shares, x, nominal]))
        self.memory, u = found[:size], found[size : size + len(nominal)]
        omega, h, cause, acted, restarted, *codes = found[size + len(nominal) :].tolist()
        verdict = guard.verdict(codes, x) if guard else _NO_PERIOD
        backup, recovering, fallback = int(codes[0]), int(codes[1]), CAUSES[int(cause)]
        return Decision(
            u, omega, h, fallback, backup, acted > 0, recovering, verdict, restarted > 0
        )

    def rows(self, x: Array) -> Array:
        """Return the rows that the next call would have for an estimate. Hostile pilots ask."""
        found = self._rows(np.concatenate([self.memory, self.shares, x]))
        return found.reshape(sum(self.problem.row_counts), -1)

    @once
    def _rows(self) -> Procedure:
        code, table = self.statements, self.statements.adviser.rows.table
        arguments = code.arguments[: -len(code.adviser.nominal)]
        return Procedure(arguments, [code.observe, *code.adviser.first_rows], [table])

    def proposal(self, predicted: Array, nominal: Array) -> tuple[Array, Array, Array]:
        """Return the first proposal at a predicted state, the backups' levels, and the rows."""
        found, m = self._proposal(np.concatenate([predicted, nominal])), len(nominal)
        u, levels, rows = np.split(found, [m, m + len(self.problem.backups)])
        return u, levels, rows.reshape(sum(self.problem.row_counts), -1)

    @once
    def _proposal(self) -> Procedure:
        adviser = self.statements.adviser
        advice, table = adviser.advice, adviser.rows.table
        return Procedure(
            [*advice.predicted, *adviser.nominal],
            [assign(advice.estimate, advice.predicted), *advice.first],
            [*advice.proposal, *advice.levels, table],
        )

    def caveat(self, decision: Decision) -> Text:
        """Return what a decision lacks of a guarantee with `choose` backups, or empty text."""
        backup, choose = self.problem.backups[decision.backup], self.problem.barrier.choose
        if self.premises is None:
            return f"{NO_PERIOD}; " + horizon_caveat(backup) if backup.horizon_only else NO_PERIOD
        if not decision.verdict.supported:
            caveat = self.premises.caveat(backup, decision.verdict)
            return caveat + f". {RESTARTED}" if decision.restarted else caveat
        if decision.recovering < choose:
            return f"{decision.recovering} of the {choose} backups that are asked for recover"
        return ""
