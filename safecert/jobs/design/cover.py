"""Maximum coverage: which few of many sets together hold the most weight."""

import math
from itertools import combinations

import numpy as np

from safecert.support.arrays import Array

_EXACT_WORK = 2e8


class Coverage:
    """`holds` is over candidates and points. A point counts if `needed` chosen sets hold it."""

    def __init__(self, holds: Array, weights: Array, needed: int) -> None:
        # Points held by the same candidates are one point to this problem.
        packed = np.ascontiguousarray(np.packbits(holds, axis=0).T)
        keys = packed.view(np.dtype((np.void, packed.shape[1]))).ravel()
        _, first, group = np.unique(keys, return_index=True, return_inverse=True)
        self.holds, self.needed = np.ascontiguousarray(holds[:, first]), needed
        self.weights = np.bincount(group, weights, len(first))
        self.points = np.bincount(group, minlength=len(first))

    def covered(self, chosen: list[int]) -> Array:
        return np.asarray(self.holds[chosen].sum(axis=0) >= self.needed)

    def weight(self, chosen: list[int]) -> float:
        return float(self.weights[self.covered(chosen)].sum())

    def _with_each(self, chosen: list[int], needed: int) -> Array:
        """The weight covered if each candidate in turn joins the chosen; -1 for those."""
        votes = self.holds[chosen].sum(axis=0)
        short = votes == needed - 1
        totals = np.einsum("cp,p->c", self.holds[:, short], self.weights[short])
        totals = totals + self.weights[votes >= needed].sum()
        totals[chosen] = -1
        return np.asarray(totals)

    def best(self, count: int, start: list[int]) -> tuple[list[int], bool]:
        """The best `count` candidates, and whether that is certain. A search begins at `start`."""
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
        totals = self._with_each(chosen, self.needed)
        return float(totals.max()), [*chosen, int(totals.argmax())]

    def overlaps(self, chosen: list[int]) -> list[tuple[int, ...]]:
        pairs = combinations(chosen, 2)
        return [(i, j) for i, j in pairs if (self.holds[i] & self.holds[j]).any()]
