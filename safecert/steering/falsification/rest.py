"""Tells how a backup's closed loop treats an offset from the chart's surface, once at rest."""

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.barrier.flows import end_scan
from safecert.core.graph import ONE, derivative, evaluate
from safecert.core.model.chart import Chart, surface_dimension
from safecert.core.premises.offsets import Offsets
from safecert.steering.falsification.area import within_grid
from safecert.steering.search import nearest_on_chart

_LEGS, _HORIZONS = 12, 16  # States fly in legs of this many horizons, and return to the surface.
_STRAYED = 0.1  # An offset that RK4 alone has made must not grow this large within one leg.
_AT_REST = 1e-7  # A leg moves a state at rest by less than this share of its range.
_NEUTRAL = 1e-5  # A mode neither grows nor decays if its rate is below this share of the fastest.


def offsets_at_rest(barriers: Barriers, index: int) -> Offsets:
    """Fly samples of a terminal set to rest, and judge the closed loop's eigenvalues there."""
    problem = barriers.problem.refined(4, clearance=False)
    backup, plant, grid = problem.backups[index], problem.plant, problem.grid
    if not (backup.controller and backup.steps):
        return Offsets.UNKNOWN
    points = within_grid(barriers, index).inside[:32]
    points = points[barriers.constraint(barriers.chart(points)) >= 0]
    if not len(points):
        return Offsets.UNKNOWN
    fly, size = end_scan(problem, backup), Chart(grid).size
    moving = [i for i, rate in enumerate(plant.dynamics) if not rate.constant]
    for _ in range(_LEGS):
        before = states = grid.states(points)
        for _ in range(_HORIZONS):
            states = fly(states)
        if not np.isfinite(states).all():
            return Offsets.GROW
        points, distance = nearest_on_chart(grid, states, 1e-3, starts=points)
        if distance.max() > _STRAYED:
            return Offsets.GROW
        if (np.abs(grid.states(points) - before) <= _AT_REST * size)[:, moving].all():
            break
    else:
        return Offsets.UNKNOWN
    field = plant.closed_loop(backup.controller)
    slopes = [d for i in moving for d in derivative([field[k] for k in moving], {plant.x[i]: ONE})]
    jacobians = evaluate(slopes, plant.x, grid.states(points))
    if not (moving and np.isfinite(jacobians).all()):
        return Offsets.UNKNOWN
    modes = np.linalg.eigvals(jacobians.reshape(len(points), len(moving), -1))
    neutral = _NEUTRAL * np.abs(modes).max(axis=1, keepdims=True)
    if (modes.real > neutral).any():
        return Offsets.GROW
    across = len(plant.x) - surface_dimension(grid)[0]
    calm = ((modes.real >= -neutral).sum(axis=1) <= across).all()
    return Offsets.CALM if calm else Offsets.UNKNOWN
