"""Integrate over the grid's box when much of the answer lies in tiny parts of it.

Points come from several strata, and each is weighted by the density of all of them together (the
balance heuristic of multiple importance sampling). One stratum is the whole box, so the estimate
is unbiased however badly the others are placed. Its error comes from independent random shifts.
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
# Student's t for 99% is 2.95, but a lattice's replicates are not normal, and that covered 98%.
_COVERAGE = 3.75
_UNSEEN = 4.6  # a region that n uniform points miss is under this many n-ths, with 99% confidence


class Stratum(Protocol):
    def draw(self, unit: Array) -> Array: ...
    def density(self, points: Array) -> Array: ...


def _offsets(domain: Box, points: Array, centre: Array) -> Array:
    """From `centre`, the short way round on periodic axes."""
    middle = (domain.lower + domain.upper) / 2
    return np.asarray(domain.wrap(points - centre + middle) - middle)


def _centre(domain: Box, points: Array) -> Array:
    centre = points.mean(axis=0)
    period, low = domain.width[domain.periodic], domain.lower[domain.periodic]
    phases = np.exp(2j * np.pi * (points[:, domain.periodic] - low) / period).mean(axis=0)
    centre[domain.periodic] = low + np.angle(phases) % (2 * np.pi) * period / (2 * np.pi)
    return np.asarray(centre)


@dataclass(frozen=True)
class Uniform:
    domain: Box
    centre: Array
    half: Array

    @classmethod
    def whole(cls, domain: Box) -> "Uniform":
        return cls(domain, (domain.lower + domain.upper) / 2, domain.width / 2)

    @classmethod
    def around(cls, domain: Box, points: Array, pad: Array | float = 0) -> "Uniform":
        centre = _centre(domain, points)
        offsets = _offsets(domain, points, centre)
        pad = pad + 0.06 * np.ptp(offsets, axis=0) + 1e-12 * domain.width
        low, high = centre + offsets.min(axis=0) - pad, centre + offsets.max(axis=0) + pad
        low = np.where(domain.periodic, low, np.maximum(low, domain.lower))
        high = np.where(domain.periodic, high, np.minimum(high, domain.upper))
        return cls(domain, (low + high) / 2, np.minimum(high - low, domain.width) / 2)

    def draw(self, unit: Array) -> Array:
        return np.asarray(self.centre + self.half * (2 * unit - 1))

    def density(self, points: Array) -> Array:
        free = self.domain.width > 0
        within = np.abs(_offsets(self.domain, points, self.centre)) <= self.half * (1 + 1e-12)
        return np.asarray(within[:, free].all(axis=1) / np.prod(2 * self.half[free]))


@cache
def _normal_table() -> tuple[Array, Array]:
    """Shares, and their quantiles to 1e-6. SciPy's take longer to import than a small map does."""
    quantiles = np.linspace(-6, 6, 2**14 + 1)
    return np.array([math.erfc(-z / math.sqrt(2)) / 2 for z in quantiles.tolist()]), quantiles


class Gaussian:
    """Fits a thin, tilted or many-dimensional set, which would fill little of any box."""

    def __init__(self, domain: Box, points: Array) -> None:
        self.domain, self.centre, self.free = domain, _centre(domain, points), domain.width > 0
        offsets = _offsets(domain, points, self.centre)[:, self.free]
        spread = np.einsum("ni,nj->ij", offsets, offsets) / len(points)
        floor = 1e-12 * np.diag(spread) + (1e-12 * domain.width[self.free]) ** 2
        self.factor = np.linalg.cholesky(spread + np.diag(floor))

    def draw(self, unit: Array) -> Array:
        offsets = np.zeros(unit.shape)
        normal = np.interp(unit[:, self.free], *_normal_table())
        offsets[:, self.free] = np.einsum("ij,nj->ni", self.factor, normal)
        # The density knows only the nearest turn of a periodic axis, so further ones are void.
        void = self.domain.periodic & (np.abs(offsets) > self.domain.width / 2)
        return np.where(void, np.nan, self.centre + offsets)

    def density(self, points: Array) -> Array:
        offsets = _offsets(self.domain, points, self.centre)[:, self.free]
        normal = np.einsum("ij,nj->in", np.linalg.inv(self.factor), offsets)
        height = 1 / np.prod(np.sqrt(2 * np.pi) * np.diag(self.factor))
        return np.asarray(height * np.exp(-0.5 * (normal * normal).sum(axis=0)))


class Mixture:
    """`points`, and `weights` that sum to the volume, by the chart, of any set that holds them.

    Each stratum comes with its points per replicate, a power of two. The first is the whole box.
    """

    def __init__(self, grid: Grid, strata: Sequence[tuple[Stratum, int]], seed: int = 0) -> None:
        domain, rng, axes = Box.of(grid), np.random.default_rng(seed), len(grid.axes)
        drawn, labels = [], []
        for stratum, count in strata:
            unit = (lattice(axes, count) + rng.random((REPLICATES, 1, axes))) % 1
            drawn.append(domain.wrap(stratum.draw(unit.reshape(-1, axes))))
            labels.append(np.repeat(np.arange(REPLICATES), count))
        points = np.concatenate(drawn)
        points[:, domain.width == 0] = domain.lower[domain.width == 0]
        kept = domain.holds(points)
        self.points, self._replicate = points[kept], np.concatenate(labels)[kept]
        density = sum(count * stratum.density(self.points) for stratum, count in strata)
        chart = np.nan_to_num(grid.weights(self.points), posinf=0).clip(min=0)
        self.weights = np.divide(chart, REPLICATES * density, where=density > 0, out=0 * chart)
        self._unseen = _UNSEEN * self.weights.sum() / (REPLICATES * strata[0][1])

    def volume(self, members: Array) -> Estimate:
        """The volume of the set with these points in it, and a 99% bound on the error."""
        weights = self.weights[members]
        if not weights.any():
            return Estimate(0.0, float(self._unseen))
        estimates = np.bincount(self._replicate[members], weights, REPLICATES) * REPLICATES
        error = _COVERAGE * estimates.std(ddof=1) / np.sqrt(REPLICATES)
        # Replicates can agree by luck when a boundary falls between the same points in each.
        return Estimate(float(weights.sum()), float(max(error, 2 * weights.max())))
