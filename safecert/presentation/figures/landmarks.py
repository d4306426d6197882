"""Slices that a reviewer must see: one where each constraint bounds the safe set, and one through
each kind of failure. They are chosen on a thinned copy of the statuses.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from safecert.core.graph import Node, evaluate
from safecert.core.model.problem import Problem
from safecert.core.model.status import Status
from safecert.presentation.figures.reductions import Reduction, coarsened, status_bits, strides_for
from safecert.presentation.figures.views import View
from safecert.support.arrays import Array

_CELLS = 2**17
_MOST_CONSTRAINTS, _MOST_PAIRS = 24, 15
_GOOD_ENOUGH = 0.25  # of the best score, for a slice that is drawn anyway
_INSIDE = sum(1 << status for status in Status if status > Status.OUTSIDE)
_NOT_INSIDE = sum(1 << status for status in Status) - _INSIDE
_MIXED = 1e-3
_FAILURES = {  # the checks that give a place, with the status to look for there
    "contains": (Status.OUTSIDE, "a required state that is not certified"),
    "input_bounds": (Status.INADMISSIBLE, "an inadmissible node"),
    "compatibility": (Status.INCOMPATIBLE, "the worst incompatible node"),
    "undefined": (Status.UNDEFINED, "an undefined node"),
    "fragile": (Status.FRAGILE, "the deepest fragile node"),
}
Pair = tuple[int, ...]


class Landmarks:
    """Gather its `needs` first."""

    def __init__(self, problem: Problem) -> None:
        self._problem, shape = problem, problem.grid.shape
        self._strides = strides_for(shape, _CELLS)
        self._free = [i for i, axis in enumerate(problem.grid.axes) if not axis.fixed]
        self.needs = [Reduction(shape, status_bits, np.bitwise_or, self._strides)]
        self._shares: dict[tuple[int, Pair], Array] = {}

    def _share(self, bits: int, shown: Pair) -> Array:
        """Of the cells of each slice, those that hold one of these statuses."""
        if (bits, shown) not in self._shares:
            present = self.needs[0].values & bits > 0
            self._shares[bits, shown] = present.mean(axis=shown, keepdims=True)
        return self._shares[bits, shown]

    def _inside(self, shown: Pair) -> Array:
        """A slice may miss the inside nodes of a mixed cell, so that counts for little."""
        wholly = 1 - self._share(_NOT_INSIDE, shown)
        return wholly + _MIXED * self._share(_INSIDE, shown)

    def _cell(self, view: View) -> tuple[int, ...]:
        places = zip(view.at, self._strides)
        return tuple(0 if i in view.shown else at // step for i, (at, step) in enumerate(places))

    def _middles(self, axis: int) -> Array:
        points, stride = self._problem.grid.shape[axis], self._strides[axis]
        return np.minimum(np.arange(0, points, stride) + stride // 2, points - 1)

    def _broken(self, constraint: Node, used: list[bool]) -> Array:
        """By cell, along the axes that it uses. Every node is tried, unless they are too many."""
        grid = self._problem.grid
        every = math.prod(n for n, own in zip(grid.shape, used) if own) <= 4 * _CELLS
        lines = [
            (axis.values if every else axis.values[self._middles(i)]) if own else axis.values[:1]
            for i, (axis, own) in enumerate(zip(grid.axes, used))
        ]
        points = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
        broken = ~(evaluate([constraint], self._problem.plant.x, grid.states(points))[..., 0] >= 0)
        return coarsened(broken, np.logical_or, self._strides) if every else broken

    def _scores(self, constraint: Node) -> dict[Pair, Array]:
        """A good slice spans the constraint's own axes, and holds much of three things: what breaks
        it, what is inside, and what lies between because no backup recovers it.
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

    def at_work(self, views: Sequence[View]) -> dict[View, list[str]]:
        """The constraints that each of these slices shows, and then further slices for the rest."""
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

    def failures(self, usual: View, checks: Sequence[Mapping[str, Any]]) -> Iterator[View]:
        """Through each finding's own node, along the axes that show the most nodes like it."""
        for name, (status, title) in _FAILURES.items() if len(self._free) > 2 else ():
            places = (c["point"] for c in checks if c["name"] == name and c["result"] != "pass")
            point = next((own for own in places if own and None not in own), None)
            if point is None or not self._share(1 << status, usual.shown).any():
                continue
            through = replace(usual.through(np.array(point)), topic=f"Through {title}")
            pairs = [usual.shown, *combinations(self._free, 2)][: _MOST_PAIRS + 1]
            views = [replace(through, shown=shown) for shown in pairs]
            yield max(views, key=partial(self._count, 1 << status))

    def _count(self, bits: int, view: View) -> float:
        cells = math.prod(self.needs[0].values.shape[i] for i in view.shown)
        return float(self._share(bits, view.shown)[self._cell(view)] * cells)
