"""Test whether a new estimate agrees with the flow that the guard has committed to.

The study's assumptions imply that it does, so the test can only show that one of them is broken.
No guarantee rests on it. It errs towards agreement, since a false alarm would end a guarantee.
"""

from collections.abc import Sequence
from dataclasses import replace

from safecert.core.compiler.procedure import (
    Assign,
    Body,
    Call,
    Function,
    If,
    NamedScan,
    Switch,
    scalars,
    vector,
)
from safecert.core.compiler.scan import Stage
from safecert.core.flowpipe.lane import Slice
from safecert.core.flowpipe.system import System
from safecert.core.graph import (
    ONE,
    ZERO,
    Node,
    apply,
    if_less,
    maximum,
    minimum,
    or_else,
    parameter,
)
from safecert.core.graph.integration import if_finite
from safecert.core.guard.check import RecoveryCheck
from safecert.core.guard.plan import Plan, Start
from safecert.core.model.closed_loop import slacks
from safecert.core.model.periodicity import closing
from safecert.core.model.problem import Problem
from safecert.core.sets.affine import Ellipsotope, down, up
from safecert.core.sets.enclosure import Enclosure

_SIMULATION_ERROR = 1e-7  # An estimate may be off by this further share of each state's range.


def agreement(problem: Problem, check: RecoveryCheck, plan: Plan, now: Start, agrees: Node) -> Body:
    """Return the statements that set `agrees` to 1 or 0. The plan must hold a verified flow.

    The plan's flowpipe is computed again up to the present, and some state within the estimate's
    error must lie in the box about its reach set. If the flowpipe has arrived before now, some such
    state must be in the terminal set instead. Either way, one must keep the constraints. If the
    check's `work` runs out first, only that last condition is tested.
    """
    systems, report = [recovery.system for recovery in check.recoveries], check.report
    keeps, in_set = scalars("may keep constraints", "may be in set")
    allowed = vector("allowed offsets", len(now.estimate))
    near = [[Call(_near(system), now.estimate, [keeps, in_set, *allowed])] for system in systems]
    piece = vector("plan piece", len(systems[0].piece))
    job = replace(check.job(now.like(plan.origin), plan.input, plan.own, piece), duration=plan.age)

    sides = zip(_offsets(problem, now.estimate, report.centre), report.radii, allowed)
    in_box = if_less(
        maximum(abs(offset) - radius - more for offset, radius, more in sides), 0, 1, 0
    )
    without_box = if_less(report.slices[0], Slice.PROVED, 1, in_set)
    found = or_else(if_less(0, report.complete, in_box, without_box), 1)
    compare = Function(
        "compare with plan",
        "Compute the committed plan's flowpipe up to now, and see if the estimate agrees with it.",
        [Assign({agrees: ONE}), If(check.work, [*check.fly(job), Assign({agrees: found})])],
    )
    return [
        Assign({agrees: ZERO, check.backup: plan.backup}),
        Switch(plan.backup, near),
        If(keeps, check.for_each_piece(piece, [If(1 - agrees, [compare])])),
    ]


def _offsets(problem: Problem, x: Sequence[Node], centre: Sequence[Node]) -> list[Node]:
    """Return `x - centre`, the short way round for an angle along which the problem repeats."""
    grid, offsets = problem.grid, [v - c for v, c in zip(x, centre)]
    for axis, coordinate, closes in zip(grid.axes, grid.coordinates, closing(problem)):
        if closes and coordinate in grid.state:
            i, turn = grid.state.index(coordinate), parameter(axis.high - axis.low)
            offsets[i] -= turn * apply("floor", offsets[i] / turn + 0.5)
    return offsets


def _near(system: System) -> NamedScan:
    """Return the scan that tells what the true states of an estimate may do.

    Its outputs are whether one may keep the constraints, whether one may be in the terminal set,
    and how far one may be from the estimate in each state.
    """
    loop, domain = system.loop, Ellipsotope([], [])
    x = loop.plant.x
    errors = [*map(parameter, loop.timing.state_error)] or [ZERO] * len(x)
    box = Enclosure(domain, {v: domain.interval(down(v - e), up(v + e)) for v, e in zip(x, errors)})

    def may_hold(functions: list[Node]) -> Node:
        highs = (or_else(form.high, 0) for form in box(functions))
        return or_else(if_less(if_finite(x, minimum([ONE, *highs])), 0, 0, 1), 0)

    allowed = [error + _SIMULATION_ERROR * size for error, size in zip(errors, system.scale)]
    tests = may_hold(slacks(loop.state_conditions)), may_hold([loop.backup.level])
    comment = "Tell whether a true state may keep the constraints, and may be in the terminal set."
    return NamedScan("estimate", comment, tests=Stage(x, outputs=[*tests, *allowed]))
