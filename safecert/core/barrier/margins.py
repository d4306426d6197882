"""Solve the compatibility problem at many nodes, each over its own selection of rows."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from safecert.core.barrier.columns import ALPHA, LF, LG, VALUE
from safecert.core.barrier.region import Region
from safecert.core.compiler.routines import Routine
from safecert.steering.simplex.dual import Workspace, maximin, workspace
from safecert.support.arrays import Array

_NEWTON_STEPS = 60


class Solution(NamedTuple):
    """For each node. `rows` and `weights` are the dual; `slope` is d margin / d gain."""

    margin: Array
    witness: Array
    rows: Array
    weights: Array
    slope: Array


class _Gathered(NamedTuple):
    """One node's active rows, each `b + a @ u`."""

    a: Array
    b: Array
    places: Array  # in the table
    names: Array  # their indices among all backups' rows
    tags: Array  # which of them the dual holds


@dataclass(frozen=True)
class RowTable:
    """The rows of a batch of nodes, and which of them are active.

    Backup `j` has `counts[j]` rows. At node `i` the table holds them, or some of them, from
    `first[i, j]` to before `stop[i, j]`, unless `first` is negative there. A row is active if its
    value is from `low[i, j]` to `high[i]`. A row is known by its index among those of all backups.
    """

    table: Array
    counts: Array
    first: Array
    stop: Array
    low: Array
    high: Array

    @classmethod
    def whole(cls, rows: Array) -> "RowTable":
        """From `(nodes, rows, columns)`. A row is active if its value is 0."""
        nodes, count, columns = rows.shape
        first = np.arange(nodes)[:, None] * count
        selection = first, first + count, np.zeros((nodes, 1)), np.zeros(nodes)
        return cls(np.ascontiguousarray(rows).reshape(-1, columns), np.array([count]), *selection)

    def at(self, nodes: Array) -> "RowTable":
        return RowTable(self.table, self.counts, *(part[nodes] for part in self._selection))

    @property
    def _selection(self) -> tuple[Array, ...]:
        return self.first, self.stop, self.low, self.high

    def only(self, backup: int) -> "RowTable":
        return replace(self, first=np.where(np.arange(len(self.counts)) == backup, self.first, -1))

    def solve(self, region: Region, gain: Array | None = None) -> Solution:
        """The margin with `gain` times alpha: NaN if a rate is not finite, inf with no rows."""
        nodes, inputs, rows = len(self.first), len(region.half), int(self.counts.sum())
        solution = Solution(
            np.full(nodes, np.nan),
            np.full((nodes, inputs), np.nan),
            np.full((nodes, inputs + 1), -1),
            np.zeros((nodes, inputs + 1)),
            np.zeros(nodes),
        )
        selection = tuple(map(np.ascontiguousarray, self._selection))
        places, names, tags = (
            np.empty(count, dtype=np.int64) for count in (rows, rows, inputs + 1)
        )
        gathered = _Gathered(np.empty((inputs, rows)), np.empty(rows), places, names, tags)
        gain = np.ones(nodes) if gain is None else gain
        space = workspace(inputs, rows)
        _solve(region, self.table, self.counts, selection, gain, gathered, space, solution)
        return solution

    def least_gain(self, region: Region, start: float) -> Array:
        """The least gain from `start` up that makes the margin positive; inf if none does.

        The margin is concave in the gain, so Newton's method never steps past the root.
        """
        gain = np.full(len(self.first), start)
        nodes = np.arange(len(gain))
        for _ in range(_NEWTON_STEPS):
            margin, *_, slope = self.at(nodes).solve(region, gain[nodes])
            short = ~(margin > 0)
            with np.errstate(all="ignore"):
                step = np.where(slope > 0, -margin / slope, np.inf)[short]
                gain[nodes[short]] = (gain[nodes[short]] + step) * (1 + 1e-9) + 1e-300
            nodes = nodes[short & np.isfinite(gain[nodes])]
            if not len(nodes):
                break
        gain[nodes] = np.inf
        return gain


@Routine
def _solve(
    region: Region,
    table: Array,
    counts: Array,
    selection: tuple[Array, ...],
    gain: Array,
    gathered: _Gathered,
    space: Workspace,
    solution: Solution,
) -> None:
    first, stop, low, high = selection
    a, b, places, names, tags = gathered
    last, before = -1, np.int64(-1)  # the node that was solved last, and its number of rows
    for node in range(len(first)):
        count, identity, poison = np.int64(0), 0, 0.0  # a bare 0 would compile the solver twice
        same = True
        for backup in range(len(counts)):
            start, least, most = first[node, backup], low[node, backup], high[node]
            for offset in range(stop[node, backup] - start if start >= 0 else 0):
                row, slot = np.uint64(start + offset), np.uint64(count)
                if least <= table[row, VALUE] <= most:
                    size = table[row, LF] + gain[node] * table[row, ALPHA]
                    same, b[slot] = same & (b[slot] == size), size
                    for k in range(len(a)):
                        slope = table[row, LG + k]
                        same, a[k, slot] = same & (a[k, slot] == slope), slope
                        size += abs(slope)
                    poison += size * 0  # NaN as soon as any entry is not finite
                    places[slot], names[slot] = row, identity + offset
                    count += 1
            identity += counts[backup]
        if count == 0 or poison != 0:
            solution.margin[node], before = np.nan if count else np.inf, np.int64(-1)
            continue
        witness, weights = solution.witness[node], solution.weights[node]
        if same and count == before:  # as for nodes that share their flows, far from a constraint
            solution.margin[node] = solution.margin[last]
            for i in range(len(weights)):
                k = min(i, len(witness) - 1)
                witness[k], weights[i] = solution.witness[last, k], solution.weights[last, i]
        else:
            solution.margin[node] = maximin(region, a, b, count, space, witness, tags, weights)
        last, before = node, count
        for i in range(len(tags)):
            if np.isnan(solution.margin[node]):
                witness[min(i, len(witness) - 1)] = np.nan
            elif tags[i] >= 0:
                solution.slope[node] += weights[i] * table[places[tags[i]], ALPHA]
                solution.rows[node, i] = names[tags[i]]


def solve_plain(region: Region, offsets: Array, slopes: Array) -> Solution:
    """For each `i`, maximise the least of `offsets[i] + slopes[i] @ u`."""
    rows = np.zeros((*offsets.shape, LG + slopes.shape[-1]))
    rows[..., LF], rows[..., LG:] = offsets, slopes
    return RowTable.whole(rows).solve(region)
