"""Samples of one backup's terminal set, and the searches on them that every check shares.

`K` is the part of the set that lies within the state constraints.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from safecert.core.graph import Node, kth_largest, minimum, parameter
from safecert.core.model.box import Box
from safecert.core.model.inputs import TOLERANCE
from safecert.steering.falsification.area import Area, explore
from safecert.steering.falsification.probe import Flux, Probe
from safecert.steering.falsification.space import SearchSpace
from safecert.steering.search import Field, bisect, descend, differences, find_set, project
from safecert.support.arrays import Array
from safecert.support.locks import once

_FURTHEST = 1e6  # Samples go this many box widths along an axis on which the set is unbounded.
_CLIMBS = 24  # Each of these steps of Newton's method halves the distance to a small ellipsoid.


@dataclass(frozen=True)
class Crossing:
    """The worst point found on a surface that states should not cross.

    Attributes:
        rate: the rate there of the function that is zero on the surface, or NaN if it has none.
        leaks: whether the point is a counterexample, or has no rate.
        unshared: whether the rate is under the one input that best serves all values of the
            uncertainty, though each value may have an input of its own that would do.
    """

    point: Array
    rate: float
    leaks: bool
    unshared: bool = False


def first_leak(crossings: Iterable[Crossing | None]) -> Crossing | None:
    return next((crossing for crossing in crossings if crossing and crossing.leaks), None)


class Inspection(Probe):
    """One backup's functions, with seeded samples of its terminal set.

    With no `area` it searches for one, starting from the points `near_set` among others.

    Attributes:
        rng: the generator of every search on this set. Results depend on the order of the searches.
        samples: points spread over the terminal set. There are none if it seems empty.
        box: the box that searches keep to.
        scale: the set's size along each coordinate.
        rays: how many samples a search of the boundary starts from.
    """

    def __init__(
        self, space: SearchSpace, index: int, area: Area | None = None, near_set: ArrayLike = ()
    ) -> None:
        super().__init__(space, index)
        self.rng, self.rays = np.random.default_rng(0), 512
        self.area = area or explore(space, index, self.level, near_set, self.rng)
        self.box, self.samples = self.area.box, self.area.inside
        if len(self.samples):
            self.typical = self.samples
        self.scale = np.maximum(self.typical.std(axis=0), 1e-9 * self.box.width)

    def allowed(self, points: Array) -> Array:
        """Return whether each point keeps the state constraints."""
        return np.asarray(self.constraint(points) >= 0)

    def holds(self, points: Array) -> Array:
        """Return whether each point is in `K`."""
        return np.asarray((self.level(points) >= 0) & self.allowed(points))

    def holds_but_for(self, function: Node, constrained: bool = True) -> Field:
        """Return a test like `holds` that ignores one barrier or state constraint.

        It is for points where that function is zero, so that its sign is a matter of rounding.
        Unless `constrained`, it ignores all the state constraints too.
        """
        functions = [*self.set_barriers, *(self.problem.psi if constrained else ())]
        others = self.where_charted(minimum(f for f in functions if f is not function), -np.inf)
        return lambda points: others(points) >= 0

    @once
    def balanced_level(self) -> Node:
        """The set's function, with every component scaled to the size of the first."""
        first, *others = components = self.backup.components
        sizes = np.nanmedian(np.abs(self.barriers.on_grid(components)(self.samples)), axis=0)
        factors = np.where((sizes > 0) & (sizes[0] > 0), sizes[0] / sizes, 1)[1:]
        scaled = [other * parameter(factor) for other, factor in zip(others, factors)]
        return kth_largest([first, *scaled], self.backup.choose)

    @once
    def inner(self) -> Array:
        """Points spread over `K`. There are none if it seems empty."""
        if (allowed := self.allowed(self.samples)).mean() > 0.5:
            return np.asarray(self.samples[allowed])

        def slack(points: Array) -> Array:
            return np.where(self.level(points) >= 0, self.constraint(points), -np.inf)

        return find_set(slack, self.box, self.samples, self.rng)[0]

    @once
    def boundary_samples(self) -> Array:
        """Points of `K`, most of them on its boundary."""
        edge = self.edge_points(lambda points: self.holds(points) - 0.5, self.inner[: self.rays])
        return np.vstack([edge, self.inner[:128]])

    @once
    def far(self) -> Inspection | None:
        """The same set, sampled at every distance beyond its box; None if it seems to end there."""
        near, box, cut = self.samples, self.box, self.area.cut
        unit = np.where(box.width > 0, box.width, np.maximum(np.abs(box.lower), 1)) * ~box.periodic
        lowest, highest = self.space.limits
        lower = np.maximum(box.lower - _FURTHEST * unit, lowest)
        wide = box.between(lower, np.minimum(box.upper + _FURTHEST * unit, highest))
        parts = self._other_parts(wide, unit)
        if not (cut.any() or len(parts)):
            return None
        starts = np.tile(near, (4 if cut.any() else 0, 1))
        reach = 1e-3 * (1e3 * _FURTHEST) ** self.rng.random((len(starts), 1))
        moved = wide.clip(starts + reach * unit * cut * self.rng.integers(-1, 2, starts.shape))
        inside = np.vstack([near[:256], moved[self.level(moved) >= 0], self.area.beyond, parts])
        cut = cut | ((parts < box.lower) | (parts > box.upper)).any(axis=0)
        wide = box.between(
            np.where(cut, wide.lower, box.lower), np.where(cut, wide.upper, box.upper)
        )
        area = Area(wide, self.rng.permutation(inside), moved, cut, near[:0])
        far = Inspection(self.space, self.index, area)
        far.rays = len(inside) if len(parts) else self.rays
        far.typical, far.scale, far._fluxes = self.typical, self.scale, self._fluxes
        return far

    def _other_parts(self, wide: Box, unit: Array) -> Array:
        """Return points of the set that lie apart from its samples, as where a `mod` repeats it.

        Each sample is thrown along one axis, mostly not far. Newton's method then takes it back to
        the level that it had, which it may find in another part of the set.
        """
        rng, starts = np.random.default_rng(0), np.tile(self.samples, (4, 1))
        axes, levels = len(unit), self.level(starts)
        along = (np.arange(axes) == rng.integers(axes, size=(len(starts), 1))) & ~self.area.cut
        reach = rng.uniform(-2, 2, starts.shape) * _FURTHEST ** rng.random(starts.shape) ** 4
        points = wide.clip(starts + reach * unit * along)
        points = project(
            lambda copies: self.level(copies) - np.tile(levels, axes + 1), points, unit, _CLIMBS
        )[0]
        beyond = ((points < self.box.lower) | (points > self.box.upper)) & along
        return np.asarray(
            points[beyond.any(axis=1) & wide.holds(points) & (self.level(points) >= 0)]
        )

    def at_fault(self, points: Array, suspect: Array) -> Array:
        """Return whether each point would break a premise, were it in the terminal set.

        Within the constraints, those are the `suspect` points and those where the controller leaves
        `U`. Beyond the constraints, they are the points that move further out.
        """
        if self.backup.controller:
            suspect = suspect | (self.excess(points) > TOLERANCE)
        if (allowed := self.allowed(points)).all():
            return suspect
        return np.where(
            allowed, suspect, self.constraint_flux(minimum(self.problem.psi)).leaks(points)
        )

    def least(self, field: Field, constrained: bool = False) -> tuple[Array, float]:
        """Return the point of the set where `field` is least, and its value there.

        If `constrained`, only points of `K` count.
        """

        def score(points: Array) -> Array:
            ruled_in = self.holds(points) if constrained else self.level(points) >= 0
            return np.where(ruled_in, field(points), np.inf)

        starts = self.inner if constrained and len(self.inner) else self.samples
        return descend(score, starts, self.samples, self.rng, self.box.clip)

    def edge_points(self, value: Field, inner: Array, outer: Array | None = None) -> Array:
        """Return points where `value` turns negative, on rays from the `inner` points.

        The rays go in random directions, and toward the `outer` points if there are any.
        """
        steps = differences(self.typical, len(inner), self.rng)
        # Rays go a little past a periodic axis's ends, since an angle often jumps just there.
        ends, past = inner.copy(), 1e-6 * self.box.width * self.box.periodic
        lower, upper = self.box.lower - past, self.box.upper + past
        for doubling in range(8):
            going = value(ends) >= 0
            # The ends are not wrapped, so that bisection follows the ray.
            reach = np.clip(inner + steps * 2.0**doubling, lower, upper)
            ends[going] = reach[going]
        if outer is not None and len(outer):
            ends = np.vstack([ends, outer[self.rng.integers(len(outer), size=len(inner))]])
            inner = np.vstack([inner, inner])
        crossed = value(ends) < 0
        halvings = 50 + int(np.log2(np.max(self.box.width / (self.scale + 1e-300), initial=1)))
        return bisect(lambda points: value(points) >= 0, inner[crossed], ends[crossed], halvings)[0]

    def worst_crossing(self, flux: Flux, points: Array, where: Field) -> Crossing | None:
        """Return the least rate on the surface `flux.value = 0`, or None if no point is on it.

        The search starts from these points of the surface, and keeps to those that `where` accepts.
        """
        points = points[where(points)]
        if not len(points):
            return None
        rateless = np.isnan(flux.rate(points)) | ~flux.on_surface(points)
        if rateless.any():
            ordinary = ~self.overflows([flux.function, *flux.rates], points)
            ordinary &= self.resolved(points) | ~rateless
            points, rateless = points[ordinary], rateless[ordinary]
        if not len(points):
            return None
        # Rarer points with no rate are kinks and cusps, which take up none of the surface's area.
        if rateless.mean() > 0.005:
            return Crossing(points[rateless.argmax()], np.nan, True)

        def settle(trial: Array) -> Array:
            return self.box.clip(project(flux.value, self.box.clip(trial), self.scale, 3)[0])

        def score(trial: Array) -> Array:
            on = (np.abs(flux.value(trial)) <= flux.near(trial)) & where(trial)
            return np.where(on, np.fmin(flux.rate(trial), np.inf), np.inf)

        points = points[~rateless]
        refined, rate = descend(score, points, self.typical, self.rng, settle)
        if rate < np.inf:
            points = np.vstack([points, refined])
        rates, leaks = flux.rate(points), flux.surely_leaks(points)
        worst = np.lexsort((rates, ~leaks))[0]
        return Crossing(points[worst], float(rates[worst]), bool(leaks[worst]))

    def nearest(self, points: Array) -> int:
        """Return the index of the point that is nearest to the grid."""
        grid = Box.of(self.problem.grid)
        beyond = np.abs(grid.wrap(points) - grid.clip(points))
        return int((beyond / (grid.width + (grid.width == 0))).sum(axis=1).argmin())
