"""Find the slices that a reviewer must see, on a thinned copy of the map's statuses.

There is one where each constraint bounds the safe set, and one through each kind of failure. A grid
with no more than two free axes is shown whole, and needs none.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np

from safecert.core.graph import Node, evaluate
from safecert.core.model.problem import Problem
from safecert.core.model.status import Status
from safecert.presentation.figures.reductions import Reduction, coarsened, status_bits, strides_for
from safecert.presentation.figures.views import View
from safecert.support.arrays import Array
from safecert.support.results import Json

_CELLS = 2**17  # The thinned copy has at most this many cells, each a block of nodes.
_MOST_CONSTRAINTS, _MOST_PAIRS = 24, 15
# A slice that is drawn anyway serves for a constraint if it has this share of the best score.
_GOOD_ENOUGH = 0.25
_INSIDE = sum(1 << status for status in Status if status > Status.OUTSIDE)
_NOT_INSIDE = sum(1 << status for status in Status) - _INSIDE
_MIXED = 1e-3  # This is the weight of a cell in which only some nodes are inside.
# For each check that gives a place, this has the status to look for there, and a title.
_FAILURES = {
    "contains": (Status.OUTSIDE, "a required state that is not certified"),
    "input_bounds": (Status.INADMISSIBLE, "an inadmissible node"),
    "compatibility": (Status.INCOMPATIBLE, "the worst incompatible node"),
    "undefined": (Status.UNDEFINED, "an undefined node"),
    "fragile": (Status.FRAGILE, "the deepest fragile node"),
}
Pair = tuple[int, ...]  # These are the indices of the two axes that a slice shows.


class SliceFinder:
    """Scores slices by the statuses in them. Its `reductions` must be gathered first."""

    def __init__(self, problem: Problem) -> None:
        self._problem, shape = problem, problem.grid.shape
        self._strides = strides_for(shape, _CELLS)
        self._free = [i for i, axis in enumerate(problem.grid.axes) if not axis.fixed]
        self.reductions = [Reduction(shape, status_bits, np.bitwise_or, self._strides)]
        self._shares: dict[tuple[int, Pair], Array] = {}

    def _share(self, bits: int, shown: Pair) -> Array:
        """Return, for each slice along `shown`, the share of cells with a status in `bits`."""
        if (bits, shown) not in self._shares:
            present = self.reductions[0].values & bits > 0
            self._shares[bits, shown] = present.mean(axis=shown, keepdims=True)
        return self._shares[bits, shown]

    def _inside(self, shown: Pair) -> Array:
        """Return the share of each slice that is inside the safe set.

        A slice may miss the inside nodes of a mixed cell, so such a cell counts for little.
        """
        wholly = 1 - self._share(_NOT_INSIDE, shown)
        return wholly + _MIXED * self._share(_INSIDE, shown)

    def _cell(self, view: View) -> tuple[int, ...]:
        """Return the index of a view's slice in the arrays that `_share` returns."""
        places = zip(view.at, self._strides)
        return tuple(0 if i in view.shown else at // step for i, (at, step) in enumerate(places))

    def _middles(self, axis: int) -> Array:
        """Return the index of the middle node of each cell along an axis."""
        points, stride = self._problem.grid.shape[axis], self._strides[axis]
        return np.minimum(np.arange(0, points, stride) + stride // 2, points - 1)

    def _broken(self, constraint: Node, used: list[bool]) -> Array:
        """Return whether each cell breaks a constraint, which depends only on the `used` axes.

        Every node is tried, or only each cell's middle one if there are too many.
        """
        grid = self._problem.grid
        every = math.prod(n for n, matters in zip(grid.shape, used) if matters) <= 4 * _CELLS
        lines = [a.values if every else a.values[self._middles(i)] for i, a in enumerate(grid.axes)]
        lines = [line if matters else line[:1] for line, matters in zip(lines, used)]
        points = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
        broken = ~(evaluate([constraint], self._problem.plant.x, grid.states(points))[..., 0] >= 0)
        return coarsened(broken, np.logical_or, self._strides) if every else broken

    def _scores(self, constraint: Node) -> dict[Pair, Array]:
        """Return how well each slice shows a constraint, for each pair of axes worth showing.

        A good slice spans the axes that the constraint depends on. It has many nodes that break the
        constraint, many that are inside, and many between those that no backup recovers.
        """
        used = self._problem.axes_used([constraint])
        broken, wanted = self._broken(constraint, used), min(2, sum(used[i] for i in self._free))
        pairs = [p for p in combinations(self._free, 2) if used[p[0]] + used[p[1]] == wanted > 0]
        return {
            shown: broken.mean(axis=shown, keepdims=True)
            * self._inside(shown)
            * (self._share(1 << Status.OUTSIDE, shown) + 0.05)
            for shown in pairs[:_MOST_PAIRS]
        }

    def bounding_constraints(self, views: Sequence[View]) -> dict[View, list[str]]:
        """Return slices, each with the constraints that can be seen to bound the safe set in it.

        The given views come first. A slice is added for each constraint that none so far shows.
        """
        found: dict[View, list[str]] = {view: [] for view in views}
        for constraint in self._problem.constraints[:_MOST_CONSTRAINTS] * (len(self._free) > 2):
            scores = self._scores(constraint.value)
            if not any(score.any() for score in scores.values()):
                continue
            shown = max(scores, key=lambda pair: scores[pair].max())
            enough = _GOOD_ENOUGH * scores[shown].max()
            fits = (
                v for v in found if v.shown in scores and scores[v.shown][self._cell(v)] >= enough
            )
            if (view := next(fits, None)) is None:
                cell = np.unravel_index(scores[shown].argmax(), scores[shown].shape)
                at = tuple(int(self._middles(i)[index]) for i, index in enumerate(cell))
                view = View(self._problem, views[0].centres, shown, at)
            found.setdefault(view, []).append(constraint.name)
        return found

    def failures(self, usual: View, checks: Sequence[Json]) -> Iterator[View]:
        """Yield a slice through each finding's node, along the axes with most nodes like it."""
        for name, (status, title) in _FAILURES.items() if len(self._free) > 2 else ():
            places = (c["point"] for c in checks if c["name"] == name and c["result"] != "pass")
            point = next((place for place in places if place and None not in place), None)
            if point is None or not self._share(1 << status, usual.shown).any():
                continue
            through = replace(usual.through(np.array(point)), topic=f"Through {title}")
            pairs = [usual.shown, *combinations(self._free, 2)][: _MOST_PAIRS + 1]
            views = [replace(through, shown=shown) for shown in pairs]
            yield max(views, key=partial(self._count, 1 << status))

    def _count(self, bits: int, view: View) -> float:
        """Return how many cells of a slice hold a status in `bits`."""
        cells = math.prod(self.reductions[0].values.shape[i] for i in view.shown)
        return float(self._share(bits, view.shown)[self._cell(view)] * cells)
