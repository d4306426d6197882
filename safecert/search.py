"""Seeded searches over many points at once: to find a set, its boundary, and its worst point."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from safecert.arrays import Array
from safecert.study.grid import Grid

Field = Callable[[Array], Array]  # points to one value each


@lru_cache(maxsize=32)
def lattice(dimension: int, count: int) -> Array:
    """Quasi-random points in the unit cube, to be shifted at random. `count` is a power of two.

    It is Korobov's rule, with the best of some multipliers by the usual P2 measure. SciPy's Sobol
    points do no better here, and importing them takes as long as mapping 300,000 nodes.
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
    lower: Array
    upper: Array
    periodic: Array

    @classmethod
    def of(cls, grid: Grid) -> "Box":
        return cls(grid.lower, grid.upper, np.array([axis.periodic for axis in grid.axes]))

    @property
    def width(self) -> Array:
        return np.asarray(self.upper - self.lower)

    def between(self, lower: Array, upper: Array) -> "Box":
        """This box with other limits on the axes that are not periodic."""
        keep = self.periodic
        return replace(
            self, lower=np.where(keep, self.lower, lower), upper=np.where(keep, self.upper, upper)
        )

    def sample(self, count: int, seed: int) -> Array:
        axes, rng = len(self.lower), np.random.default_rng(seed)
        unit = rng.permutation(lattice(axes, count) + rng.random(axes)) % 1
        return np.asarray(self.lower + self.width * unit)

    def wrap(self, points: Array) -> Array:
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


def _pick(points: Array, count: int, rng: np.random.Generator) -> Array:
    return points.take(rng.integers(len(points), size=count), axis=0)


def differences(points: Array, count: int, rng: np.random.Generator) -> Array:
    """Random steps with the shape and size of a cloud of points."""
    return np.asarray(_pick(points, count, rng) - _pick(points, count, rng))


def find_set(
    level: Field, box: Box, start: Array, rng: np.random.Generator, count: int = 1024
) -> tuple[Array, Array]:
    """Points spread over `level >= 0` within the box, however small that is, and points around it.

    This is subset simulation: keep the best tenth, spread them out over the set above their
    level, and repeat until that level reaches 0. The first result is empty if it never does.
    """
    points, values, around = start, level(start), [start]
    previous = -np.inf
    for _ in range(100):
        best = np.argsort(-values, kind="stable")[: count // 10]
        floor = min(values[best[-1]], 0.0)
        if floor == -np.inf or (floor <= previous and floor < 0):  # a plateau: follow any lead
            best = best[values[best] > floor]
            if not len(best):
                break
            floor = min(values[best[-1]], 0.0)
        chosen = _pick(np.flatnonzero(values >= floor), count, rng)
        points, values, previous = points[chosen], values[chosen], floor
        for move in range(12 if floor == 0 else 4):
            steps = differences(points, count, rng) * rng.random((count, 1)) ** 2
            if move % 4 == 0:  # a kick that does not depend on the cloud, which may have collapsed
                sizes = 10 ** rng.uniform(-7, 0, (count, 1))
                steps = steps + box.width * sizes * (rng.random(points.shape) - 0.5)
            trial = box.wrap(points + steps)
            trial_values = level(trial)
            kept = (trial_values >= floor) & box.holds(trial)
            points, values = (
                np.where(kept[:, None], trial, points),
                np.where(kept, trial_values, values),
            )
        if floor == 0:
            break
        around.append(points)
    return points[values >= 0], np.concatenate(around)


def bisect(inside: Field, inner: Array, outer: Array) -> tuple[Array, Array]:
    """Close each pair of points in on where `inside` turns false."""
    step = outer - inner
    for _ in range(48):
        step = step / 2
        inner = inner + step * inside(inner + step)[:, None]
    return inner, inner + step


def project(function: Field, points: Array, scale: Array, iterations: int) -> tuple[Array, Array]:
    """Gauss-Newton steps toward `function = 0`, and how far each point still is, in `scale`s.

    `function` maps `(copies * points, axes)` to `(copies * points, equations)`.
    """
    count, axes = points.shape
    nudges = np.vstack([np.zeros(axes), np.diag(1e-7 * scale)])[:, None]
    distance = np.full(count, np.inf)
    with np.errstate(all="ignore"):
        for _ in range(iterations):
            values = function((points + nudges).reshape(-1, axes)).reshape(axes + 1, count, -1)
            slopes, residual = (values[1:] - values[0]) / 1e-7, values[0]
            step = np.zeros((axes, count))
            normals: list[Array] = []
            for slope, wanted in zip(np.moveaxis(slopes, -1, 0), -residual.T):
                normal = slope  # one equation at a time, moving only where the others allow
                for earlier in normals:
                    normal = normal - earlier * (earlier * normal).sum(axis=0)
                length = np.sqrt((normal * normal).sum(axis=0))
                normals.append(normal / length)
                step = step + normals[-1] * (wanted - (slope * step).sum(axis=0)) / length
            distance = np.fmin(np.abs(step).max(axis=0), np.inf)
            points = points + np.nan_to_num(step / np.maximum(distance, 1)).T * scale
    return points, distance


def _niches(points: Array, scores: Array, scale: Array, count: int, size: int) -> Array:
    """Indices of `count` groups of good points, about centres that lie far apart."""
    good = np.argsort(scores, kind="stable")[
        : max(1, min(len(points) // 3, (scores < np.inf).sum()))
    ]
    places = points[good] / np.where(scale > 0, scale, 1)
    distances = [np.abs(places - places[0]).sum(axis=1)]
    for _ in range(count - 1):
        distances.append(np.abs(places - places[np.min(distances, axis=0).argmax()]).sum(axis=1))
    owner = np.argmin(distances, axis=0)
    return np.array([np.resize(np.r_[good[owner == k], good[:1]], size) for k in range(count)])


def descend(
    score: Field,
    points: Array,
    cloud: Array,
    rng: np.random.Generator,
    settle: Callable[[Array], Array],
) -> tuple[Array, float]:
    """The point of least score, by differential evolution in several separate niches.

    Steps are differences within a niche, so they follow a narrow valley or a corner; some come
    from `cloud`, to keep exploring. `settle` moves a trial back to where it may lie, and a score
    of inf rules a point out.
    """
    count, size, axes = 6, 24, points.shape[1]
    scores = score(points)
    chosen = _niches(points, scores, cloud.std(axis=0), count, size).ravel()
    points, scores, total = points[chosen], scores[chosen], count * size
    first = np.arange(total) // size * size  # of each point's niche
    kicks = differences(cloud, 8 * total, rng) * 10 ** rng.uniform(-4, 0, (8 * total, 1))
    record, stalled = scores.min(), 0
    for _ in range(30 + 8 * axes if record < np.inf else 0):
        ranked = np.argsort(scores.reshape(count, size), axis=1, kind="stable").ravel() + first
        leader, a, b = first + rng.integers([[size // 6], [size], [size]], size=(3, total))
        leaders = points[ranked[leader]]
        trial = points + rng.uniform(0.3, 1, (total, 1)) * (
            leaders - points + points[a] - points[b]
        )
        trial[::4] = leaders[::4] + _pick(kicks, total // 4, rng)
        trial = settle(trial)
        trial_scores = score(trial)
        better = trial_scores < scores
        points[better], scores[better] = trial[better], trial_scores[better]
        stalled = 0 if scores.min() < record - 1e-4 * abs(record) else stalled + 1
        record = scores.min()
        if stalled > 4 + 2 * axes or record == -np.inf:
            break
    return points[scores.argmin()], float(scores.min())


def central_point(level: Field, cloud: Array) -> Array:
    """A point well inside the set that `cloud` is spread over: its mean, if that is."""
    points = np.vstack([cloud.mean(axis=0), cloud])
    values = level(points)
    return np.asarray(points[0 if values[0] >= np.median(values) else values.argmax()])
