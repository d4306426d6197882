"""Premises on a chart's surface say nothing of a flow that leaves the chart. This looks for one.

The field may stop being tangent far along an axis. The chart may cover only part of the surface,
and end where it is undefined or where an axis runs to infinity. Or flows may end in a piece of the
terminal set that it does not reach.
"""

import numpy as np
from numpy.typing import ArrayLike

from safecert.core.barrier.flows import end_scan
from safecert.core.graph import evaluate, parameter, variables
from safecert.core.graph.integration import runge_kutta
from safecert.core.model.box import Box
from safecert.core.premises.space import Space
from safecert.steering.falsification.inspection import Inspection
from safecert.steering.search import bisect, nearest_on_chart
from safecert.steering.search.clouds import pick
from safecert.support.arrays import Array

_MOVE = 1e-3  # of a state's size, in one step. RK4 then keeps to a surface to within rounding
_OFF = 1e-9
_FLUKES = 2  # points that may be lost, as at a pole of the chart
_LANDS_OFF = 0.1  # a whole flow in the study's own steps strays much further from it


def inspect(space: Space, index: int, hints: ArrayLike = ()) -> Inspection:
    """Of one backup: in this space, or in all states if its flows can leave the chart."""
    site = Inspection(space, index, hints=hints)
    if not (space.grid.has_chart and len(site.samples) and (_steps_off(site) or _lands_off(site))):
        return site
    return Inspection(space.off_the_chart(), index, hints=site.barriers.chart(site.samples[:64]))


def _steps_off(site: Inspection) -> bool:
    plant, bounds, points = site.problem.plant, site.problem.input_set, _extremes(site)
    if not len(points):
        return False
    states = site.barriers.chart(points)
    # A state that the chart holds fixed has no size to set the step by.
    size = np.where(np.ptp(states, axis=0) > 0, np.abs(states) + site.spread, np.inf)
    controllers = [[parameter(u) for u in corner] for corner in (bounds.lower, bounds.upper)]
    for controller in [site.backup.controller] if site.backup.controller else controllers:
        field, (step,) = plant.closed_loop(controller), variables("the step", 1)
        # The field itself must change little, or a stiff plant's step would be too long.
        rates = evaluate(field, plant.x, states)
        speed = np.abs(rates / size).max(axis=1)
        steps = _MOVE / np.where(speed > 0, speed, 1)
        later = evaluate(field, plant.x, states + steps[:, None] * rates)
        change = np.abs((later - rates) / size).max(axis=1) * steps / _MOVE
        steps = steps / np.maximum(change / _MOVE, 1)
        after = evaluate(runge_kutta(field, plant.x, step), [*plant.x, step], np.c_[states, steps])
        moved = np.isfinite(after).all(axis=1)
        off = nearest_on_chart(site.problem.grid, after[moved], _OFF, starts=points[moved])[1]
        reach = 1 + np.abs(states / site.spread * np.isfinite(size))[moved].max(axis=1)
        if (off > _OFF * reach).sum() > _FLUKES:
            return True
    return False


def _extremes(site: Inspection) -> Array:
    """Points of `K`: near the grid, far along open axes, and where the chart ends."""
    grid, near = site.problem.grid, site.samples[:256]

    def charted(points: Array) -> Array:
        return np.asarray(np.isfinite(grid.states(points)).all(axis=1))

    far = site.far.samples[:512] if site.far else near[:0]
    gaps = site.area.around[~charted(site.area.around)][:128]
    ends = bisect(charted, pick(near, len(gaps), site.rng), gaps)[0]
    points = np.vstack([near, far, ends])
    return np.asarray(points[site.holds(points)])


def _lands_off(site: Inspection) -> bool:
    barriers, grid = site.barriers, site.problem.grid
    if not site.backup.steps:
        return False
    states = barriers.chart(Box.of(grid).sample(1024, seed=0))
    counted = (barriers.flow(site.index, states)[0] >= 0) & (barriers.constraint(states) >= 0)
    finer = site.problem.refined(4, clearance=False)
    ends = end_scan(finer, finer.backups[site.index])(states[counted][:128])
    ends = ends[evaluate([site.backup.level], site.problem.plant.x, ends)[:, 0] >= 0]
    return bool((nearest_on_chart(grid, ends, _LANDS_OFF)[1] > _LANDS_OFF).sum() > _FLUKES)
