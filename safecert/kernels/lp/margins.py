"""Solve the compatibility problem at many nodes, each over its own selection of rows."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from safecert.kernels.columns import ALPHA, LF, LG, VALUE
from safecert.kernels.compiler.cache import Routine
from safecert.kernels.lp.region import Region
from safecert.kernels.lp.simplex import Workspace, maximin, workspace
from safecert.support.arrays import Array

_NEWTON_STEPS = 60


class Solution(NamedTuple):
    """For each node. `rows` and `weights` are the dual; `slope` is d margin / d gain."""

    margin: Array
    witness: Array
    rows: Array
    weights: Array
    slope: Array


@dataclass(frozen=True)
class RowTable:
    """The rows of a batch of nodes, and which of them are active.

    Backup `j` has `counts[j]` rows at node `i`, from `table[first[i, j]]` on, unless `first` is
    negative there. A row is active if its value is from `low[i, j]` to `high[i]`. A row is known
    by its index among the rows of all backups.
    """

    table: Array
    counts: Array
    first: Array
    low: Array
    high: Array

    @classmethod
    def whole(cls, rows: Array) -> "RowTable":
        """From `(nodes, rows, columns)`. A row is active if its value is 0."""
        nodes, count, columns = rows.shape
        selection = np.arange(nodes)[:, None] * count, np.zeros((nodes, 1)), np.zeros(nodes)
        return cls(np.ascontiguousarray(rows).reshape(-1, columns), np.array([count]), *selection)

    def at(self, nodes: Array) -> "RowTable":
        return replace(self, first=self.first[nodes], low=self.low[nodes], high=self.high[nodes])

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
        selection = tuple(np.ascontiguousarray(part) for part in (self.first, self.low, self.high))
        gathered = np.empty((inputs, rows)), np.empty(rows), np.empty((2, rows), dtype=np.int64)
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
    gathered: tuple[Array, ...],
    space: Workspace,
    solution: Solution,
) -> None:
    first, low, high = selection
    a, b, origin = gathered
    for node in range(len(first)):
        count, identity, poison = np.int64(0), 0, 0.0  # a bare 0 would compile the solver twice
        for backup in range(len(counts)):
            start, least, most = first[node, backup], low[node, backup], high[node]
            for offset in range(counts[backup] if start >= 0 else 0):
                row, slot = np.uint64(start + offset), np.uint64(count)
                if least <= table[row, VALUE] <= most:
                    size = b[slot] = table[row, LF] + gain[node] * table[row, ALPHA]
                    for k in range(len(a)):
                        a[k, slot] = table[row, LG + k]
                        size += abs(table[row, LG + k])
                    poison += size * 0  # NaN as soon as any entry is not finite
                    origin[0, slot], origin[1, slot] = row, identity + offset
                    count += 1
            identity += counts[backup]
        if count == 0:
            solution.margin[node] = np.inf
        elif poison == 0:
            witness, rows = solution.witness[node], solution.rows[node]
            weights = solution.weights[node]
            solution.margin[node] = maximin(region, a, b, count, space, witness, rows, weights)
            failed = np.isnan(solution.margin[node])
            for i in range(len(rows)):
                if failed:
                    rows[i], witness[min(i, len(witness) - 1)] = -1, np.nan
                elif rows[i] >= 0:
                    solution.slope[node] += weights[i] * table[origin[0, rows[i]], ALPHA]
                    rows[i] = origin[1, rows[i]]


def solve_plain(region: Region, offsets: Array, slopes: Array) -> Solution:
    """For each `i`, maximise the least of `offsets[i] + slopes[i] @ u`."""
    rows = np.zeros((*offsets.shape, LG + slopes.shape[-1]))
    rows[..., LF], rows[..., LG:] = offsets, slopes
    return RowTable.whole(rows).solve(region)
