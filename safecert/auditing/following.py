"""Follow flows on through an unbounded terminal set, far past their horizon."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from safecert.auditing.drift import FLOWN, short_of_trouble
from safecert.auditing.inspection import Inspection
from safecert.graph import evaluate, gradient
from safecert.kernels.barriers import Barriers
from safecert.kernels.flows import end_scan
from safecert.search import Box
from safecert.study import Backup
from safecert.support.arrays import Array
from safecert.support.results import Check

_STARTS = 128
_PIECE = 8  # horizons
_FAULTS = {
    "containment": "breaks a constraint",
    "invariance": "leaves the set",
    "input_bounds": "leaves U",
}
_ADVICE = "Bound the set along the axis that drifts, or make the controller stop the drift."


def late_faults(site: Inspection) -> Iterator[Check]:
    """Faults that flows which count run into, soon or after a steady drift."""
    if not (site.backup.controller and site.area.cut.any()):
        return
    problem, barriers = site.problem, site.barriers
    backup = site.backup if site.backup.steps else _with_horizon(site)
    points = np.vstack([Box.of(problem.grid).sample(1024, seed=3), site.samples[:_STARTS]])
    least, _, _, admissible = barriers.flow(site.index, barriers.chart(points))
    points = site.rng.permutation(points[(least >= 0) & admissible & site.allowed(points)])
    if not len(points := points[:_STARTS]):
        return
    states = barriers.chart(points)
    drifting, ahead = short_of_trouble(problem, backup, states)
    points, states = np.vstack([points, points[drifting]]), np.vstack([states, ahead])
    # A drift that is carried forward may leave a chart's surface, where the model means nothing.
    on_surface = len(problem.grid.axes) < len(problem.plant.x)
    depths = _depths(site, backup, states, refinement=1)
    for k, ((name, what), depth) in enumerate(zip(_FAULTS.items(), depths)):
        suspects = np.flatnonzero(depth > 0)[:16]
        # An error of the integrator shrinks with its step.
        finer = _depths(site, backup, states[suspects], refinement=4)[k] if len(suspects) else 0
        if len(faulty := suspects[finer > depth[suspects] / 2]):
            message = f"a flow reaches the set, drifts on beyond the grid, and later {what}"
            doubtful = on_surface and faulty[0] >= len(states) - len(ahead)
            point = points[faulty[0]]
            yield site.check(name, "warn" if doubtful else "fail", message, _ADVICE, point)


def _depths(site: Inspection, backup: Backup, states: Array, refinement: int) -> Array:
    """How far each flow goes into each of the faults. It is not positive where there is none."""
    longer = replace(backup, horizon=backup.horizon * _PIECE, steps=backup.steps * _PIECE)
    problem = replace(site.problem, backups=(longer,)).refined(refinement, clearance=False)
    barriers, advance = Barriers(problem), end_scan(problem, problem.backups[0])
    depths = np.zeros((len(_FAULTS), len(states)))
    # Piece by piece, so that an overflow cannot hide a fault that came before it.
    for _ in range(FLOWN // _PIECE):
        (least, path, _, admissible), states = barriers.flow(0, states), advance(states)
        # An overflow in a set without end is no fault. A NaN at an ordinary state is one.
        counts = (least > -np.inf) | (np.abs(states) < 1e50).all(axis=1)
        least, path = np.maximum(least, -1e300), np.maximum(path, -1e300)
        piece = np.array([-path, np.minimum(path, 0) - least, ~admissible])
        depths = np.maximum(depths, np.where(counts, piece, 0))
    broken, left, unflyable = depths
    broken = broken - site.rounding(site.constraint)
    return np.array([broken, np.where(broken > 0, 0, left - site.rounding(site.level)), unflyable])


def _with_horizon(site: Inspection) -> Backup:
    """An explicit set has no time scale of its own, so take that of its fastest motion."""
    plant, states = site.problem.plant, site.barriers.chart(site.samples[:_STARTS])
    field = plant.closed_loop(site.backup.controller or ())
    slopes = [slope for rate in field for slope in gradient(rate, plant.x)]
    jacobians = np.nan_to_num(evaluate(slopes, plant.x, states), posinf=0, neginf=0)
    modes = np.linalg.eigvals(jacobians.reshape(-1, len(field), len(field)))
    crossings = np.abs(evaluate(field, plant.x, states)) / np.ptp(states, axis=0)
    fastest = max(np.abs(modes).max(), np.nan_to_num(crossings, posinf=0).max())
    return replace(site.backup, horizon=5 / (float(fastest) or 1), steps=20)
