"""Looks for counterexamples in the boxes that the branch and bound cannot clear.

No enclosure ever refutes a claim. A counterexample is always confirmed by plain evaluation.
"""

import numpy as np

from safecert.core.premises.branching import Refuter
from safecert.core.premises.frame import Frame
from safecert.steering.falsification.escapes import escape
from safecert.steering.falsification.inspection import Crossing, Inspection
from safecert.steering.falsification.probe import Flux
from safecert.steering.premises.splitting import Warp
from safecert.steering.search import Field, bisect
from safecert.steering.search.clouds import pick
from safecert.support.arrays import Array

_DRAWS = 16  # This many points are drawn in each box.
_HALVINGS = 200  # This many are enough to close in on a surface from 1e30 away.


class Refuters:
    """Makes the refuters for one terminal set. They all draw from one seeded generator."""

    def __init__(self, inspection: Inspection) -> None:
        self._inspection, self._rng = inspection, np.random.default_rng(0)

    def any_point(self, faulty: Field) -> Refuter:
        """Return a refuter whose witness is a point that `faulty` accepts, the nearest found."""

        def refute(frame: Frame, lower: Array, upper: Array) -> Array | None:
            points = frame.points(self._draw(frame, lower, upper))
            points = points[faulty(points)]
            return points[self._inspection.nearest(points)] if len(points) else None

        return refute

    def crossing(self, flux: Flux, where: Field) -> Refuter:
        """Return a refuter whose witness is a `Crossing` out of `flux`'s surface.

        It finds the surface between pairs of points, and keeps the places that `where` accepts.
        """

        def refute(frame: Frame, lower: Array, upper: Array) -> Crossing | None:
            z = self._draw(frame, lower, upper)
            partners = np.where(frame.uses([flux.function]), self._draw(frame, lower, upper), z)
            first, second = frame.points(z), frame.points(partners)
            holds = flux.value(first) >= 0
            across = holds != (flux.value(second) >= 0)
            inner, outer = np.where(holds[:, None], [first, second], [second, first])[:, across]
            inner, outer = bisect(lambda points: flux.value(points) >= 0, inner, outer, _HALVINGS)
            inner, outer = (ends[where(inner)] for ends in (inner, outer))
            return self._leak(flux, inner, outer) if len(inner) else None

        return refute

    def _leak(self, flux: Flux, inner: Array, outer: Array) -> Crossing | None:
        """Return a negative rate, a jump or an escape, from pairs of points across a surface."""
        inspection, on_surface = self._inspection, flux.on_surface(inner)
        if (leaks := on_surface & flux.surely_leaks(inner)).any():
            point = inner[leaks][inspection.nearest(inner[leaks])]
            return Crossing(point, float(flux.rate(point[None])[0]), True)
        off = ~on_surface & inspection.resolved(inner)
        if off.any() and len(jumps := inner[off & ~inspection.overflows([flux.function], outer)]):
            return Crossing(jumps[inspection.nearest(jumps)], np.nan, True)
        may_slide = inspection.backup.controller and inspection.switches
        return escape(inspection, flux, inner) if may_slide else None

    def _draw(self, frame: Frame, lower: Array, upper: Array) -> Array:
        """Return some points in each box, in the frame's coordinates.

        A point of a vast box is seldom in the set, so many coordinates are taken from a sample of
        the set, where they fit into the box.
        """
        rng, samples = self._rng, self._inspection.samples
        warp = Warp.about(frame, samples)
        lower, upper = lower.repeat(_DRAWS, axis=0), upper.repeat(_DRAWS, axis=0)
        low, high = warp(lower), warp(upper)
        z = np.clip(warp.inverse(low + rng.random(low.shape) * (high - low)), lower, upper)
        known = frame.z_of(pick(samples, len(z), rng))
        vast = (high - low > 4) & (rng.random(z.shape) < 0.9)
        taken = (lower <= known) & (known <= upper) & (vast | (rng.random((len(z), 1)) < 0.5))
        return np.where(taken, known, z)
