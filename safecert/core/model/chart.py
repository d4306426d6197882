"""The surface that a chart spans in the state space, and the distance of a state from it."""

from collections.abc import Sequence

import numpy as np

from safecert.core.graph import ONE, Node, derivative, evaluate
from safecert.core.model.box import Box
from safecert.core.model.grid import Grid
from safecert.support.arrays import Array

ON_SURFACE = 1e-3  # A state may be this far from the surface, if such an offset does no harm.
EXACT = 1e-14  # Otherwise it must be this near, beyond the last digits of its entries.
LAST_DIGITS = 2.0**-50


class Chart:
    """A grid's chart near the grid's box, where the fixed axes may vary a little too.

    Attributes:
        box: the grid's box, with its fixed axes widened.
        points: seeded samples of both boxes, at which the chart is defined.
        states: the state at each of those points.
        size: the unit of each state in a distance, which is half its range on the grid.
    """

    def __init__(self, grid: Grid, count: int = 2048) -> None:
        box = Box.of(grid)
        margin = np.where(box.width > 0, 0, np.where(box.lower == 0, 1, np.abs(box.lower) / 2))
        self.grid, self.box = grid, box.between(box.lower - margin, box.upper + margin)
        points = np.vstack([box.sample(count, seed=0), self.box.sample(count, seed=1)])
        states = grid.states(points)
        defined = np.asarray(np.isfinite(states).all(axis=1))
        self.points, self.states = points[defined], states[defined]
        with np.errstate(all="ignore"):
            self.size = self._sizes(states[:count][defined[:count]])
        self._slopes = [
            slope for axis in grid.coordinates for slope in derivative(grid.state, {axis: ONE})
        ]

    def _sizes(self, on_grid: Array) -> Array:
        """Return half of each state's range on the grid.

        A state that the grid does not vary takes its magnitude, or else its range on the wider box.
        """
        size = np.zeros(self.states.shape[1])
        for states in (on_grid, self.states):
            spread = np.ptp(states, axis=0) / 2 if len(states) else size
            largest = np.abs(states).max(axis=0, initial=0)
            size = np.where(size > 0, size, np.where(spread > 1e-9 * largest, spread, largest))
        return np.where(size > 0, size, 1e-9)

    @property
    def curved(self) -> bool:
        """True if no linear equation, such as `a = b`, holds at all of the chart's samples."""
        spread = np.linalg.svd((self.states - self.states[0]) / self.size, compute_uv=False)
        return bool(spread[-1] > 1e-7 * spread[0])

    def jacobian(self, points: Array) -> Array:
        """Return the chart's derivative at each point, with both sides in units of their ranges."""
        slopes = evaluate(self._slopes, self.grid.coordinates, points)
        slopes = slopes.reshape(len(points), len(self.box.width), len(self.size))
        slopes = np.swapaxes(slopes, 1, 2) * self.box.width / self.size[:, None]
        return np.asarray(np.nan_to_num(slopes, posinf=0, neginf=0))

    def distance(self, points: Array, states: Array, errors: Sequence[float] = ()) -> Array:
        """Return how far each state is from the state at its point, or inf if that is undefined.

        Any `errors` are taken off the offset in each state first.
        """
        with np.errstate(all="ignore"):
            offsets = np.abs(self.grid.states(points) - states) - LAST_DIGITS * np.abs(states)
        offsets = offsets - errors if errors else offsets
        return np.fmin((offsets / self.size).max(axis=1, initial=0), np.inf)


def surface_dimension(
    grid: Grid, x: Sequence[Node] = (), fields: Sequence[Sequence[Node]] = ()
) -> tuple[int, bool]:
    """Return the dimension of the chart's surface, and whether `fields` seem tangent to it.

    Both answers come from samples, so a claim that relies on the second must call it assumed.
    """
    if not grid.has_chart:
        return len(grid.axes), True
    with np.errstate(all="ignore"):
        chart = Chart(grid, 128)
        bases, values, _ = np.linalg.svd(chart.jacobian(chart.points))
        ranks = (values > 1e-9 * values[:, :1]).sum(axis=1)
        rank = int(ranks.max(initial=0))
        normals, states = bases[ranks == rank][..., rank:], chart.states[ranks == rank]
        for field in fields:
            motion = evaluate(field, x, states) / chart.size
            away = np.abs(np.einsum("ij,ijk->ik", motion, normals)).sum(axis=1)
            # A few points may lie where the chart is nearly singular.
            if (away > 1e-9 * np.abs(motion).sum(axis=1)).sum() > 0.02 * len(states):
                return rank, False
    return rank, True
