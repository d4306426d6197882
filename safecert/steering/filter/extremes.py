"""The input that the guard tries for a terminal set that has no controller."""

from collections.abc import Sequence
from itertools import batched, product
from math import inf

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.barrier.lp.region import Region, admit
from safecert.core.compiler.procedure import (
    Assign,
    Body,
    Buffer,
    Call,
    Function,
    If,
    NamedScan,
    assign,
    for_each,
    scalars,
)
from safecert.core.compiler.scan import Stage
from safecert.core.graph import (
    Node,
    if_less,
    literal,
    minimum,
    or_else,
    parameter,
    substitute,
    variables,
)
from safecert.core.graph.integration import runge_kutta
from safecert.core.model.backup import Backup
from safecert.core.model.problem import Problem
from safecert.support.arrays import Array

_MOST_CORNERS = 6  # All corners of `U` are tried for up to so many inputs.
_STEPS = 16  # A period is flown in so many steps.


def deepest_inputs(
    barriers: Barriers, state: Sequence[Node], proposal: Sequence[Node], inputs: Sequence[Node]
) -> Body:
    """Return statements that set the `inputs` for each such set, one after the other.

    Of the proposal and the extreme inputs of `U`, each gets the one that ends a period deepest in
    the set, and keeps the constraints if any does.
    """
    problem, extremes = (
        barriers.problem,
        Buffer.constant("extreme inputs", _extremes(barriers.region)),
    )
    flown = depth, keeps = scalars("depth", "keeps constraints")
    best = best_depth, best_keeps = scalars("best depth", "best keeps")

    def deepest(backup: Backup, chosen: Sequence[Node]) -> Function:
        scan = _period(problem, backup)
        better = if_less(0, abs(keeps - best_keeps), keeps - best_keeps, depth - best_depth)

        def tried(u: Sequence[Node]) -> Body:
            take = assign([*best, *chosen], [*flown, *u])
            return [Call(scan, [*state, *u], flown), If(better, [take])]

        body = [
            Assign({best_keeps: literal(-1)}),
            *tried(proposal),
            *for_each(extremes.rows, lambda i: tried(extremes.row(i))),
        ]
        return Function("find deepest input", "Choose an input for a set with no controller.", body)

    bare = (backup for backup in problem.backups if not backup.controller)
    return list(map(deepest, bare, batched(inputs, len(proposal), strict=True)))


def _period(problem: Problem, backup: Backup) -> NamedScan:
    """Return the scan for the set's function after a period, and 1 if the constraints held."""
    x, u, (least,) = problem.plant.x, problem.plant.u, variables("the period", 1)
    after = runge_kutta(problem.plant.dynamics, x, parameter((problem.period or 0) / _STEPS))
    lower = minimum([least, *substitute(problem.psi, dict(zip(x, after)))])
    results = [or_else(backup.level, -inf), or_else(if_less(least, 0, 0, 1), 0)]
    return NamedScan(
        "held input",
        "A part of the flight of the plant over one period.",
        start=Stage([*x, *u], [*x, *u, minimum(problem.psi)]),
        step=Stage([*x, *u, least], [*after, *u, lower], repeats=_STEPS),
        end=Stage([*x, *u, least], outputs=results),
    )


def _extremes(region: Region) -> Array:
    count = len(region.half)
    signs = np.vstack([np.eye(count), -np.eye(count)])
    if 1 < count <= _MOST_CORNERS:
        signs = np.vstack([signs, list(product((-1, 1), repeat=count))])
    inputs = region.middle + region.half * signs
    for u in inputs:
        admit(u, region)
    return np.asarray(inputs)
