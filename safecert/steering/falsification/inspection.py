"""Samples of one backup's terminal set, and the searches on them that every check shares."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from safecert.core.graph import Node, kth_largest, minimum, parameter
from safecert.core.model.box import Box
from safecert.core.model.inputs import TOLERANCE
from safecert.core.model.status import HELD
from safecert.core.premises.space import Space
from safecert.steering.falsification.area import Area, explore
from safecert.steering.falsification.probe import Flux, Probe
from safecert.steering.search import Field, bisect, descend, differences, find_set, project
from safecert.storage.checks import Check
from safecert.support.arrays import Array
from safecert.support.locks import once

_FURTHEST = 1e6  # that samples go along an open axis, in widths of the grid
_OF_THE_PLANT = ("invariance", "containment", HELD)


@dataclass(frozen=True)
class Crossing:
    """The worst point found on a surface. `rate` is NaN where it cannot be told.

    An `unshared` leak is under the one input that best serves all values of the uncertainty.
    """

    point: Array
    rate: float
    leaks: bool
    unshared: bool = False


def first_leak(crossings: Iterable[Crossing | None]) -> Crossing | None:
    return next((crossing for crossing in crossings if crossing and crossing.leaks), None)


class Inspection(Probe):
    def __init__(
        self, space: Space, index: int, area: Area | None = None, hints: ArrayLike = ()
    ) -> None:
        """With no `area` it searches for one. `hints` are points near the set."""
        super().__init__(space, index)
        self.rng = np.random.default_rng(0)
        self.area = area or explore(space, index, self.level, hints, self.rng)
        self.box, self.samples = self.area.box, self.area.inside
        if len(self.samples):
            self.typical = self.samples
        self.scale = np.maximum(self.typical.std(axis=0), 1e-9 * self.box.width)

    def check(
        self,
        name: str,
        result: Literal["pass", "warn", "fail"],
        message: str,
        advice: str | None = None,
        point: Array | None = None,
    ) -> Check:
        if point is None:
            return Check(name, self.backup.name, result, message, advice)
        space, state = self.space, self.barriers.chart(point[None])[0]
        place = space.lowered(state), space.to_grid(point)
        # What the controller does is no matter of the plant's.
        value = space.lift.value(state) if space.lift and name in _OF_THE_PLANT else None
        return Check(name, self.backup.name, result, message, advice, *place, uncertainty=value)

    def allowed(self, points: Array) -> Array:
        return np.asarray(self.constraint(points) >= 0)

    def holds(self, points: Array) -> Array:
        """Whether each is in `K`, the set's part within the constraints."""
        return np.asarray((self.level(points) >= 0) & self.allowed(points))

    def holds_but_for(self, face: Node, constrained: bool = True) -> Field:
        """As `holds`, for points on one face of `K`, where its own sign is a matter of rounding."""
        faces = [*self.faces, *(self.problem.psi if constrained else ())]
        others = self.where_charted(minimum(f for f in faces if f is not face), -np.inf)
        return lambda points: others(points) >= 0

    @once
    def balanced_level(self) -> Node:
        """The set's function, with every entry scaled to the size of the first."""
        first, *others = components = self.backup.components
        sizes = np.nanmedian(np.abs(self.barriers.on_grid(components)(self.samples)), axis=0)
        factors = np.where((sizes > 0) & (sizes[0] > 0), sizes[0] / sizes, 1)[1:]
        scaled = [other * parameter(factor) for other, factor in zip(others, factors)]
        return kth_largest([first, *scaled], self.backup.choose)

    @once
    def inner(self) -> Array:
        """Points spread over `K`; none if it is empty."""
        if (allowed := self.allowed(self.samples)).mean() > 0.5:
            return np.asarray(self.samples[allowed])

        def room(points: Array) -> Array:
            return np.where(self.level(points) >= 0, self.constraint(points), -np.inf)

        return find_set(room, self.box, self.samples, self.rng)[0]

    @once
    def rim(self) -> Array:
        """Points of `K`, most of them on its boundary."""
        edge = self.edge_points(lambda points: self.holds(points) - 0.5, self.inner[:512])
        return np.vstack([edge, self.inner[:128]])

    @once
    def speeds(self) -> Array:
        """How fast each state usually moves on the set, under the controller."""
        rates = np.abs(self.barriers.on_grid(self.field)(self.typical))
        return np.asarray(np.median(np.nan_to_num(rates, posinf=0), axis=0))

    @once
    def far(self) -> "Inspection | None":
        """The same set, with its samples moved out along its open axes to every distance."""
        if not self.area.cut.any():
            return None
        near, box, space = self.samples, self.box, self.space
        unit = np.where(box.width > 0, box.width, np.maximum(np.abs(box.lower), 1)) * self.area.cut
        lower = np.maximum(box.lower - _FURTHEST * unit, space.lower)
        wide = box.between(lower, np.minimum(box.upper + _FURTHEST * unit, space.upper))
        starts = np.tile(near, (4, 1))
        reach = 1e-3 * (1e3 * _FURTHEST) ** self.rng.random((len(starts), 1))
        moved = wide.clip(starts + reach * unit * self.rng.integers(-1, 2, starts.shape))
        inside = np.vstack([near[:256], moved[self.level(moved) >= 0], self.area.beyond])
        area = Area(wide, self.rng.permutation(inside), moved, self.area.cut, near[:0])
        site = Inspection(space, self.index, area)
        site.typical, site.scale, site._fluxes = self.typical, self.scale, self._fluxes
        return site

    def at_fault(self, points: Array, suspect: Array) -> Array:
        """`suspect` points and those where the controller leaves `U`. Beyond the constraints,
        only those that move further out.
        """
        if self.backup.controller:
            suspect = suspect | (self.excess(points) > TOLERANCE)
        if (allowed := self.allowed(points)).all():
            return suspect
        return np.where(allowed, suspect, self.wall(minimum(self.problem.psi)).leaks(points))

    def least(self, field: Field, constrained: bool = False) -> tuple[Array, float]:
        """Where `field` is least on the set, or on its part within the constraints."""

        def score(points: Array) -> Array:
            ruled_in = self.holds(points) if constrained else self.level(points) >= 0
            return np.where(ruled_in, field(points), np.inf)

        starts = self.inner if constrained and len(self.inner) else self.samples
        return descend(score, starts, self.samples, self.rng, self.box.clip)

    def edge_points(self, value: Field, inner: Array, outer: Array | None = None) -> Array:
        """Points where `value` turns negative: toward `outer`, and along random rays."""
        steps = differences(self.typical, len(inner), self.rng)
        # A little past a periodic axis's ends, since an angle often jumps just there.
        ends, past = inner.copy(), 1e-6 * self.box.width * self.box.periodic
        lower, upper = self.box.lower - past, self.box.upper + past
        for doubling in range(8):
            going = value(ends) >= 0
            # Not wrapped, so that bisection follows the ray.
            reach = np.clip(inner + steps * 2.0**doubling, lower, upper)
            ends[going] = reach[going]
        if outer is not None and len(outer):
            ends = np.vstack([ends, outer[self.rng.integers(len(outer), size=len(inner))]])
            inner = np.vstack([inner, inner])
        crossed = value(ends) < 0
        halvings = 50 + int(np.log2(np.max(self.box.width / (self.scale + 1e-300), initial=1)))
        return bisect(lambda points: value(points) >= 0, inner[crossed], ends[crossed], halvings)[0]

    def worst_crossing(self, flux: Flux, points: Array, where: Field) -> Crossing | None:
        """The least rate on `flux.value = 0`, from the points of it that `where` accepts."""
        points = points[where(points)]
        if not len(points):
            return None
        blind = np.isnan(flux.rate(points)) | ~flux.on_surface(points)
        if blind.any():
            ordinary = ~self.overflows([flux.function, *flux.rates], points)
            ordinary &= self.resolved(points) | ~blind
            points, blind = points[ordinary], blind[ordinary]
        if not len(points):
            return None
        if blind.mean() > 0.005:  # rarer ones are kinks and cusps, where the set has no face
            return Crossing(points[blind.argmax()], np.nan, True)

        def settle(trial: Array) -> Array:
            return self.box.clip(project(flux.value, self.box.clip(trial), self.scale, 3)[0])

        def score(trial: Array) -> Array:
            on = (np.abs(flux.value(trial)) <= flux.near(trial)) & where(trial)
            return np.where(on, np.fmin(flux.rate(trial), np.inf), np.inf)

        points = points[~blind]
        refined, rate = descend(score, points, self.typical, self.rng, settle)
        if rate < np.inf:
            points = np.vstack([points, refined])
        rates, leaks = flux.rate(points), flux.surely_leaks(points)
        worst = np.lexsort((rates, ~leaks))[0]
        return Crossing(points[worst], float(rates[worst]), bool(leaks[worst]))

    def nearest(self, points: Array) -> int:
        """The index of the point that is nearest to the grid."""
        grid = Box.of(self.problem.grid)
        beyond = np.abs(grid.wrap(points) - grid.clip(points))
        return int((beyond / (grid.width + (grid.width == 0))).sum(axis=1).argmin())
