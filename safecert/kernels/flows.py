"""A backup's flow as compiled scans: its values, its rows with their rates, and its path."""

from collections.abc import Sequence
from typing import Protocol

from safecert.graph import (
    Node,
    derivative,
    if_less,
    literal,
    maximum,
    minimum,
    parameter,
    substitute,
    variables,
)
from safecert.graph.reciprocals import share_reciprocals
from safecert.kernels.compiler.scan import Scan, Stage
from safecert.study import Backup, Problem
from safecert.study.inputs import TOLERANCE
from safecert.study.model import H
from safecert.support.arrays import Array

_INFINITY = float("inf")


class RowScan(Protocol):
    """From states to every row's columns."""

    def __call__(self, states: Array, /, out: Array | None = None) -> Array: ...


def runge_kutta(field: Sequence[Node], x: Sequence[Node], step: Node | float) -> list[Node]:
    """One classical fourth-order step of `x' = field(x)`."""
    whole = step if isinstance(step, Node) else parameter(step)
    half, sixth = whole * 0.5, whole / 6
    k1 = share_reciprocals(field)

    def slope(fraction: Node, direction: Sequence[Node]) -> list[Node]:
        return substitute(k1, {v: v + fraction * d for v, d in zip(x, direction)})

    k2 = slope(half, k1)
    k3 = slope(half, k2)
    k4 = slope(whole, k3)
    return [v + sixth * (a + 2 * b + 2 * c + d) for v, a, b, c, d in zip(x, k1, k2, k3, k4)]


def if_finite(x: Sequence[Node], value: Node) -> Node:
    """`value`, or -inf or NaN if the state has overflowed.

    An infinite or NaN state stays so under `x + step`, so one test at a flow's end sees it.
    """
    return if_less(maximum(map(abs, x)), _INFINITY, value, -_INFINITY)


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


def value_scan(problem: Problem, backup: Backup) -> Scan:
    """State to: the least row, the least row along the path, the worst input excess, and `h_j(x)`.

    The least row is NaN or -inf if any row was NaN, or if the flow overflowed.
    """
    x = problem.plant.x
    carried = path, excess, at_start = variables("the flow", 3)
    after = _advance(problem, backup)
    worst = maximum([excess, *_excess(problem, backup)])
    least = if_finite(x, path if backup.horizon_only else minimum([path, backup.level]))
    return Scan(
        Stage(x, [*x, literal(_INFINITY), literal(-_INFINITY), backup.level]),
        Stage(
            [*x, *carried],
            [*after, minimum([path, *_cleared(problem, after)]), worst],
            repeats=backup.steps,
            fused=True,
        ),
        Stage([*x, *carried], outputs=[least, path, worst, at_start]),
    )


def row_scan(problem: Problem, backup: Backup, for_filter: bool = False) -> Scan:
    """State to every row's columns: step by step, each constraint; then the terminal set.

    Only the directions `f` and `g` are carried along the flow, not the whole sensitivity.
    `for_filter` serves one state at a time, and gives a flow that leaves `U` terminal rows of -inf.
    """
    x = problem.plant.x
    tangents = [variables("the flow", len(x)) for _ in problem.plant.directions]
    directions = [dict(zip(x, tangent)) for tangent in tangents]
    carried = [*x, *(entry for tangent in tangents for entry in tangent)]

    def columns(values: Sequence[Node], alphas: Sequence[Node]) -> list[Node]:
        rates = [derivative(values, direction) for direction in directions]
        return [
            column
            for value, alpha, *rate in zip(values, alphas, *rates)
            for column in (value, *substitute([alpha], {H: value}), *rate)
        ]

    after = _advance(problem, backup)
    moved = [entry for direction in directions for entry in derivative(after, direction)]
    along = columns(_cleared(problem, after), [c.alpha for c in problem.constraints])
    ends = [if_finite(x, component) for component in backup.components]
    first = [*x, *(entry for field in problem.plant.directions for entry in field)]
    stepped = [*after, *moved]
    for excess in _excess(problem, backup) if for_filter else ():
        (worst,) = variables("the flow", 1)
        first, stepped = [*first, literal(-_INFINITY)], [*stepped, maximum([worst, excess])]
        carried = [*carried, worst]
        ends = [if_less(TOLERANCE, worst, -_INFINITY, end) for end in ends]
    return Scan(
        Stage(x, first),
        Stage(carried, stepped, along, repeats=backup.steps, fused=True),
        Stage(carried, outputs=columns(ends, [backup.alpha] * len(ends))),
        single=for_filter,
    )


def path_scan(problem: Problem, backup: Backup) -> Scan:
    """State to the states of its flow, from step 0 to the last."""
    x, after = problem.plant.x, _advance(problem, backup)
    return Scan(Stage(x, outputs=x), Stage(x, after, after, repeats=backup.steps, fused=True))


def end_scan(problem: Problem, backup: Backup) -> Scan:
    """State to the last state of its flow."""
    x, after = problem.plant.x, _advance(problem, backup)
    return Scan(Stage(x, after, repeats=backup.steps, fused=True), Stage(x, outputs=x))
