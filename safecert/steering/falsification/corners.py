"""Looks for leaks at corners, where a surface has a kink or meets a switch of the closed loop.

Samples never hit a corner. Under a controller, states may slide along a switch and out through one.
With no controller, one input must serve every side of it.
"""

from collections.abc import Iterator

import numpy as np

from safecert.core.barrier.lp.region import row_sizes
from safecert.core.graph import Node, evaluate, gradient, switches
from safecert.steering.falsification.escapes import escape
from safecert.steering.falsification.inspection import Crossing, Inspection
from safecert.steering.search import project
from safecert.steering.search.clouds import pick
from safecert.steering.simplex.dual import solve_plain
from safecert.support.arrays import Array

_SIDES = 24  # This many points about a corner stand for its sides.
_NEAR = 1e-5  # They lie at this share of the set's size from it.


def leak_at_corner(inspection: Inspection, function: Node, edge: Array) -> Crossing | None:
    """Return a corner of `function = 0` that states leave by, given points of that `edge`."""
    controlled = bool(inspection.backup.controller)
    if not len(edge) or (controlled and not inspection.switches):
        return None  # A continuous field that leaks at a corner leaks beside it too.
    for points in _corners(inspection, function, edge):
        if controlled:
            inward = pick(inspection.inner, len(points), inspection.rng) - points
            crossing = escape(inspection, inspection.flux(function), points + _NEAR / 10 * inward)
        else:
            crossing = _uncontrollable(inspection, function, points)
        if crossing:
            return crossing
    return None


def _corners(inspection: Inspection, function: Node, edge: Array) -> Iterator[Array]:
    """Yield points of the surface that lie on one switch, then on two, and so on."""
    controlled = bool(inspection.backup.controller)
    if not (kinks := switches([function, *inspection.field] if controlled else [function])):
        return
    seen = np.nan_to_num(inspection.barriers.on_grid(kinks)(inspection.samples), posinf=0, neginf=0)
    seen /= np.linalg.norm(seen, axis=0) + 1e-300
    # Two operations may switch at the same place, as abs(x) and sign(x) do.
    repeated = np.triu(np.abs(seen.T @ seen) > 1 - 1e-12, 1).any(axis=0)
    kinks = [kink for kink, again in zip(kinks, repeated) if not again]
    values = inspection.barriers.on_grid([function, *kinks])
    size = np.nanmedian(np.abs(values(inspection.samples)), axis=0) + 1e-300
    order = 1 + np.argsort(np.abs(values(edge) / size)[:, 1:], axis=1)
    most = min(
        len(kinks), len(inspection.problem.plant.inputs) + 1, int((inspection.scale > 0).sum()) - 1
    )
    for count in range(1, most + 1):
        # The kinks come first, so that the last step runs along them.
        wanted = np.c_[order[:, :count], np.zeros(len(edge), dtype=int)]

        def equations(points: Array, wanted: Array = wanted) -> Array:
            table = values(points).reshape(-1, len(edge), 1 + len(kinks))
            return np.take_along_axis(table, wanted[None], axis=2)

        points, distance = project(equations, edge, inspection.scale + 1e-300, 14)
        points = points[(distance < 1e-9) & inspection.box.holds(points)]
        if len(points := points if controlled else points[inspection.allowed(points)]):
            yield points


def _uncontrollable(inspection: Inspection, level: Node, points: Array) -> Crossing | None:
    """Return the worst of these corners at which no input keeps the state in, if there is one."""
    plant, region = inspection.problem.plant, inspection.barriers.region
    nudges = _NEAR * inspection.scale * inspection.rng.normal(size=(_SIDES, points.shape[1]))
    around = (points[:, None] + nudges).reshape(-1, points.shape[1])
    rates = inspection.barriers.on_grid(plant.lie_derivatives(level))(around)
    rates = rates.reshape(len(points), _SIDES, -1)
    reach = row_sizes(region, rates) + 1e-300
    rows = rates / reach[..., None]
    together = solve_plain(region, rows[..., 0], rows[..., 1:]).margin
    # Where a corner points inward, it is enough to follow one side. So try each side's best input.
    rows = rows.reshape(len(around), 1, -1)
    alone = solve_plain(region, rows[..., 0], rows[..., 1:])
    states = np.repeat(inspection.barriers.chart(points), _SIDES, axis=0)
    velocity = evaluate(plant.dynamics, plant.x + plant.u, np.c_[states, alone.witness])
    slopes = np.abs(inspection.barriers.on_grid(gradient(level, plant.x))(around))
    time = 30 * _NEAR * (slopes @ inspection.spread) / reach.ravel()
    before, after = (
        evaluate([level], plant.x, x)[:, 0] for x in (states, states + time[:, None] * velocity)
    )
    one_side = ((after - before) / time).reshape(reach.shape) / reach
    leaks = (together < -5 * _NEAR) & ~(one_side.max(axis=1) >= -100 * _NEAR)
    if not leaks.any():
        return None
    worst = int(np.argmin(np.where(leaks, together, np.inf)))
    rate = solve_plain(region, rates[worst, None, :, 0], rates[worst, None, :, 1:]).margin[0]
    return Crossing(points[worst], float(rate), True)
