"""Tightens the QP's rows, so that the guard will accept what the QP proposes.

The rows are those of one flow, with an input that may change at any instant. The guard holds the
input for a period, and follows every flow that the errors of the estimates allow.
"""

from collections.abc import Sequence
from math import inf

from safecert.core.barrier.barriers import Barriers
from safecert.core.barrier.columns import LF, LG, VALUE
from safecert.core.barrier.flows import rk4_step
from safecert.core.barrier.scale import state_scale
from safecert.core.compiler.procedure import (
    Assign,
    Body,
    Buffer,
    Call,
    Calls,
    Function,
    Index,
    NamedScan,
    Statement,
    assign,
    for_each,
    vector,
)
from safecert.core.compiler.scan import Stage
from safecert.core.flowpipe.prediction import PredictionError
from safecert.core.graph import (
    ZERO,
    Node,
    if_less,
    maximum,
    or_else,
    parameter,
    substitute,
    total,
    variables,
)
from safecert.core.graph.integration import runge_kutta
from safecert.core.model.backup import Backup
from safecert.core.model.problem import Problem
from safecert.core.sets.affine import dot

# A margin is these multiples of what a row loses to an error in the start, and to a steady one in
# what the controller sees. The guard allows for one error in the start, and the next estimate may
# differ from this one by two more.
_OF_START, _OF_CONTROLLER = 3.0, 2.0


class ErrorMargins:
    """What the errors of a predicted `state` can cost each row, to first order."""

    def __init__(self, barriers: Barriers, state: Sequence[Node]) -> None:
        problem, x = barriers.problem, barriers.problem.plant.x
        least = [parameter(1e-3 * size) for size in state_scale(barriers, 0)]
        bounds = PredictionError(problem.loop(problem.backups[0]), x)(
            [(v, v) for v in x], ZERO, least
        )
        stated = problem.timing.state_error or [0.0] * len(x)
        stage = Stage(x, outputs=[or_else(b, parameter(e)) for b, e in zip(bounds, stated)])
        scan = NamedScan("prediction", "Bound the error of the predicted state.", error=stage)
        errors, exact = vector("state errors", len(x)), [*state, *[ZERO] * len(x)]
        self._problem, self._errors = problem, Call(scan, state, errors)
        # The first point changes nothing. The others move the start, or what the controller sees.
        moved = ([*exact[:k], exact[k] + e, *exact[k + 1 :]] for k, e in enumerate(errors * 2))
        self._points = [exact, *moved]

    def lower(self, table: Buffer) -> Function:
        """Return the function that takes the margins off the values in a table of all rows."""
        problem, body, first = self._problem, list[Statement]([self._errors]), 0
        most = max(problem.row_counts) // problem.variants
        values = Buffer("moved values", len(self._points) * most)
        for backup, count in zip(problem.backups, problem.row_counts):
            scans = [_values(problem, backup)] * len(self._points)
            body += [
                Calls(scans, self._points, values),
                *self._lowered(table, values, first, count),
            ]
            first += count
        return Function("take margins", "Lower each row by what the state's errors can cost.", body)

    def _lowered(self, table: Buffer, values: Buffer, first: int, count: int) -> Body:
        variants, n = self._problem.variants, len(self._problem.plant.x)
        rows = count // variants

        def of_row(i: Index) -> Body:
            changes = [abs(values[k * rows + i] - values[i]) for k in range(1, 2 * n + 1)]
            margin = _if_finite(
                _OF_START * total(changes[:n]) + _OF_CONTROLLER * total(changes[n:])
            )
            own = [table.row(first + i * variants + k)[VALUE] for k in range(variants)]
            return [Assign({value: value - margin for value in own})]

        return for_each(rows, of_row)


def _values(problem: Problem, backup: Backup) -> NamedScan:
    """Return the scan for a backup's row values, from a start and an error in what it sees."""
    x, bias = problem.plant.x, variables("the error", len(problem.plant.x))
    loop = problem.loop(backup)
    now, first, after = rk4_step(loop)
    if backup.steps:
        law = substitute(loop.controller, {v: v + e for v, e in zip(x, bias)})
        after[: len(x)] = runge_kutta(problem.plant.closed_loop(law), x, loop.schedule.step)
    along = substitute(problem.psi, dict(zip(x, after)))
    return NamedScan(
        "moved flow",
        "A part of a backup's RK4 flow, with an error in its start or in what its controller sees.",
        start=Stage([*x, *bias], [*first, *bias]),
        step=Stage([*now, *bias], after, along, repeats=backup.steps),
        end=Stage([*now, *bias], outputs=backup.components),
    )


def after_period(problem: Problem) -> NamedScan:
    """Return the scan that maps a state and an input to the state after a period of that input."""
    plant = problem.plant
    after = runge_kutta(plant.dynamics, plant.x, parameter(problem.period or 0))
    stage = Stage([*plant.x, *plant.u], outputs=after)
    return NamedScan("plant", "Take one RK4 step of a whole period.", period=stage)


def ask_for_held_loss(
    barriers: Barriers, rows: Buffer, later: Buffer, u: Sequence[Node], share: Node
) -> Body:
    """Return a loop that makes each row ask for what it loses while `u` is held, as on a curve.

    `later` holds the rows after a period of `u`. It becomes the `rows`, with lower rates. Each rate
    falls by twice what that period loses, and by a `share` of what inputs can do.
    """
    period, half = parameter(barriers.problem.period or 0), [*map(parameter, barriers.region.half)]

    def of_row(i: Index) -> Body:
        row, after = rows.row(i), later.row(i)
        lost = row[LF] + dot(row[LG:], u) - (after[VALUE] - row[VALUE]) / period
        reach = dot([abs(gain) for gain in row[LG:]], half)
        row[LF] -= 2 * maximum([_if_finite(lost), ZERO]) + share * reach
        return [assign(after, row)]

    return for_each(rows.rows, of_row)


def _if_finite(value: Node) -> Node:
    """Return the value if it is less than infinity, and otherwise 0."""
    return or_else(if_less(value, inf, value, 0), 0)
