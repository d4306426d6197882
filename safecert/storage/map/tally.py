"""Totals and extremes over nodes. Merging is exact, so the order of chunks does not matter."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from safecert.support.arrays import Array


@dataclass
class Tally:
    """`peaks` holds the largest score under each key, and the first node that has it."""

    counts: Counter[str] = field(default_factory=Counter)
    peaks: dict[str, tuple[float, int]] = field(default_factory=dict)

    def count(self, key: str, amount: Any) -> None:
        if amount:
            self.counts[key] += int(amount)

    def peak(self, key: str, scores: Array, nodes: Array) -> None:
        if len(nodes):
            best = scores.max()
            self._offer(key, float(best), int(nodes[~(scores < best)].min()))

    def _offer(self, key: str, score: float, node: int) -> None:
        if key not in self.peaks or (score, -node) > (self.peaks[key][0], -self.peaks[key][1]):
            self.peaks[key] = score, node

    def merge(self, other: "Tally") -> None:
        self.counts.update(other.counts)
        for key, (score, node) in other.peaks.items():
            self._offer(key, score, node)

    def under(self, prefix: str) -> dict[tuple[int, ...], int]:
        """The counts with keys such as `prefix/0/2`, by their numbers."""
        keys = (key.split("/") for key in self.counts if key.startswith(prefix + "/"))
        found = {tuple(map(int, key[1:])): self.counts["/".join(key)] for key in keys}
        return dict(sorted(found.items()))
