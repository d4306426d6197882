"""The rows of the filter's QP, at one predicted state."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.barrier.columns import ALPHA, LG, VALUE
from safecert.core.barrier.flows import row_stages
from safecert.core.barrier.robust import RobustFlow, explicit_row_stages
from safecert.core.compiler.procedure import (
    Assign,
    Body,
    Buffer,
    Calls,
    Function,
    If,
    Index,
    NamedScan,
    Statement,
    assign,
    for_each,
    scalars,
)
from safecert.core.graph import ZERO, Node, literal, parameter, substitute
from safecert.core.model.backup import Backup
from safecert.core.model.problem import H, Problem
from safecert.steering.filter.layout import for_each_alpha
from safecert.steering.filter.tightening import ErrorMargins

_ROWS = "A part of a backup's RK4 flow, which gives the barrier conditions' values and rates."
_SEARCH = "A part of the search for the worst disturbance, or of the flow under it."


class Rows:
    """The function `compute` fills the `table` with every row at the variables `state`.

    The rows are those of the map, less a margin for any error in the predicted state. A flow that
    leaves `U` gets terminal rows of -inf.
    """

    def __init__(self, barriers: Barriers, state: Sequence[Node], name: str = "rows") -> None:
        problem, self.state = barriers.problem, state
        self.table = Buffer(name, sum(problem.row_counts), LG + len(problem.plant.u))
        if problem.uncertainty:
            body = list(self._uncertain(barriers))
        else:
            stages = (row_stages(problem, backup, for_filter=True) for backup in problem.backups)
            scans = [NamedScan(name, _ROWS, start=a, step=b, end=c) for a, b, c in stages]
            body = [Calls(scans, [state] * len(scans), self.table)]
        # With exact estimates of an exact plant, the prediction has next to no error.
        if problem.timing.state_error or (problem.timing.delay and problem.uncertainty):
            body += [ErrorMargins(barriers, state).lower(self.table), *self._alphas(problem)]
        comment = "Compute each barrier condition's value, alpha, drift and gains at a state."
        self.compute = Function(f"compute {name}", comment, body)

    def _alphas(self, problem: Problem) -> Iterator[Statement]:
        def again(index: Index, alpha: Node) -> Body:
            row = self.table.row(index)
            return [assign([row[ALPHA]], substitute([alpha], {H: row[VALUE]}))]

        return for_each_alpha(problem, again)

    def _uncertain(self, barriers: Barriers) -> Iterator[Statement]:
        problem, first = barriers.problem, 0
        found = Buffer("searched rows", 0)
        for j, (backup, count) in enumerate(zip(problem.backups, problem.row_counts)):
            if backup.steps:
                yield from self._searched(problem, backup, barriers.robust[j], found, first)
            else:
                scan = NamedScan("set", _ROWS, rows=explicit_row_stages(problem, backup))
                yield Calls([scan], [self.state], self.table, first * self.table.columns)
            first += count

    def _searched(
        self, problem: Problem, backup: Backup, flow: RobustFlow, found: Buffer, first: int
    ) -> Iterator[Statement]:
        """Yield the statements that do for one state what `RobustFlow.fill` does for many."""
        *search, step, last = flow.row_stages()
        scan = NamedScan("worst", _SEARCH, flow.tape, search=search, step=step, end=last)
        jobs = [[*self.state, *map(literal, job)] for job in flow.jobs]
        found.rows = max(found.rows, len(jobs) * scan.outputs)
        yield Calls([scan] * len(jobs), jobs, found)

        table, along, (least,) = self.table, len(problem.constraints), scalars("least found")
        width, start = problem.variants * table.columns, first * table.columns

        def copied(job: Index | int, step: Index | int, row: Index | int) -> Assign:
            source = found.part(job * scan.outputs + 1 + step * width, width)
            return assign(table.part(start + row * width, width), source)

        yield from for_each(
            backup.steps, lambda k: for_each(along, lambda i: [copied(i, k, k * along + i)])
        )
        end = backup.steps if along else 0  # With no constraints, the steps give no rows.
        for row, (one, *others) in enumerate(flow.end_jobs, backup.steps * along):
            yield from (Assign({least: found[one * scan.outputs]}), copied(one, end, row))
            for job in others:
                value = found[job * scan.outputs]
                yield If(least - value, [Assign({least: value}), copied(job, end, row)])
        if backup.may_leave:
            ends = first + backup.steps * along * problem.variants
            count, lost = len(flow.end_jobs) * problem.variants, literal(-np.inf)
            yield If(
                -found[along * scan.outputs],
                for_each(count, lambda i: [Assign({table.row(ends + i)[VALUE]: lost})]),
            )


def present_rows(barriers: Barriers, rows: Rows) -> Body:
    """Return statements that add the constraints which an input moves at once, at the state itself.

    A flow's rows begin one step into it, so they let a pilot break such a constraint by as much as
    the backup would make good in that step. The guard would refuse that at every call. So the
    state's own row takes the place of each first step's that is higher.
    """
    problem, variants = barriers.problem, barriers.problem.variants
    starts = np.cumsum([0, *problem.row_counts]).tolist()
    flows = [start for start, backup in zip(starts, problem.backups) if backup.steps]
    direct = [
        (i, c)
        for i, c in enumerate(problem.constraints if flows else ())
        if any(gain is not ZERO for gain in problem.plant.lie_derivatives(c.value)[1:])
    ]
    if not direct:
        return []
    blank = replace(problem.backups[0].without_flow, choose=1)
    sets = [
        replace(blank, components=(c.value - parameter(c.clearance),), alpha=c.alpha)
        for _, c in direct
    ]
    present = Rows(barriers.of(replace(problem, backups=tuple(sets))), rows.state, "present rows")

    def lowered(own: int, first_step: int) -> Body:
        def of_variant(k: Index) -> Body:
            new, old = present.table.row(own + k), rows.table.row(first_step + k)
            return [If(old[VALUE] - new[VALUE], [assign(old, new)])]

        return for_each(variants, of_variant)

    pairs = [(k * variants, f + i * variants) for f in flows for k, (i, _) in enumerate(direct)]
    body = [present.compute, *(statement for pair in pairs for statement in lowered(*pair))]
    comment = "Use a constraint's row at the state itself, where that is below the first step's."
    return [Function("add present rows", comment, body)]
