"""Looks for states that leave `K`, through the set's boundary or through a state constraint.

The searches are generators, so that a caller who stops at the first leak does not pay for the rest.
"""

from collections.abc import Iterator

import numpy as np

from safecert.core.barrier.lp.region import row_sizes
from safecert.core.graph import Node
from safecert.steering.falsification.corners import leak_at_corner
from safecert.steering.falsification.inspection import Crossing, Inspection
from safecert.steering.search import Field
from safecert.steering.simplex.dual import solve_plain
from safecert.support.arrays import Array

_VALUES = 512  # One input must serve this many values of the uncertainty at each sampled state.


def boundary_crossings(inspection: Inspection, constrained: bool) -> Iterator[Crossing | None]:
    """Yield the worst point found on each barrier of the set, within the constraints or not.

    Each barrier is searched by itself, so that one in small units cannot hide another.
    """
    for barrier in inspection.set_barriers:
        where = inspection.holds_but_for(barrier, constrained)
        points = _on_boundary(inspection, barrier, constrained)
        yield inspection.worst_crossing(inspection.flux(barrier), points, where)


def further_boundary_crossings(inspection: Inspection) -> Iterator[Crossing | None]:
    """Yield what costlier searches of the boundary find, at its corners and far from the grid."""
    level = inspection.balanced_level
    points = _on_boundary(inspection, level, constrained=True)
    yield leak_at_corner(inspection, level, points)
    if inspection.space.lift and not inspection.backup.controller:
        yield _no_common_input(inspection, level, points[inspection.allowed(points)])
    if inspection.far:
        yield from boundary_crossings(inspection.far, constrained=True)


class ConstraintSearch:
    """The searches for a state of `K` that crosses one state constraint.

    Attributes:
        flux: the constraint's rate under the controller, or under the worst input if there is none.
        where: tests whether points on the constraint's boundary are inside the set.
    """

    def __init__(self, inspection: Inspection, constraint: Node) -> None:
        self._inspection, self.flux = inspection, inspection.constraint_flux(constraint)
        self.where = _inside_set(inspection, constraint)
        self._points = self._on_constraint(inspection)

    @property
    def meets_set(self) -> bool:
        """True if a point of the constraint's boundary was found inside the set."""
        return bool(self.where(self._points).any())

    def worst(self, worst_input: bool = False) -> Crossing | None:
        """Return the worst point found near the grid, under the worst input if so asked."""
        inspection = self._inspection
        flux = inspection.flux(self.flux.function, worst_input) if worst_input else self.flux
        return inspection.worst_crossing(flux, self._points, self.where)

    def further(self) -> Iterator[Crossing | None]:
        """Yield what costlier searches find, at corners and far from the grid."""
        inspection, points = self._inspection, self._points
        if inspection.backup.controller:
            yield leak_at_corner(inspection, self.flux.function, points[self.where(points)])
        if far := inspection.far:
            yield far.worst_crossing(self.flux, self._on_constraint(far), self.where)

    def _on_constraint(self, inspection: Inspection) -> Array:
        """Return points of the constraint's boundary, between `K` and the rest of the set."""
        value = self.flux.value
        deepest = inspection.least(value)[0]
        outer = np.vstack([deepest, inspection.samples])
        return inspection.edge_points(
            value, inspection.inner[: inspection.rays], outer[value(outer) < 0]
        )


def _on_boundary(inspection: Inspection, function: Node, constrained: bool) -> Array:
    """Return points where a function turns negative, on rays from the set or from `K`."""
    value, around = inspection.flux(function).value, inspection.area.around
    inner = inspection.inner if constrained and len(inspection.inner) else inspection.samples
    return inspection.edge_points(
        value, inner[: inspection.rays], around[value(around) < 0][-2048:]
    )


def _inside_set(inspection: Inspection, constraint: Node) -> Field:
    """Return a test of whether points on a constraint are in `K`, and off the set's boundary.

    Where the constraint is the set's boundary too, a leak is a matter for invariance.
    """
    others = inspection.holds_but_for(constraint)
    fluxes = [inspection.flux(barrier) for barrier in inspection.set_barriers]

    def inside(points: Array) -> Array:
        deep = [flux.value(points) > 100 * flux.near(points) for flux in fluxes]
        return np.asarray(others(points) & np.all(deep, axis=0))

    return inside


def _no_common_input(inspection: Inspection, level: Node, edge: Array) -> Crossing | None:
    """Return a boundary point at which no one input serves all values of the uncertainty."""
    assert inspection.space.lift
    region, count = inspection.barriers.region, inspection.space.lift.count
    points = np.repeat(edge[:, None], _VALUES, axis=1)
    # Half of the values are corners, where an entry that enters affinely is at its worst.
    points[..., -count:] = inspection.rng.uniform(-1, 1, (len(edge), _VALUES, count))
    points[:, ::2, -count:] = np.sign(points[:, ::2, -count:])
    rates = inspection.barriers.on_grid(inspection.problem.plant.lie_derivatives(level))
    rows = rates(np.vstack([edge[:0], *points])).reshape(len(edge), _VALUES, 1 + len(region.half))
    best = solve_plain(region, rows[..., 0], rows[..., 1:])
    sizes = row_sizes(region, np.abs(rows).max(axis=1))
    if not (leaks := best.margin < -1e-8 * sizes).any():
        return None
    worst = int(np.where(leaks, best.margin, np.inf).argmin())
    # The point carries the value that defeats the best input there.
    point = points[worst, (rows[worst] @ np.r_[1, best.witness[worst]]).argmin()]
    return Crossing(point, float(best.margin[worst]), True, unshared=True)
