"""The search tools that every check of one backup shares."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from safecert.auditing.area import Area, explore
from safecert.auditing.probe import Flux, Probe
from safecert.kernels.barriers import Barriers
from safecert.search import Field, bisect, descend, differences, project
from safecert.study.inputs import TOLERANCE
from safecert.support.arrays import Array
from safecert.support.results import Check


@dataclass(frozen=True)
class Crossing:
    """The worst point found on a surface. `rate` is NaN where it cannot be told."""

    point: Array
    rate: float
    leaks: bool


class Inspection(Probe):
    def __init__(
        self, barriers: Barriers, index: int, area: Area | None = None, hints: ArrayLike = ()
    ) -> None:
        """With no `area` it searches for one. `hints` are points near the set."""
        super().__init__(barriers, index)
        self.rng = np.random.default_rng(0)
        self.area = area or explore(barriers, index, self.level, hints, self.rng)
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
        state = None if point is None else self.barriers.chart(point[None])[0]
        return Check(name, self.backup.name, result, message, advice, state, point)

    def allowed(self, points: Array) -> Array:
        return np.asarray(self.constraint(points) >= 0)

    def rounding(self, function: Field) -> float:
        """A value this small is 0, by the function's usual size on the set."""
        values = np.abs(function(self.samples))
        finite = values[np.isfinite(values)]
        return 1e-12 + (1e-6 * float(np.median(finite)) if len(finite) else 0)

    def at_fault(self, points: Array, suspect: Array) -> Array:
        """`suspect` points and those where the controller leaves `U`. Beyond the constraints,
        only those that move further out.
        """
        if self.backup.controller:
            suspect = suspect | (self.excess(points) > TOLERANCE)
        allowed = self.allowed(points)
        return suspect if allowed.all() else np.where(allowed, suspect, self.wall.leaks(points))

    def least(self, field: Field, constrained: bool = False) -> tuple[Array, float]:
        """Where `field` is least on the set, or on its part within the constraints."""

        def score(points: Array) -> Array:
            ruled_in = self.level(points) >= 0
            if constrained:
                ruled_in &= self.allowed(points)
            return np.where(ruled_in, field(points), np.inf)

        return descend(score, self.samples, self.samples, self.rng, self.box.clip)

    def edge_points(self, value: Field, inner: Array, outer: Array | None = None) -> Array:
        """Points where `value` turns negative: toward `outer`, and along random rays."""
        steps = differences(self.samples, len(inner), self.rng)
        ends = inner.copy()
        for doubling in range(8):
            going = value(ends) >= 0
            # Not wrapped, so that bisection follows the ray.
            reach = np.clip(inner + steps * 2.0**doubling, self.box.lower, self.box.upper)
            ends[going] = reach[going]
        if outer is not None and len(outer):
            ends = np.vstack([ends, outer[self.rng.integers(len(outer), size=len(inner))]])
            inner = np.vstack([inner, inner])
        crossed = value(ends) < 0
        return bisect(lambda points: value(points) >= 0, inner[crossed], ends[crossed])[0]

    def worst_crossing(self, flux: Flux, points: Array, where: Field) -> Crossing | None:
        """The least rate on the surface `flux.value = 0`, among points that `where` accepts."""
        points = points[where(points)]
        if not len(points):
            return None
        near_zero = self.rounding(flux.value)
        blind = np.isnan(flux.rate(points)) | (np.abs(flux.value(points)) > near_zero)
        if blind.mean() > 0.005:  # rarer ones are kinks and cusps, where the set has no face
            return Crossing(points[blind.argmax()], np.nan, True)

        def settle(trial: Array) -> Array:
            return self.box.clip(project(flux.value, self.box.clip(trial), self.scale, 3)[0])

        def score(trial: Array) -> Array:
            on = (np.abs(flux.value(trial)) <= 1e-4 * near_zero) & where(trial)
            return np.where(on, np.fmin(flux.rate(trial), np.inf), np.inf)

        points = points[~blind]
        refined, rate = descend(score, points, self.samples, self.rng, settle)
        if rate < np.inf:
            points = np.vstack([points, refined])
        rates, leaks = flux.rate(points), flux.leaks(points)
        worst = np.lexsort((rates, ~leaks))[0]
        return Crossing(points[worst], float(rates[worst]), bool(leaks[worst]))
