"""Solve the compatibility problem at many nodes, each over its own selection of rows.

A hint searches for the best input. `margin_at` then evaluates the margin at that input.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from safecert.core.barrier.columns import ALPHA, LF, LG, VALUE
from safecert.core.barrier.lp.region import Region
from safecert.core.barrier.lp.witness import margin_at
from safecert.core.compiler.routines import Routine
from safecert.support.arrays import Array

_NEWTON_STEPS = 60


class Solution(NamedTuple):
    """The solution at each node.

    Attributes:
        margin: the least condition at the witness. It is NaN if a rate is not finite or the search
            failed, and inf if no row is active.
        witness: an input in `U` that attains the margin.
        rows: the rows that limit the margin, by the dual solution, padded with -1.
        weights: their dual weights. Like the rows, they only explain.
        slope: the derivative of the margin by the gain on alpha.
    """

    margin: Array
    witness: Array
    rows: Array
    weights: Array
    slope: Array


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
    def whole(cls, rows: Array) -> RowTable:
        """Return the table of a `(nodes, rows, columns)` array. Rows of value 0 are active."""
        nodes, count, columns = rows.shape
        first = np.arange(nodes)[:, None] * count
        selection = first, first + count, np.zeros((nodes, 1)), np.zeros(nodes)
        return cls(np.ascontiguousarray(rows).reshape(-1, columns), np.array([count]), *selection)

    @property
    def selection(self) -> tuple[Array, ...]:
        return self.first, self.stop, self.low, self.high

    def at(self, nodes: Array) -> RowTable:
        """Return the table of these nodes alone."""
        return RowTable(self.table, self.counts, *(part[nodes] for part in self.selection))

    def only(self, backup: int) -> RowTable:
        """Return the table in which no other backup's rows are active."""
        return replace(self, first=np.where(np.arange(len(self.counts)) == backup, self.first, -1))


class _Gathered(NamedTuple):
    """Room for one node's active rows. The condition of row `i` is `b[i] + a[:, i] @ u`."""

    a: Array
    b: Array
    values: Array  # Each condition at the witness.
    places: Array  # Each row's index in the table.
    names: Array  # Each row's index among those of all backups.
    tags: Array  # The rows that the dual solution holds.


class MarginSolver:
    """The compatibility problem, compiled together with a search for its witness.

    Args:
        search: a compiled helper, `search(region, a, b, count, space, witness, tags, weights)`. It
            fills in the last three, and returns whether it succeeded.
        workspace: makes the search's `space`, given the numbers of inputs and rows.
    """

    def __init__(self, search: Callable[..., bool], workspace: Callable[[int, int], Any]) -> None:
        self._routine, self._workspace = _routine_with(search), workspace

    def solve(self, rows: RowTable, region: Region, gain: Array | None = None) -> Solution:
        """Return the solution at each node, with each node's alpha multiplied by its `gain`."""
        nodes, inputs, count = len(rows.first), len(region.half), int(rows.counts.sum())
        solution = Solution(
            np.full(nodes, np.nan),
            np.full((nodes, inputs), np.nan),
            np.full((nodes, inputs + 1), -1),
            np.zeros((nodes, inputs + 1)),
            np.zeros(nodes),
        )
        selection = tuple(map(np.ascontiguousarray, rows.selection))
        indices = (np.empty(size, dtype=np.int64) for size in (count, count, inputs + 1))
        gathered = _Gathered(np.empty((inputs, count)), np.empty(count), np.empty(count), *indices)
        gain = np.ones(nodes) if gain is None else gain
        space = self._workspace(inputs, count)
        self._routine(region, rows.table, rows.counts, selection, gain, gathered, space, solution)
        return solution

    def least_gain(self, rows: RowTable, region: Region, start: float) -> Array:
        """Return each node's least gain, from `start` up, with a positive margin; inf if none has.

        The margin is concave in the gain, so Newton's method never steps past the root.
        """
        gain = np.full(len(rows.first), start)
        nodes = np.arange(len(gain))
        for _ in range(_NEWTON_STEPS):
            margin, *_, slope = self.solve(rows.at(nodes), region, gain[nodes])
            short = ~(margin > 0)
            with np.errstate(all="ignore"):
                step = np.where(slope > 0, -margin / slope, np.inf)[short]
                gain[nodes[short]] = (gain[nodes[short]] + step) * (1 + 1e-9) + 1e-300
            nodes = nodes[short & np.isfinite(gain[nodes])]
            if not len(nodes):
                break
        gain[nodes] = np.inf
        return gain


def _routine_with(search: Callable[..., bool]) -> Routine:
    """Return the compiled loop over nodes, which gathers their active rows and calls `search`."""

    def solve(
        region: Region,
        table: Array,
        counts: Array,
        selection: tuple[Array, ...],
        gain: Array,
        gathered: _Gathered,
        space: Any,
        solution: Solution,
    ) -> None:
        first, stop, low, high = selection
        a, b, values, places, names, tags = gathered
        last, last_count = -1, np.int64(-1)  # The node that was solved last, and its active rows.
        for node in range(len(first)):
            # With a bare 0 for `count`, numba would compile the search twice.
            count, first_name, not_finite, same = np.int64(0), 0, 0.0, True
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
                        not_finite += size * 0  # This turns NaN once any entry is not finite.
                        places[slot], names[slot] = row, first_name + offset
                        count += 1
                first_name += counts[backup]
            if count == 0 or not_finite != 0:
                solution.margin[node], last_count = np.nan if count else np.inf, np.int64(-1)
                continue
            witness, weights = solution.witness[node], solution.weights[node]
            if same and count == last_count:  # Neighbours that share a flow often have equal rows.
                solution.margin[node] = solution.margin[last]
                for i in range(len(weights)):
                    k = min(i, len(witness) - 1)
                    witness[k], weights[i] = solution.witness[last, k], solution.weights[last, i]
            elif search(region, a, b, count, space, witness, tags, weights):
                solution.margin[node] = margin_at(region, a, b, count, witness, values)
            last, last_count = node, count
            for i in range(len(tags)):
                if np.isnan(solution.margin[node]):
                    witness[min(i, len(witness) - 1)] = np.nan
                elif 0 <= tags[i] < count:
                    solution.slope[node] += weights[i] * table[places[tags[i]], ALPHA]
                    solution.rows[node, i] = names[tags[i]]

    # The name is part of the key under which the machine code is cached.
    solve.__qualname__ += f" with {search.__module__}.{search.__qualname__}"
    return Routine(solve)
