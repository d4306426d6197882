"""Local searches, which move points to a boundary, onto a surface, or to the worst place."""

from collections.abc import Callable

import numpy as np

from safecert.steering.search.clouds import Field, differences, pick
from safecert.support.arrays import Array


def bisect(inside: Field, inner: Array, outer: Array, halvings: int = 50) -> tuple[Array, Array]:
    """Return each pair of points, closed in on a place between them where `inside` turns false."""
    for _ in range(halvings if len(inner) else 0):
        middle = (inner + outer) / 2
        holds = inside(middle)[:, None]
        inner, outer = np.where(holds, middle, inner), np.where(holds, outer, middle)
    return inner, outer


def project(function: Field, points: Array, scale: Array, iterations: int) -> tuple[Array, Array]:
    """Return the points after Gauss-Newton steps toward `function = 0`, and the last step's length.

    Lengths are in units of `scale`. `function` is given several copies of the points, one after the
    other, and maps `(copies * points, axes)` to `(copies * points, equations)`.
    """
    count, axes = points.shape
    nudges = np.vstack([np.zeros(axes), np.diag(1e-7 * scale)])[:, None]
    distance = np.full(count, np.inf)
    with np.errstate(all="ignore"):
        for _ in range(iterations if count else 0):
            values = function((points + nudges).reshape(-1, axes)).reshape(axes + 1, count, -1)
            slopes, residual = (values[1:] - values[0]) / 1e-7, values[0]
            step = np.zeros((axes, count))
            normals: list[Array] = []
            for slope, wanted in zip(np.moveaxis(slopes, -1, 0), -residual.T):
                # Each equation is met in turn, by a move that leaves the earlier ones met.
                normal = slope
                for earlier in normals:
                    normal = normal - earlier * (earlier * normal).sum(axis=0)
                length = np.sqrt((normal * normal).sum(axis=0))
                normals.append(normal / length)
                step = step + normals[-1] * (wanted - (slope * step).sum(axis=0)) / length
            distance = np.fmin(np.abs(step).max(axis=0), np.inf)
            points = points + np.nan_to_num(step / np.maximum(distance, 1)).T * scale
    return points, distance


def _niches(points: Array, scores: Array, scale: Array, count: int, size: int) -> Array:
    """Return the indices of `count` groups of good points, about centres that lie far apart."""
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
    """Return the point of least score that is found, and that score.

    This is differential evolution (Storn and Price, 1997), in several separate niches. Steps are
    differences within a niche, so they follow a narrow valley or a corner. Some come from `cloud`,
    to keep exploring. `settle` moves a trial back to where it may lie, and a score of inf rules a
    point out.
    """
    count, size, axes = 6, 24, points.shape[1]
    scores = score(points)
    chosen = _niches(points, scores, cloud.std(axis=0), count, size).ravel()
    points, scores, total = points[chosen], scores[chosen], count * size
    first = np.arange(total) // size * size  # This is where each point's niche begins.
    kicks = differences(cloud, 8 * total, rng) * 10 ** rng.uniform(-4, 0, (8 * total, 1))
    record, stalled = scores.min(), 0
    for _ in range(30 + 8 * axes if record < np.inf else 0):
        ranked = np.argsort(scores.reshape(count, size), axis=1, kind="stable").ravel() + first
        leader, a, b = first + rng.integers([[size // 6], [size], [size]], size=(3, total))
        leaders = points[ranked[leader]]
        trial = points + rng.uniform(0.3, 1, (total, 1)) * (
            leaders - points + points[a] - points[b]
        )
        trial[::4] = leaders[::4] + pick(kicks, total // 4, rng)
        trial = settle(trial)
        trial_scores = score(trial)
        better = trial_scores < scores
        points[better], scores[better] = trial[better], trial_scores[better]
        stalled = 0 if scores.min() < record - 1e-4 * abs(record) else stalled + 1
        record = scores.min()
        if stalled > 4 + 2 * axes or record == -np.inf:
            break
    return points[scores.argmin()], float(scores.min())
