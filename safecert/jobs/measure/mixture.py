"""Integrate over the grid's box when much of the answer lies in tiny parts of it.

Points are drawn from several strata, and each point is weighted by the density of all the strata
together. That is the balance heuristic of multiple importance sampling (Veach and Guibas, 1995).
One stratum is the whole box, so the estimate is unbiased however badly the others are placed.

The points are lattice rules. The error is estimated from replicates of them, each with an
independent random shift (Cranley and Patterson, 1976).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Protocol

import numpy as np

from safecert.core.model.box import Box, lattice
from safecert.core.model.grid import Grid
from safecert.support.arrays import Array
from safecert.support.results import Estimate

REPLICATES = 16
# An error bound is this many standard errors. Student's t for 99% is 2.95, but that covers only
# 98% here, since a lattice's replicates are not normally distributed.
_COVERAGE = 3.75
# The chance that n uniform points all miss a share p of the box is (1 - p)**n <= exp(-n p), which
# is 1% at this value of n p.
_UNSEEN = 4.6


class Stratum(Protocol):
    """A probability distribution over the grid's coordinates."""

    def draw(self, unit: Array) -> Array:
        """Map points that are uniform in the unit cube to points with this distribution."""

    def density(self, points: Array) -> Array:
        """Return the probability density at each point."""


def _offsets(box: Box, points: Array, centre: Array) -> Array:
    """Return the offset of each point from `centre`, the short way round on periodic axes."""
    middle = (box.lower + box.upper) / 2
    return np.asarray(box.wrap(points - centre + middle) - middle)


def _centre(box: Box, points: Array) -> Array:
    """Return the mean of the points, which on a periodic axis is the circular mean."""
    centre = points.mean(axis=0)
    period, low = box.width[box.periodic], box.lower[box.periodic]
    phases = np.exp(2j * np.pi * (points[:, box.periodic] - low) / period).mean(axis=0)
    centre[box.periodic] = low + np.angle(phases) % (2 * np.pi) * period / (2 * np.pi)
    return np.asarray(centre)


@dataclass(frozen=True)
class Uniform:
    """The uniform stratum on `centre ± half`, which is a part of the grid's `box`."""

    box: Box
    centre: Array
    half: Array

    @classmethod
    def whole(cls, box: Box) -> Uniform:
        return cls(box, (box.lower + box.upper) / 2, box.width / 2)

    @classmethod
    def around(cls, box: Box, points: Array, pad: Array | float = 0) -> Uniform:
        """Return the stratum on the points' bounding box, widened by 6% and by `pad` each way."""
        centre = _centre(box, points)
        offsets = _offsets(box, points, centre)
        pad = pad + 0.06 * np.ptp(offsets, axis=0) + 1e-12 * box.width
        low, high = centre + offsets.min(axis=0) - pad, centre + offsets.max(axis=0) + pad
        low = np.where(box.periodic, low, np.maximum(low, box.lower))
        high = np.where(box.periodic, high, np.minimum(high, box.upper))
        return cls(box, (low + high) / 2, np.minimum(high - low, box.width) / 2)

    def draw(self, unit: Array) -> Array:
        return np.asarray(self.centre + self.half * (2 * unit - 1))

    def density(self, points: Array) -> Array:
        free = self.box.width > 0
        within = np.abs(_offsets(self.box, points, self.centre)) <= self.half * (1 + 1e-12)
        return np.asarray(within[:, free].all(axis=1) / np.prod(2 * self.half[free]))


@cache
def _normal_table() -> tuple[Array, Array]:
    """Return a table of probabilities and their normal quantiles, which interpolates to 1e-6.

    SciPy's quantile function takes longer to import than a small map takes to fill.
    """
    quantiles = np.linspace(-6, 6, 2**14 + 1)
    return np.array([math.erfc(-z / math.sqrt(2)) / 2 for z in quantiles.tolist()]), quantiles


class Gaussian:
    """The normal stratum with the mean and covariance of some points.

    It suits a thin, tilted or many-dimensional set, which would fill little of any box.
    """

    def __init__(self, box: Box, points: Array) -> None:
        self.box, self.centre, self.free = box, _centre(box, points), box.width > 0
        offsets = _offsets(box, points, self.centre)[:, self.free]
        spread = np.einsum("ni,nj->ij", offsets, offsets) / len(points)
        floor = 1e-12 * np.diag(spread) + (1e-12 * box.width[self.free]) ** 2
        self.factor = np.linalg.cholesky(spread + np.diag(floor))

    def draw(self, unit: Array) -> Array:
        offsets = np.zeros(unit.shape)
        normal = np.interp(unit[:, self.free], *_normal_table())
        offsets[:, self.free] = np.einsum("ij,nj->ni", self.factor, normal)
        # The density covers only the nearest turn of a periodic axis, so points beyond are dropped.
        beyond = self.box.periodic & (np.abs(offsets) > self.box.width / 2)
        return np.where(beyond, np.nan, self.centre + offsets)

    def density(self, points: Array) -> Array:
        offsets = _offsets(self.box, points, self.centre)[:, self.free]
        normal = np.einsum("ij,nj->in", np.linalg.inv(self.factor), offsets)
        height = 1 / np.prod(np.sqrt(2 * np.pi) * np.diag(self.factor))
        return np.asarray(height * np.exp(-0.5 * (normal * normal).sum(axis=0)))


class Mixture:
    """Weighted points of the grid's box, with which to measure any set.

    Each stratum is given with its points per replicate, which must be a power of two. The first
    stratum must be the whole box.

    Attributes:
        points: the points, in the grid's coordinates.
        weights: their weights, which include the chart's. The sum over the points in a set
            estimates its volume.
    """

    def __init__(self, grid: Grid, strata: Sequence[tuple[Stratum, int]], seed: int = 0) -> None:
        box, rng, axes = Box.of(grid), np.random.default_rng(seed), len(grid.axes)
        drawn, replicates = [], []
        for stratum, count in strata:
            unit = (lattice(axes, count) + rng.random((REPLICATES, 1, axes))) % 1
            drawn.append(box.wrap(stratum.draw(unit.reshape(-1, axes))))
            replicates.append(np.repeat(np.arange(REPLICATES), count))
        points = np.concatenate(drawn)
        points[:, box.width == 0] = box.lower[box.width == 0]
        kept = box.holds(points)
        self.points, self._replicate = points[kept], np.concatenate(replicates)[kept]
        density = sum(count * stratum.density(self.points) for stratum, count in strata)
        by_chart = np.nan_to_num(grid.weights(self.points), posinf=0).clip(min=0)
        self.weights = np.divide(
            by_chart, REPLICATES * density, where=density > 0, out=0 * by_chart
        )
        self._unseen = _UNSEEN * self.weights.sum() / (REPLICATES * strata[0][1])

    def volume(self, members: Array) -> Estimate:
        """Return the volume of the set that holds the points `members`, with a 99% error bound."""
        weights = self.weights[members]
        if not weights.any():
            return Estimate(0.0, float(self._unseen))
        estimates = np.bincount(self._replicate[members], weights, REPLICATES) * REPLICATES
        error = _COVERAGE * estimates.std(ddof=1) / np.sqrt(REPLICATES)
        # Replicates can agree by luck when a boundary falls between the same points in each.
        return Estimate(float(weights.sum()), float(max(error, 2 * weights.max())))
