"""Maximum coverage: choose the few of many sets that together hold the most weight."""

import math
from itertools import combinations

import numpy as np

from safecert.support.arrays import Array

_EXACT_WORK = 2e8  # Every choice is tried if that takes no more than about this many operations.


class Coverage:
    """An instance of weighted maximum coverage.

    `holds[c, p]` says whether candidate `c` holds point `p`. A point is covered if at least
    `needed` of the chosen candidates hold it.

    Attributes:
        weights: the total weight of each group of merged points.
        points: how many points were merged into each group.
    """

    def __init__(self, holds: Array, weights: Array, needed: int) -> None:
        # Points that lie in the same candidates cannot be told apart, so they are merged.
        packed = np.ascontiguousarray(np.packbits(holds, axis=0).T)
        keys = packed.view(np.dtype((np.void, packed.shape[1]))).ravel()
        _, first, group = np.unique(keys, return_index=True, return_inverse=True)
        self.holds, self.needed = np.ascontiguousarray(holds[:, first]), needed
        self.weights = np.bincount(group, weights, len(first))
        self.points = np.bincount(group, minlength=len(first))

    def covered(self, chosen: list[int]) -> Array:
        """Return which groups of points the chosen candidates cover."""
        return np.asarray(self.holds[chosen].sum(axis=0) >= self.needed)

    def weight(self, chosen: list[int]) -> float:
        """Return the total weight that the chosen candidates cover."""
        return float(self.weights[self.covered(chosen)].sum())

    def _with_each(self, chosen: list[int], needed: int) -> Array:
        """Return the weight that is covered if each candidate in turn joins the chosen ones.

        A candidate that is already chosen gets -1.
        """
        votes = self.holds[chosen].sum(axis=0)
        short = votes == needed - 1
        totals = np.einsum("cp,p->c", self.holds[:, short], self.weights[short])
        totals = totals + self.weights[votes >= needed].sum()
        totals[chosen] = -1
        return np.asarray(totals)

    def best(self, count: int, start: list[int]) -> tuple[list[int], bool]:
        """Return the best `count` candidates that were found, and whether they are surely best.

        Every choice is tried if that is cheap. Otherwise `start` is extended greedily, and then one
        candidate at a time is swapped for as long as that covers more.
        """
        candidates, points = self.holds.shape
        if math.comb(candidates, count - 1) * (candidates * points + 5000) <= _EXACT_WORK:
            options = (
                self._extended(list(some)) for some in combinations(range(candidates), count - 1)
            )
            return sorted(max(options, key=lambda option: option[0])[1]), True
        chosen = list(start)
        while len(chosen) < count:
            chosen.append(int(self._with_each(chosen, min(self.needed, len(chosen) + 1)).argmax()))
        while True:
            swaps = (self._extended(chosen[:i] + chosen[i + 1 :]) for i in range(count))
            weight, swapped = max(swaps, key=lambda option: option[0])
            if weight <= self.weight(chosen) * (1 + 1e-12):
                return sorted(chosen), count == candidates
            chosen = swapped

    def _extended(self, chosen: list[int]) -> tuple[float, list[int]]:
        """Return the weight covered, and the candidates, after the best other one is added."""
        totals = self._with_each(chosen, self.needed)
        return float(totals.max()), [*chosen, int(totals.argmax())]

    def overlaps(self, chosen: list[int]) -> list[tuple[int, ...]]:
        """Return the pairs of chosen candidates that have a point in common."""
        pairs = combinations(chosen, 2)
        return [(i, j) for i, j in pairs if (self.holds[i] & self.holds[j]).any()]
