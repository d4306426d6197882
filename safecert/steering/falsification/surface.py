"""Looks for a flow of one backup that leaves the chart's surface.

Premises on the surface say nothing of such a flow. The field may stop being tangent far along an
axis. The chart may cover only part of the surface, and end where it is undefined or where an axis
runs to infinity. Or flows may end in a piece of the terminal set that the chart does not reach.

Finding no such flow proves nothing. The domain then stays `on_surface`, which marks what is proved
over it as assumed.
"""

import numpy as np
from numpy.typing import ArrayLike

from safecert.core.barrier.flows import end_scan
from safecert.core.graph import evaluate, parameter, variables
from safecert.core.graph.integration import runge_kutta
from safecert.core.model.box import Box
from safecert.steering.falsification.inspection import Inspection
from safecert.steering.falsification.space import SearchSpace
from safecert.steering.search import bisect, nearest_on_chart
from safecert.steering.search.clouds import pick
from safecert.support.arrays import Array

# One step moves a state by this share of its size, so RK4 keeps to a surface to within rounding.
_MOVE = 1e-3
_OFF = 1e-9  # One step that ends this far from the surface has left it.
_LANDS_OFF = 0.1  # A whole flow in the study's steps strays much further, so it is allowed this.
_OUTLIERS = 2  # This many points may seem to be off the surface, as at a pole of the chart.


def inspect(space: SearchSpace, index: int, near_set: ArrayLike = ()) -> Inspection:
    """Return samples of one backup's set in this space, or in all states if its flows leave it."""
    inspection = Inspection(space, index, near_set=near_set)
    if not (space.domain.on_surface and len(inspection.samples)):
        return inspection
    if not (_steps_off(inspection) or _lands_off(inspection)):
        return inspection
    states = inspection.barriers.chart(inspection.samples[:64])
    return Inspection(space.off_the_chart(), index, near_set=states)


def _steps_off(inspection: Inspection) -> bool:
    """Return whether one short step from some states of `K` ends off the surface."""
    problem, controller = inspection.problem, inspection.backup.controller
    plant, bounds, points = problem.plant, problem.input_set, _extremes(inspection)
    if not len(points):
        return False
    states = inspection.barriers.chart(points)
    # A state that the chart holds fixed has no size to set the step by.
    size = np.where(np.ptp(states, axis=0) > 0, np.abs(states) + inspection.spread, np.inf)
    extreme_inputs = [[parameter(u) for u in corner] for corner in (bounds.lower, bounds.upper)]
    for law in [controller] if controller else extreme_inputs:
        field, (step,) = plant.closed_loop(law), variables("the step", 1)
        # The field itself must change little, or a stiff plant's step would be too long.
        rates = evaluate(field, plant.x, states)
        speed = np.abs(rates / size).max(axis=1)
        steps = _MOVE / np.where(speed > 0, speed, 1)
        later = evaluate(field, plant.x, states + steps[:, None] * rates)
        change = np.abs((later - rates) / size).max(axis=1) * steps / _MOVE
        steps = steps / np.maximum(change / _MOVE, 1)
        after = evaluate(runge_kutta(field, plant.x, step), [*plant.x, step], np.c_[states, steps])
        moved = np.isfinite(after).all(axis=1)
        off = nearest_on_chart(problem.grid, after[moved], _OFF, starts=points[moved])[1]
        reach = 1 + np.abs(states / inspection.spread * np.isfinite(size))[moved].max(axis=1)
        if (off > _OFF * reach).sum() > _OUTLIERS:
            return True
    return False


def _extremes(inspection: Inspection) -> Array:
    """Return points of `K` near the grid, far along unbounded axes, and where the chart ends."""
    grid, near = inspection.problem.grid, inspection.samples[:256]

    def charted(points: Array) -> Array:
        return np.asarray(np.isfinite(grid.states(points)).all(axis=1))

    far = inspection.far.samples[:512] if inspection.far else near[:0]
    gaps = inspection.area.around[~charted(inspection.area.around)][:128]
    ends = bisect(charted, pick(near, len(gaps), inspection.rng), gaps)[0]
    points = np.vstack([near, far, ends])
    return np.asarray(points[inspection.holds(points)])


def _lands_off(inspection: Inspection) -> bool:
    """Return whether some recovering flows from the grid end off the surface."""
    barriers, grid = inspection.barriers, inspection.problem.grid
    if not inspection.backup.steps:
        return False
    states = barriers.chart(Box.of(grid).sample(1024, seed=0))
    counted = (barriers.flow(inspection.index, states)[0] >= 0) & (barriers.constraint(states) >= 0)
    finer = inspection.problem.refined(4, clearance=False)
    ends = end_scan(finer, finer.backups[inspection.index])(states[counted][:128])
    ends = ends[evaluate([inspection.backup.level], inspection.problem.plant.x, ends)[:, 0] >= 0]
    return bool((nearest_on_chart(grid, ends, _LANDS_OFF)[1] > _LANDS_OFF).sum() > _OUTLIERS)
