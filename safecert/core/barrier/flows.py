"""A backup's RK4 flow as compiled scans: its values, its rows with their rates, and its path.

These define `h`. A row is a constraint at one step of the flow, or an entry of the terminal set's
function at its end. Its rates are the exact derivative of the RK4 map along `f` and `g`.
"""

from collections.abc import Iterable, Sequence
from itertools import chain, repeat
from math import nan
from typing import Protocol

from safecert.core.barrier.angles import with_shared_angles
from safecert.core.barrier.lp.region import Region
from safecert.core.compiler.scan import Scan, Stage
from safecert.core.compiler.shared import SharedScan
from safecert.core.graph import (
    ZERO,
    Node,
    derivative,
    if_less,
    literal,
    maximum,
    minimum,
    or_else,
    parameter,
    substitute,
    variables,
)
from safecert.core.graph.integration import if_finite, runge_kutta
from safecert.core.model.backup import Backup
from safecert.core.model.closed_loop import ClosedLoop
from safecert.core.model.inputs import TOLERANCE
from safecert.core.model.problem import H, Problem
from safecert.support.arrays import Array

_INFINITY = float("inf")
_SPARE = 1e-12  # A row's bounds allow for rounding by this share of its size.


class RowScan(Protocol):
    """A function from states to the columns of every row of one backup."""

    def __call__(self, states: Array, /, out: Array | None = None) -> Array: ...


def rk4_step(loop: ClosedLoop) -> tuple[list[Node], list[Node], list[Node]]:
    """Return the variables of a backup's flow, their first values, and their values a step later.

    They are the state, followed by the clock if the backup has phases. An explicit set has no flow,
    and leaves them as they are.
    """
    x, schedule = loop.plant.x, loop.schedule
    after = runge_kutta(loop.nominal_field, x, schedule.step) if loop.backup.steps else x
    return [*x, *schedule.clock], [*x, *schedule.start], [*after, *schedule.after_step]


def _cleared(problem: Problem, after: Sequence[Node]) -> list[Node]:
    """Return each constraint at the state `after`, less its clearance."""
    values = [
        constraint.value - parameter(constraint.clearance) for constraint in problem.constraints
    ]
    return substitute(values, dict(zip(problem.plant.x, after)))


def _excess(problem: Problem, backup: Backup) -> list[Node]:
    """Return how far the controller passes `U`, or nothing if no flow can pass it."""
    if backup.steps and backup.may_leave:
        return [problem.input_set.excess(problem.loop(backup).controller)]
    return []


def value_stages(problem: Problem, backup: Backup) -> tuple[Stage, Stage, Stage]:
    """Return the stages that map a state to four values of one backup.

    They are the least row, the least row before the terminal ones, the most that the input passes
    `U`, and the terminal set's function at the state itself. The least row is NaN or -inf if any
    row was NaN, or if the flow overflowed.
    """
    x, (now, first, after) = problem.plant.x, rk4_step(problem.loop(backup))
    carried = path, excess, at_start = variables("the flow", 3)
    worst = maximum([excess, *_excess(problem, backup)])
    least = if_finite(x, path if backup.horizon_only else minimum([path, backup.level]))
    start = Stage(x, [*first, literal(_INFINITY), literal(-_INFINITY), backup.level])
    stepped = [*after, minimum([path, *_cleared(problem, after)]), worst]
    step = Stage([*now, *carried], stepped, repeats=backup.steps, fused=True)
    return start, step, Stage([*now, *carried], outputs=[least, path, worst, at_start])


def value_scan(problem: Problem, backup: Backup, cyclic: Sequence[int] = ()) -> SharedScan:
    """Compile `value_stages`. States that differ only in `cyclic` entries share what they can."""
    start, step, finish = value_stages(problem, backup)
    return SharedScan(*with_shared_angles(start, step, cyclic), finish, varying=cyclic)


class _Tangents:
    """A flow's step, with the directions `f` and `g` carried along it.

    That is all of the sensitivity matrix that the rows need. `along` holds the columns of each
    constraint's row after the step.
    """

    def __init__(self, problem: Problem, backup: Backup) -> None:
        x, (now, first, later) = problem.plant.x, rk4_step(problem.loop(backup))
        after, clock = later[: len(x)], slice(len(x), None)
        tangents = [variables("the flow", len(x)) for _ in problem.plant.directions]
        self._directions = [dict(zip(x, tangent)) for tangent in tangents]
        self.variables = [entry for tangent in tangents for entry in tangent] + now[clock]
        self.first = [entry for field in problem.plant.directions for entry in field] + first[clock]
        self.moved = [entry for way in self._directions for entry in derivative(after, way)]
        self.moved += later[clock]
        self.after, self.ends = after, [if_finite(x, entry) for entry in backup.components]
        self.along = self.rows(_cleared(problem, after), [c.alpha for c in problem.constraints])

    def rows(self, values: Sequence[Node], alphas: Iterable[Node]) -> list[list[Node]]:
        """Return the columns of the row of each of these functions."""
        rates = [derivative(values, direction) for direction in self._directions]
        return [
            [value, *substitute([alpha], {H: value}), *rate]
            for value, alpha, *rate in zip(values, alphas, *rates)
        ]


def row_stages(
    problem: Problem, backup: Backup, for_filter: bool = False
) -> tuple[Stage, Stage, Stage]:
    """Return the stages that map a state to the columns of every row of one backup.

    Each constraint at each step comes first, and then the terminal set. With `for_filter`, a flow
    that leaves `U` gets terminal rows of -inf.
    """
    x, flow = problem.plant.x, _Tangents(problem, backup)
    carried, ends = [*x, *flow.variables], flow.ends
    first, stepped = [*x, *flow.first], [*flow.after, *flow.moved]
    for excess in _excess(problem, backup) if for_filter else ():
        (worst,) = variables("the flow", 1)
        first, stepped = [*first, literal(-_INFINITY)], [*stepped, maximum([worst, excess])]
        carried = [*carried, worst]
        ends = [if_less(TOLERANCE, worst, -_INFINITY, end) for end in ends]
    return (
        Stage(x, first),
        Stage(carried, stepped, [*chain(*flow.along)], repeats=backup.steps, fused=True),
        Stage(carried, outputs=[*chain(*flow.rows(ends, repeat(backup.alpha)))]),
    )


def screening_scan(
    problem: Problem, backup: Backup, region: Region, cyclic: Sequence[int] = ()
) -> SharedScan:
    """Compile the rows for screening. The scan takes a state and the range of active values.

    In place of its value, each row has a lower bound of its condition `Lf + Lg u + alpha` over `U`.
    That is NaN if the row is not active, and -inf if any of its columns is not finite. After the
    rows comes the least of their upper bounds.
    """
    x, flow = problem.plant.x, _Tangents(problem, backup)
    active = low, high = variables("the range", 2)
    (least_upper,) = variables("the flow", 1)
    middle, half = ([*map(parameter, part)] for part in (region.middle, region.half))
    chosen = problem.barrier.active != "sets" or backup.choose < len(backup.components)

    def bounded(rows: list[list[Node]]) -> tuple[list[Node], Node]:
        columns, upper_bounds = [], [least_upper]
        for value, alpha, drift, *gains in rows:
            centre, reach = alpha + drift, abs(alpha + drift) * _SPARE
            for gain, u, radius in zip(gains, middle, half):
                centre += gain * u if u.value else ZERO
                reach += abs(gain) * (radius + (radius + abs(u)) * _SPARE)
            ends = [or_else(centre - reach, -_INFINITY), centre + reach]
            if chosen:
                ends = [if_less(value, low, nan, if_less(high, value, nan, end)) for end in ends]
            columns += [ends[0], alpha, drift, *gains]
            upper_bounds.append(or_else(ends[1], _INFINITY))
        return columns, minimum(upper_bounds)

    along, lowered = bounded(flow.along)
    last, lowest = bounded(flow.rows(flow.ends, repeat(backup.alpha)))
    carried = [*x, *active, least_upper, *flow.variables]
    stepped = [*flow.after, *active, lowered, *flow.moved]
    start = Stage([*x, *active], [*x, *active, literal(_INFINITY), *flow.first])
    return SharedScan(
        *with_shared_angles(
            start, Stage(carried, stepped, along, repeats=backup.steps, fused=True), cyclic
        ),
        Stage(carried, outputs=[*last, lowest]),
        varying=[*cyclic, len(x), len(x) + 1] if cyclic else (),
    )


def path_scan(problem: Problem, backup: Backup) -> Scan:
    """Compile the map from a state to the states of its flow, from step 0 to the last."""
    x, (now, first, after) = problem.plant.x, rk4_step(problem.loop(backup))
    step = Stage(now, after, after[: len(x)], repeats=backup.steps, fused=True)
    return Scan(Stage(x, first, x), step)


def end_scan(problem: Problem, backup: Backup) -> Scan:
    """Compile the map from a state to the last state of its flow."""
    x, (now, first, after) = problem.plant.x, rk4_step(problem.loop(backup))
    step = Stage(now, after, repeats=backup.steps, fused=True)
    return Scan(Stage(x, first), step, Stage(now, outputs=x))
