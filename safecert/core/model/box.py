"""A box of the grid's coordinates, and quasi-random points in it."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from safecert.core.model.grid import Grid
from safecert.support.arrays import Array


@lru_cache(maxsize=32)
def lattice(dimension: int, count: int) -> Array:
    """Return quasi-random points in the unit cube, to be shifted at random.

    `count` must be a power of two. This is Korobov's lattice rule, with the best of some
    multipliers by the usual P2 measure. SciPy's Sobol points do no better here, and importing them
    takes as long as mapping 300,000 nodes.
    """
    steps, best = np.arange(count), (np.inf, np.zeros(dimension))
    fractions = steps / count
    factor = 1 + 4 * np.pi**2 / max(dimension, 2) * (fractions**2 - fractions + 1 / 6)
    for multiplier in np.random.default_rng(0).integers(count // 2, size=48) * 2 + 1:
        generator = np.array([pow(int(multiplier), k, count) for k in range(dimension)])
        measure = factor[np.outer(generator, steps) % count].prod(axis=0).sum()
        best = min(best, (measure, generator), key=lambda option: option[0])
    points = np.outer(steps, best[1]) % count / count
    points.flags.writeable = False
    return np.asarray(points)


@dataclass(frozen=True)
class Box:
    """The points from `lower` to `upper`. Along a `periodic` axis, the two ends are one."""

    lower: Array
    upper: Array
    periodic: Array

    @classmethod
    def of(cls, grid: Grid) -> Box:
        return cls(grid.lower, grid.upper, np.array([axis.periodic for axis in grid.axes]))

    @property
    def width(self) -> Array:
        return np.asarray(self.upper - self.lower)

    def between(self, lower: Array, upper: Array) -> Box:
        """Return this box with other limits on the axes that are not periodic."""
        keep = self.periodic
        return replace(
            self, lower=np.where(keep, self.lower, lower), upper=np.where(keep, self.upper, upper)
        )

    def sample(self, count: int, seed: int) -> Array:
        """Return `count` seeded points that are spread evenly over the box."""
        axes, rng = len(self.lower), np.random.default_rng(seed)
        unit = rng.permutation(lattice(axes, count) + rng.random(axes)) % 1
        return np.asarray(self.lower + self.width * unit)

    def wrap(self, points: Array) -> Array:
        """Return the points moved by whole turns into the range of each periodic axis."""
        if not self.periodic.any():
            return points
        points, low, period = points.copy(), self.lower[self.periodic], self.width[self.periodic]
        turns = np.floor((points[..., self.periodic] - low) / period)
        points[..., self.periodic] -= turns * period
        return points

    def clip(self, points: Array) -> Array:
        return np.asarray(np.minimum(np.maximum(self.wrap(points), self.lower), self.upper))

    def holds(self, points: Array) -> Array:
        return np.asarray(((points >= self.lower) & (points <= self.upper)).all(axis=-1))
