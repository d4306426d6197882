"""A typical range for each state, which is the unit of a flowpipe's errors."""

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.barrier.flows import rk4_step
from safecert.core.compiler.scan import Scan, Stage
from safecert.core.graph import maximum, variables
from safecert.core.model.box import Box
from safecert.core.model.closed_loop import ClosedLoop
from safecert.support.arrays import Array


def typical_states(barriers: Barriers, count: int = 256) -> Array:
    """Return the states at seeded points of the grid's box, where those are defined."""
    states = barriers.chart(Box.of(barriers.problem.grid).sample(count, seed=0))
    return np.asarray(states[np.isfinite(states).all(axis=1)])


def state_scale(barriers: Barriers, index: int) -> Array:
    """Return each state's range on the grid.

    Where that is 0, it is how far this backup's flows usually move the state, or else its size.
    """
    backup = barriers.problem.backups[index]
    states = typical_states(barriers)
    scale = np.ptp(states, axis=0) if len(states) else np.zeros(states.shape[1])
    if not scale.all():
        moves = states[:0]
        if backup.steps:
            counted = barriers.nominal.flow(index, states)[0] >= 0
            moves = _travel(barriers.problem.loop(backup), states[counted | ~counted.any()])
        for i in np.flatnonzero(scale == 0):
            moved = moves[(moves[:, i] > 0) & (moves[:, i] < np.inf), i]
            scale[i] = np.median(moved) if len(moved) else np.abs(states[:, i]).max(initial=0)
    return np.where(scale > 0, scale, 1.0)


def _travel(loop: ClosedLoop, states: Array) -> Array:
    """Return the furthest that each entry gets from its start, or 0 if only rounding moves it.

    Rounding is what moves a state on a plane of symmetry. Such a move is known by this: it changes
    altogether when the start changes a little.
    """
    x, (now, begun, after) = loop.plant.x, rk4_step(loop)
    first, far = (variables("the flow", len(x)) for _ in range(2))
    further = [maximum([old, abs(new - start)]) for old, new, start in zip(far, after, first)]
    carried = [*now, *first, *far]
    travel = Scan(
        Stage(x, [*begun, *x, *(v - v for v in x)]),
        Stage(carried, [*after, *first, *further], repeats=loop.backup.steps, fused=True),
        Stage(carried, outputs=far),
    )
    shifts = np.random.default_rng(0).normal(1, 1e-9, states.shape)
    moves, shifted = travel(states), travel(states * shifts)
    with np.errstate(invalid="ignore"):
        repeats = (np.abs(shifted - moves) < 0.01 * moves).sum(axis=0)
    return np.where(2 * repeats > (moves > 0).sum(axis=0), moves, 0)
