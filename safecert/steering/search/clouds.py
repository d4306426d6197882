"""Clouds of points that are spread over a set."""

from collections.abc import Callable

import numpy as np

from safecert.core.model.box import Box
from safecert.support.arrays import Array

Field = Callable[[Array], Array]  # points to one value each


def pick(points: Array, count: int, rng: np.random.Generator) -> Array:
    return points.take(rng.integers(len(points), size=count), axis=0)


def differences(points: Array, count: int, rng: np.random.Generator) -> Array:
    """Random steps with the shape and size of a cloud of points."""
    return np.asarray(pick(points, count, rng) - pick(points, count, rng))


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
        chosen = pick(np.flatnonzero(values >= floor), count, rng)
        points, values, previous = points[chosen], values[chosen], floor
        points, values = _stirred(level, floor, box, points, values, rng)
        if floor == 0:
            return _spread(level, box, points, values, rng), np.concatenate(around)
        around.append(points)
    return points[values >= 0], np.concatenate(around)


def _stirred(
    level: Field, floor: float, box: Box, points: Array, values: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Some random moves of each point, which keep it in the box and above the floor."""
    count, axes = points.shape
    for move in range(5):
        steps = differences(points, count, rng) * rng.random((count, 1)) ** 2
        if move in (0, 4):  # kicks that do not depend on the cloud, which may have collapsed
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
    """Stir until the cloud stops growing, as it may for long in a long, thin set."""
    size, calm = points.std(axis=0), 0
    for _ in range(40):
        points, values = _stirred(level, 0, box, points, values, rng)
        if (points.std(axis=0) > 1.03 * size).any():
            size, calm = np.maximum(size, points.std(axis=0)), 0
        elif (calm := calm + 1) == 2:
            break
    return points


def central_point(level: Field, cloud: Array) -> Array:
    """A point well inside the set that `cloud` is spread over: its mean, if that is."""
    points = np.vstack([cloud.mean(axis=0), cloud])
    values = level(points)
    return np.asarray(points[0 if values[0] >= np.median(values) else values.argmax()])
