"""Corners of an explicit set with no controller, where one input must serve every side.

A corner is any place on the boundary where the set's function has a kink: between its
components, or within one that is written with `abs`, `min`, `max` or `where`.
"""

import numpy as np

from safecert.auditing.inspection import Crossing, Inspection
from safecert.graph import evaluate, switches
from safecert.kernels.lp.margins import solve_plain
from safecert.search import project
from safecert.support.arrays import Array

_SIDES = 24
_NEAR = 1e-5  # how far from a corner its sides are sampled, in the set's own size


def worst_corner(site: Inspection, edge: Array) -> Crossing | None:
    """A corner that no input can hold, if one is found. `edge` holds points of the boundary."""
    kinks = switches([site.backup.level])
    values = site.barriers.on_grid([site.backup.level, *kinks])
    size = np.nanmedian(np.abs(values(site.samples)), axis=0) + 1e-300
    order = 1 + np.argsort(np.abs(values(edge) / size)[:, 1:], axis=1)
    most = min(len(kinks), len(site.problem.plant.inputs), int((site.scale > 0).sum()) - 1)
    for count in range(1, most + 1):
        # The kinks first, so that the last step runs along them.
        wanted = np.c_[order[:, :count], np.zeros(len(edge), dtype=int)]

        def equations(points: Array, wanted: Array = wanted) -> Array:
            table = values(points).reshape(-1, len(edge), 1 + len(kinks))
            return np.take_along_axis(table, wanted[None], axis=2)

        points, distance = project(equations, edge, site.scale, 12)
        points = points[(distance < _NEAR / 10) & site.box.holds(points) & site.allowed(points)]
        if len(points) and (crossing := _leak(site, points)):
            return crossing
    return None


def _leak(site: Inspection, points: Array) -> Crossing | None:
    plant, level, region = site.problem.plant, site.backup.level, site.barriers.region
    nudges = _NEAR * site.scale * site.rng.normal(size=(_SIDES, points.shape[1]))
    around = (points[:, None] + nudges).reshape(-1, points.shape[1])
    rows = site.barriers.on_grid(plant.lie_derivatives(level))(around).reshape(
        len(points), _SIDES, -1
    )
    together = solve_plain(region, rows[..., 0], rows[..., 1:]).margin
    reach = np.abs(rows[..., 0]) + np.abs(rows[..., 1:]) @ (np.abs(region.middle) + region.half)
    reach = reach.max(axis=1)
    # Where a corner points inward, it is enough to follow one side. So try each side's best input.
    alone = solve_plain(
        region, rows[..., :1].reshape(-1, 1), rows[..., 1:].reshape(len(around), 1, -1)
    )
    states = np.repeat(site.barriers.chart(points), _SIDES, axis=0)
    velocity = evaluate(plant.dynamics, plant.x + plant.u, np.c_[states, alone.witness])
    depth = float(np.median(site.level(site.samples)))
    time = np.repeat(30 * _NEAR * depth / reach, _SIDES)
    before, after = (
        evaluate([level], plant.x, x)[:, 0] for x in (states, states + time[:, None] * velocity)
    )
    one_side = ((after - before) / time).reshape(len(points), _SIDES).max(axis=1)
    leaks = (together < -5 * _NEAR * reach) & ~(one_side >= -100 * _NEAR * reach)
    if not leaks.any():
        return None
    worst = int(np.argmin(np.where(leaks, together, np.inf)))
    return Crossing(points[worst], float(together[worst]), True)
