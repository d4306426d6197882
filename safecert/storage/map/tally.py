"""Totals and maxima over the nodes of a map.

Each chunk has a tally, which its line in the ledger stores. Merging tallies is exact, so the totals
do not depend on the order in which the chunks finish.
"""

from collections import Counter
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple, SupportsInt

import numpy as np

from safecert.core.model.grid import Grid
from safecert.core.model.status import STATUS_NAMES, Status
from safecert.support.arrays import Array


class Count(Enum):
    """The kinds of node that a tally counts, besides those of each `Status`.

    Most kinds take indices, as the comments show. `j` and `k` are backups, and `side` is 0 at the
    lower end of an axis and 1 at the upper. `*backups` are those whose rows conflict.
    """

    NOMINALLY_INSIDE = "nominal"  # The node is inside on the nominal plant.
    IN_ANY_SET = "in_any_set"  # It is in some terminal set, whatever the constraints.
    IN_SET = "in_set"  # (j): It is in this terminal set, whatever the constraints.
    INSIDE = "inside"  # (j): It is in this backup's safe set.
    LEAVING_U = "leaving"  # (j): It is in that safe set, but the flow's input leaves `U`.
    OVERLAP = "overlap"  # (j, k): It is in the safe sets of both backups, where j < k.
    ON_EDGE = "edge"  # (axis, side): It is inside, and on this edge of the grid.
    ZERO_MARGIN = "ties"  # It is incompatible, with a margin of exactly 0.
    INCOMPATIBLE_BY = "cause"  # (*backups): It is incompatible through their rows.
    BEYOND_ALPHA = "incurable"  # (*backups): Likewise, and no factor on alpha mends it.
    FRAGILE_BY = "fragile"  # (outcome): It is fragile, with this `Outcome`.


class Score(Enum):
    """The values whose maximum a tally keeps. The indices are as for `Count`.

    An inside `Status` serves as a score too, and stands for `h_agg` at the nodes of that status.
    """

    NEGATED_MARGIN = "margin"  # Its maximum is at the node with the least margin.
    EXTENT = "extent"  # (axis, side): An inside node's coordinate, negated for side 0.
    LEAVING_U = "leaving"  # (j): `h_backup` at the nodes of `Count.LEAVING_U`.
    EDGE_WEIGHT = "edge"  # (axis, side): The chart's weight at the nodes of `Count.ON_EDGE`.
    NEGATED_MARGIN_BY = "cause"  # (*backups): Likewise, within `Count.INCOMPATIBLE_BY`.
    ALPHA_FACTOR = "factor"  # (*backups): The finite factors on alpha that those nodes need.
    CLEARANCE = "clearance"  # The clearance that it takes to exclude a node whose flow breaks.


class Peak(NamedTuple):
    """The maximum of a score, and the flat index in the grid of the first node that attains it."""

    score: float
    node: int

    def point(self, grid: Grid) -> Array:
        """Return the coordinates of that node."""
        indices = np.unravel_index(self.node, grid.shape)
        return np.array([axis.values[i] for axis, i in zip(grid.axes, indices)])


def _key(kind: Status | Count | Score, indices: tuple[int, ...]) -> str:
    """Return the key under which the ledger stores an entry, such as `overlap/0/2`."""
    name = STATUS_NAMES[kind] if isinstance(kind, Status) else kind.value
    return "/".join([name, *map(str, indices)])


@dataclass
class Tally:
    """The counts and peaks of some nodes. Only the ledger needs the two tables themselves."""

    counts: Counter[str] = field(default_factory=Counter)
    peaks: dict[str, Peak] = field(default_factory=dict)

    def add_count(self, kind: Status | Count, *indices: int, nodes: SupportsInt) -> None:
        """Count this many more nodes of a kind."""
        if nodes:
            self.counts[_key(kind, indices)] += int(nodes)

    def add_scores(self, kind: Status | Score, *indices: int, scores: Array, nodes: Array) -> None:
        """Take in a score for each of these nodes, which are given by their flat indices."""
        if len(nodes):
            best = scores.max()
            first = nodes[~(scores < best)].min()
            self._keep_higher(_key(kind, indices), Peak(float(best), int(first)))

    def merge(self, other: Tally) -> None:
        """Add the tally of other nodes to this one."""
        self.counts.update(other.counts)
        for key, peak in other.peaks.items():
            self._keep_higher(key, peak)

    def _keep_higher(self, key: str, new: Peak) -> None:
        old = self.peaks.get(key)
        if old is None or (new.score, -new.node) > (old.score, -old.node):
            self.peaks[key] = new

    def count(self, kind: Status | Count, *indices: int) -> int:
        """Return the number of nodes of a kind."""
        return self.counts[_key(kind, indices)]

    def counts_by_index(self, kind: Count) -> dict[tuple[int, ...], int]:
        """Return each count of a kind that is above zero, by its indices and in their order."""
        found = {
            tuple(map(int, key.split("/")[1:])): count
            for key, count in self.counts.items()
            if key.startswith(f"{kind.value}/")
        }
        return dict(sorted(found.items()))

    def has_peak(self, kind: Status | Score, *indices: int) -> bool:
        """Return whether any node had this score."""
        return _key(kind, indices) in self.peaks

    def peak(self, kind: Status | Score, *indices: int) -> Peak:
        """Return the maximum of a score that some node had."""
        return self.peaks[_key(kind, indices)]
