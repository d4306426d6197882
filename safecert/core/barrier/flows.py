"""A backup's flow as compiled scans: its values, its rows with their rates, and its path."""

from collections.abc import Iterable, Sequence
from itertools import chain, repeat
from math import nan
from typing import Protocol

from safecert.core.barrier.angles import turned
from safecert.core.barrier.region import Region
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
from safecert.core.model.inputs import TOLERANCE
from safecert.core.model.problem import H, Problem
from safecert.support.arrays import Array

_INFINITY = float("inf")
_SPARE = 1e-12  # of a row's size, by which its floor and ceiling allow for rounding


class RowScan(Protocol):
    """From states to every row's columns."""

    def __call__(self, states: Array, /, out: Array | None = None) -> Array: ...


def _advance(problem: Problem, backup: Backup) -> list[Node]:
    plant = problem.plant
    if not (backup.steps and backup.controller):
        return list(plant.x)
    return runge_kutta(plant.closed_loop(backup.controller), plant.x, backup.horizon / backup.steps)


def _cleared(problem: Problem, after: Sequence[Node]) -> list[Node]:
    """Each constraint at the state `after`, less its clearance."""
    values = [
        constraint.value - parameter(constraint.clearance) for constraint in problem.constraints
    ]
    return substitute(values, dict(zip(problem.plant.x, after)))


def _excess(problem: Problem, backup: Backup) -> list[Node]:
    """By how much the controller passes `U`, if it has a flow and can pass it."""
    if backup.steps and backup.controller and not backup.saturated:
        return [problem.input_set.excess(backup.controller)]
    return []


def value_scan(problem: Problem, backup: Backup, own: Sequence[int] = ()) -> SharedScan:
    """State to: the least row, the least row along the path, the worst input excess, and `h_j(x)`.

    The least row is NaN or -inf if any row was NaN, or if the flow overflowed. States that differ
    only in the entries `own` share what they can.
    """
    x = problem.plant.x
    carried = path, excess, at_start = variables("the flow", 3)
    after = _advance(problem, backup)
    worst = maximum([excess, *_excess(problem, backup)])
    least = if_finite(x, path if backup.horizon_only else minimum([path, backup.level]))
    start = Stage(x, [*x, literal(_INFINITY), literal(-_INFINITY), backup.level])
    stepped = [*after, minimum([path, *_cleared(problem, after)]), worst]
    step = Stage([*x, *carried], stepped, repeats=backup.steps, fused=True)
    finish = Stage([*x, *carried], outputs=[least, path, worst, at_start])
    return SharedScan(*turned(start, step, own), finish, own=own)


class _Tangents:
    """A flow's step, with the directions `f` and `g` carried along: not the whole sensitivity.

    `along` holds the columns of each constraint's row after the step.
    """

    def __init__(self, problem: Problem, backup: Backup) -> None:
        x, after = problem.plant.x, _advance(problem, backup)
        tangents = [variables("the flow", len(x)) for _ in problem.plant.directions]
        self._directions = [dict(zip(x, tangent)) for tangent in tangents]
        self.variables = [entry for tangent in tangents for entry in tangent]
        self.first = [entry for field in problem.plant.directions for entry in field]
        self.moved = [entry for own in self._directions for entry in derivative(after, own)]
        self.after, self.ends = after, [if_finite(x, entry) for entry in backup.components]
        self.along = self.rows(_cleared(problem, after), [c.alpha for c in problem.constraints])

    def rows(self, values: Sequence[Node], alphas: Iterable[Node]) -> list[list[Node]]:
        rates = [derivative(values, direction) for direction in self._directions]
        return [
            [value, *substitute([alpha], {H: value}), *rate]
            for value, alpha, *rate in zip(values, alphas, *rates)
        ]


def row_scan(problem: Problem, backup: Backup, for_filter: bool = False) -> Scan:
    """State to every row's columns: step by step, each constraint; then the terminal set.

    `for_filter` serves one state at a time, and gives a flow that leaves `U` terminal rows of -inf.
    """
    x, flow = problem.plant.x, _Tangents(problem, backup)
    carried, ends = [*x, *flow.variables], flow.ends
    first, stepped = [*x, *flow.first], [*flow.after, *flow.moved]
    for excess in _excess(problem, backup) if for_filter else ():
        (worst,) = variables("the flow", 1)
        first, stepped = [*first, literal(-_INFINITY)], [*stepped, maximum([worst, excess])]
        carried = [*carried, worst]
        ends = [if_less(TOLERANCE, worst, -_INFINITY, end) for end in ends]
    return Scan(
        Stage(x, first),
        Stage(carried, stepped, [*chain(*flow.along)], repeats=backup.steps, fused=True),
        Stage(carried, outputs=[*chain(*flow.rows(ends, repeat(backup.alpha)))]),
        single=for_filter,
    )


def sieve_scan(
    problem: Problem, backup: Backup, region: Region, own: Sequence[int] = ()
) -> SharedScan:
    """From a state and the range of active values: the rows, then their lowest ceiling over `U`.

    Each row has its floor in place of its value: NaN if it is not active, and -inf if any of its
    columns is not finite.
    """
    x, flow = problem.plant.x, _Tangents(problem, backup)
    active = low, high = variables("the range", 2)
    (ceiling,) = variables("the flow", 1)
    middle, half = ([*map(parameter, part)] for part in (region.middle, region.half))
    chosen = problem.barrier.active != "sets" or backup.choose < len(backup.components)

    def bounded(rows: list[list[Node]]) -> tuple[list[Node], Node]:
        columns, ceilings = [], [ceiling]
        for value, alpha, drift, *gains in rows:
            centre, reach = alpha + drift, abs(alpha + drift) * _SPARE
            for gain, u, radius in zip(gains, middle, half):
                centre += gain * u if u.value else ZERO
                reach += abs(gain) * (radius + (radius + abs(u)) * _SPARE)
            ends = [or_else(centre - reach, -_INFINITY), centre + reach]
            if chosen:
                ends = [if_less(value, low, nan, if_less(high, value, nan, end)) for end in ends]
            columns += [ends[0], alpha, drift, *gains]
            ceilings.append(or_else(ends[1], _INFINITY))
        return columns, minimum(ceilings)

    along, lowered = bounded(flow.along)
    last, lowest = bounded(flow.rows(flow.ends, repeat(backup.alpha)))
    carried = [*x, *active, ceiling, *flow.variables]
    stepped = [*flow.after, *active, lowered, *flow.moved]
    start = Stage([*x, *active], [*x, *active, literal(_INFINITY), *flow.first])
    return SharedScan(
        *turned(start, Stage(carried, stepped, along, repeats=backup.steps, fused=True), own),
        Stage(carried, outputs=[*last, lowest]),
        own=[*own, len(x), len(x) + 1] if own else (),
    )


def path_scan(problem: Problem, backup: Backup) -> Scan:
    """State to the states of its flow, from step 0 to the last."""
    x, after = problem.plant.x, _advance(problem, backup)
    return Scan(Stage(x, outputs=x), Stage(x, after, after, repeats=backup.steps, fused=True))


def end_scan(problem: Problem, backup: Backup) -> Scan:
    """State to the last state of its flow."""
    x, after = problem.plant.x, _advance(problem, backup)
    return Scan(Stage(x, after, repeats=backup.steps, fused=True), Stage(x, outputs=x))
