"""The whole filter as the statements of one procedure, which Python runs and `codegen` prints."""

import numpy as np

from safecert.core.compiler.procedure import (
    Assign,
    Body,
    Function,
    Statement,
    assign,
    most_operations,
    operations_per_step,
    scalars,
)
from safecert.core.guard.assurance import Assurance
from safecert.core.guard.guard import Guard
from safecert.core.guard.inputs import index_of_largest
from safecert.core.model.problem import Problem
from safecert.errors import InputError
from safecert.steering.filter.adviser import Adviser
from safecert.steering.hints import barriers_of
from safecert.support.locks import once

_LEAST_SHARE = 2  # A flowpipe needs its start and one step to prove anything.


class FilterStatements:
    """The filter of a problem. Without an `assurance` it has no `guard`, and is the QP alone.

    Attributes:
        main: the function that makes one decision.
        observe: its first part, which predicts the state.
        memory: the variables that last from one call to the next. They are the guard's plan, and
            the coordinates of the last estimate on any chart.
        first_memory: their values for a first call.
        arguments: the `memory`, the guard's shares of work, the `estimate` and the nominal input.
        results: the `memory`, `u`, omega, the pivot, the fallback's code, whether the guard acted,
            whether it restarted, and the guard's `codes`.
    """

    def __init__(self, problem: Problem, relaxed: bool, assurance: Assurance | None) -> None:
        barriers = barriers_of(problem)
        self.adviser = adviser = Adviser(barriers, relaxed, assurance)
        advice = adviser.advice
        self.guard = guard = Guard(barriers, assurance, advice) if assurance else None
        self.observe: Statement
        if guard:
            self.memory = [*guard.plan.flat(), *advice.point]
            self.first_memory = np.r_[guard.first_plan, np.full(len(advice.point), np.nan)]
            self.observe, self.estimate, self.u = guard.observe, guard.estimate, guard.u
            body: Body = [*guard.body, adviser.outcome(guard.u, guard.recovering)]
            shares, codes = guard.shares, [guard.restarted, *guard.codes]
        else:
            self.memory, self.first_memory, shares = [], np.empty(0), []
            self.observe = assign(advice.predicted, advice.estimate)
            self.estimate, self.u = advice.estimate, list(advice.proposal)
            best, nothing = scalars("best", "nothing")
            body = [self.observe, *advice.first, Assign({best: index_of_largest(advice.levels)})]
            codes = [nothing, best, nothing]
        self.main = Function("decide", "Make one decision of the filter.", body)
        self.arguments = [*self.memory, *shares, *self.estimate, *adviser.nominal]
        outcome = [adviser.omega, adviser.h, adviser.cause, adviser.acted]
        self.results = [*self.memory, *self.u, *outcome, *codes]

    @once
    def _costs(self) -> tuple[int, int]:
        """The most operations of a call but for its flowpipes, and those of one of their steps."""
        assert self.guard
        scans, copies = self.guard.check.scans, 2 * (len(self.arguments) + len(self.results))
        fixed = most_operations([self.main], uncounted=set(scans)) + copies
        return fixed, max(map(operations_per_step, scans))

    def operations(self, share: int) -> int:
        """Return the most operations in a call, with so many steps in each share of work."""
        return self._costs[0] + 2 * share * self._costs[1]

    def share_within(self, operations: int) -> int:
        """Return the most steps in each share of work that keep a call to so many operations."""
        assert self.guard
        if operations < (least := self.operations(_LEAST_SHARE)):
            raise InputError(
                f"max_operations: {operations:,} is too few. A call of this filter needs {least:,} "
                "to verify anything. Fewer backups or fewer steps would lower that."
            )
        return min((operations - self._costs[0]) // (2 * self._costs[1]), self.guard.most_work)
