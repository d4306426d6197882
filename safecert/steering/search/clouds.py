"""Clouds of points that are spread over a set."""

from collections.abc import Callable

import numpy as np

from safecert.core.model.box import Box
from safecert.support.arrays import Array

Field = Callable[[Array], Array]  # It takes rows of points, and returns one value for each.


def pick(points: Array, count: int, rng: np.random.Generator) -> Array:
    """Return `count` of the points, drawn at random with replacement."""
    return points.take(rng.integers(len(points), size=count), axis=0)


def differences(points: Array, count: int, rng: np.random.Generator) -> Array:
    """Return random steps with the shape and size of a cloud of points."""
    return np.asarray(pick(points, count, rng) - pick(points, count, rng))


def find_set(
    level: Field, box: Box, start: Array, rng: np.random.Generator, count: int = 1024
) -> tuple[Array, Array]:
    """Return points spread over the set `level >= 0` within the box, and points around that set.

    This is subset simulation (Au and Beck, 2001), which finds a set however small it is. It keeps
    the best tenth of the points, spreads them over the set above their level, and repeats until
    that level reaches 0. The first result is empty if it never does.
    """
    points, values, around = start, level(start), [start]
    previous = -np.inf
    for _ in range(100):
        best = np.argsort(-values, kind="stable")[: count // 10]
        floor = min(values[best[-1]], 0.0)
        if floor == -np.inf or (floor <= previous and floor < 0):
            # The function has a plateau, so any points that lie above it are followed.
            best = best[values[best] > floor]
            if not len(best):
                break
            floor = min(values[best[-1]], 0.0)
        chosen = pick(np.flatnonzero(values >= floor), count, rng)
        points, values, previous = points[chosen], values[chosen], floor
        points, values = _random_walk(level, floor, box, points, values, rng)
        if floor == 0:
            return _spread(level, box, points, values, rng), np.concatenate(around)
        around.append(points)
    return points[values >= 0], np.concatenate(around)


def _random_walk(
    level: Field, floor: float, box: Box, points: Array, values: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return the points and their values after some random moves in the box and above the floor."""
    count, axes = points.shape
    for move in range(5):
        steps = differences(points, count, rng) * rng.random((count, 1)) ** 2
        if move in (0, 4):
            # These steps do not depend on the cloud, which may have collapsed.
            sizes = box.width * 10 ** rng.uniform(-7, 0.3, (count, 1))
            kicks = sizes * (rng.random(points.shape) - 0.5)
            # Along one axis, a set may reach far further than along the others.
            alone = np.arange(axes) == rng.integers(axes, size=(count, 1))
            steps = kicks * alone if move else steps + kicks
        trial = box.wrap(points + steps)
        trial_values = level(trial)
        kept = (trial_values >= floor) & box.holds(trial)
        points, values = (
            np.where(kept[:, None], trial, points),
            np.where(kept, trial_values, values),
        )
    return points, values


def _spread(
    level: Field, box: Box, points: Array, values: Array, rng: np.random.Generator
) -> Array:
    """Return the points, moved until their cloud stops growing. In a thin set that takes long."""
    size, calm = points.std(axis=0), 0
    for _ in range(40):
        points, values = _random_walk(level, 0, box, points, values, rng)
        if (points.std(axis=0) > 1.03 * size).any():
            size, calm = np.maximum(size, points.std(axis=0)), 0
        elif (calm := calm + 1) == 2:
            break
    return points


def central_point(level: Field, cloud: Array) -> Array:
    """Return a point well inside the set that `cloud` is spread over: its mean, or its highest."""
    points = np.vstack([cloud.mean(axis=0), cloud])
    values = level(points)
    return np.asarray(points[0 if values[0] >= np.median(values) else values.argmax()])
