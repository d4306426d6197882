"""The paper's filter: the QP over every backup's rows, or the best backup where that fails."""

from collections.abc import Sequence
from math import inf, nan

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.barrier.columns import ALPHA, LF, LG, VALUE
from safecert.core.barrier.flows import value_stages
from safecert.core.compiler.procedure import (
    Assign,
    Body,
    Buffer,
    Call,
    Calls,
    Function,
    If,
    Index,
    NamedScan,
    Switch,
    assign,
    for_each,
    scalars,
)
from safecert.core.graph import (
    ONE,
    ZERO,
    Node,
    if_less,
    kth_largest,
    literal,
    maximum,
    minimum,
    or_else,
    parameter,
    substitute,
    total,
)
from safecert.core.guard.decision import FallbackCause
from safecert.core.guard.inputs import index_of_largest, own_input
from safecert.core.model.problem import H
from safecert.steering.filter.layout import BackupRows, for_each_alpha, for_each_backup
from safecert.steering.filter.pivot import Pivot
from safecert.steering.filter.qp import FilterProgram

# To serve a backup's rows, a shortfall of this share of their reach costs as much as a whole input.
_SHORTFALL = 1e-3


class Proposer:
    """The statements that turn the rows in a `table`, at a `state`, into an input.

    Unless it is `relaxed`, it is the combinatorial filter, which has no omega.

    Attributes:
        u: the input that the last of its functions gave. It is in `U`.
        cause: 0 if the QP gave an input, and otherwise the code of a `FallbackCause`.
        best: the index of the backup that `own_input` and `serve` are about.
        solve: finds the `pivot`, and the QP's input nearest to the `nominal`.
        propose: does that, and falls back on the best backup if it fails.
        own_input: gives a backup's input, or with no controller the input that serves its rows.
        serve: gives the input that leaves a backup's rows the largest margin.
    """

    def __init__(
        self,
        barriers: Barriers,
        relaxed: bool,
        table: Buffer,
        state: Sequence[Node],
        nominal: Sequence[Node],
    ) -> None:
        problem = self._problem = barriers.problem
        self._barriers, self._table, self._state = barriers, table, state
        self.pivot = Pivot(problem, table)
        self._program = FilterProgram(problem.input_set, problem.barrier.omega_weight, table.rows)
        self.u, self.omega = self._program.u, self._program.omega
        self.cause, self.best, self._with_far = scalars("cause", "best backup", "with far backups")
        self.solve, self.serve = self._solved(relaxed, nominal), self._served()
        self.own_input = self._own_input()
        fall_back = [
            *self._tell_leaving(),
            Assign({self.best: index_of_largest(self.pivot.all_levels)}),
            self.own_input,
            Assign({self.omega: literal(nan)}),
        ]
        comment = "Propose the QP's input, or the best backup's if the QP has none."
        self.propose = Function("propose", comment, [self.solve, If(self.cause, fall_back)])

    def _fail(self, cause: FallbackCause) -> Assign:
        return Assign({self.cause: literal(cause.code)})

    def _solved(self, relaxed: bool, nominal: Sequence[Node]) -> Function:
        h, program = self.pivot.h, self._program
        solved = [*program.solved(nominal), Assign({self.cause: program.failure})]
        attempt = Function(
            "try rows",
            "Write the QP's rows, and solve it unless one of them rules that out.",
            [Assign({self.cause: ZERO}), *self._assembled(relaxed), If(1 - self.cause, solved)],
        )
        attempts: Body = [Assign({self._with_far: ONE}), attempt]
        if (
            relaxed
        ):  # Safety rests on the rows of the backups that hold; the others give continuity.
            again = [Assign({self._with_far: ZERO}), attempt]
            attempts = [
                *attempts,
                If(minimum([self.cause, h - minimum(self.pivot.all_levels)]), again),
            ]
        body = [
            self.pivot.find,
            self._fail(FallbackCause.FLOWS_NOT_FINITE),
            If(_finite(h), [self._fail(FallbackCause.NOMINAL_NOT_FINITE)]),
            If(minimum([_finite(h), _finite(total(nominal))]), attempts),
        ]
        return Function("filter nominal", "Find the safe input nearest to the nominal one.", body)

    def _assembled(self, relaxed: bool) -> Body:
        """Return the loops that write the rows which an input could break.

        A backup below the pivot counts only `with_far`, and its rows that are not finite are left
        out. Any other such row rules out the QP, and so does a row that no input can meet.
        """
        problem, program, h = self._problem, self._program, self.pivot.h
        offset, reach, relief = scalars("offset", "reach", "relief")
        alphas = Buffer("alphas", self._table.rows)

        def raised(i: Index, alpha: Node) -> Body:
            gap = abs(self._table.row(i)[VALUE] - h)
            return [assign([alphas[i]], substitute([alpha], {H: h + gap}))]

        def of_row(level: Node, i: Index) -> Body:
            row = self._table.row(i)
            (rho,) = substitute([problem.barrier.rho], {H: row[VALUE] - h}) if relaxed else [ZERO]
            values = {
                offset: program.offset(row[LF] + (row[ALPHA] if relaxed else alphas[i]), row[LG:]),
                reach: program.reach(row[LG:]),
                relief: rho * program.omega_unit if relaxed else ZERO,
            }
            hopeless = minimum([if_less(0, abs(reach + relief), 0, 1), 1 - self.cause])
            binds = [
                program.condition(i, offset, row[LG:], relief),
                If(hopeless, [self._fail(FallbackCause.INFEASIBLE)]),
            ]
            finite, needed = _finite(offset + reach + relief), if_less(level, h, 0, 1)
            return [
                Assign(values),
                If(minimum([reach - offset, finite]), binds),
                If(minimum([1 - finite, needed]), [self._fail(FallbackCause.ROW_NOT_FINITE)]),
            ]

        def of_backup(backup: BackupRows) -> Body:
            level = self.pivot.levels[backup.number]
            counts = if_less(level, h, if_less(-inf, level, self._with_far, 0), 1)
            return [If(counts, for_each(backup.rows, lambda i: of_row(level, backup.first + i)))]

        return [
            *(() if relaxed else for_each_alpha(problem, raised)),
            *self._all_left_out(),
            *for_each_backup(problem, of_backup),
        ]

    def _all_left_out(self) -> Body:
        return for_each(self._table.rows, lambda i: [self._program.leave_out(i)])

    def _served(self) -> Function:
        """Return `serve`. Its linear program is solved as a QP, with omega as the shortfall.

        A small enough quadratic cost on `u` only chooses among the linear program's solutions
        (Mangasarian and Meyer, 1979). If a row is not finite, the input is the centre of `U`.
        """
        program, (top, scale) = self._program, scalars("best margin", "largest reach")
        numbers = Buffer.constant("backup numbers", np.arange(len(self._problem.backups))[:, None])

        def loops(measuring: bool) -> Body:
            def of_row(i: Index) -> Body:
                row = self._table.row(i)
                offset, reach = (
                    program.offset(row[LF] + row[ALPHA], row[LG:]),
                    program.reach(row[LG:]),
                )
                if measuring:
                    return [
                        Assign(
                            {top: minimum([top, offset + reach]), scale: maximum([scale, reach])}
                        )
                    ]
                return [program.condition(i, offset - (top + scale), row[LG:], _SHORTFALL * scale)]

            def of_backup(backup: BackupRows) -> Body:
                rows = for_each(backup.rows, lambda i: of_row(backup.first + i))
                return [If(1 - abs(numbers[backup.number] - self.best), rows)]

            return list(for_each_backup(self._problem, of_backup))

        solved = [*self._all_left_out(), *loops(measuring=False), *program.solved(None)]
        centre = assign(self.u, map(parameter, self._barriers.region.centre))
        body = [
            Assign({top: literal(inf), scale: ZERO, program.failure: ONE}),
            *loops(measuring=True),
            If(minimum([scale, _finite(top + scale)]), solved),
            If(program.failure, [centre]),
        ]
        return Function("serve rows", "Find the input that is best for one backup's rows.", body)

    def _own_input(self) -> Function:
        problem, cases, (flyable,) = self._problem, [], scalars("can be flown")
        for backup in problem.backups:
            law = own_input(problem.loop(backup), self._barriers.region)
            call = Call(law, [*self._state, ZERO, *[ZERO] * len(self.u)], [*self.u, flyable])
            cases.append([call if backup.controller else self.serve])
        return Function("fall back", "Take the best backup's input.", [Switch(self.best, cases)])

    def _tell_leaving(self) -> Body:
        """Return the statements that tell flows which leave `U` from flows that are not finite.

        If they all leave it, the backups are ranked as if they did not.
        """
        problem, levels = self._barriers.nominal.problem, self.pivot.all_levels
        if not any(backup.steps and backup.may_leave for backup in problem.backups):
            return []
        comment = "A part of a backup's RK4 flow, which gives its least row."
        stages = (value_stages(problem, backup) for backup in problem.backups)
        scans = [NamedScan("least row", comment, start=a, step=b, end=c) for a, b, c in stages]
        values = Buffer("flow values", len(scans), scans[0].outputs)
        least = [or_else(values.row(j)[0], -inf) for j in range(len(scans))]
        leave = [
            self._fail(FallbackCause.FLOWS_LEAVE),
            If(if_less(-inf, maximum(levels), 0, 1), [assign(levels, least)]),
        ]
        enough = if_less(-inf, kth_largest(least, problem.barrier.choose), 1, 0)
        flown = [Calls(scans, [self._state] * len(scans), values), If(enough, leave)]
        return [If(1 - _finite(self.pivot.h), flown)]


def _finite(value: Node) -> Node:
    """Return 1 if a value is finite, and otherwise 0."""
    return if_less(or_else(abs(value), inf), inf, 1, 0)
