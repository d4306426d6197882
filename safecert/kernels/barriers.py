"""A problem's barrier functions, compiled: their values and their rows at any states."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from safecert.graph import Node, minimum
from safecert.kernels.columns import LG
from safecert.kernels.compiler.scan import Scan, compiled
from safecert.kernels.flows import if_finite, row_scan, value_scan
from safecert.kernels.lp.margins import RowTable
from safecert.kernels.lp.region import Region, region_of
from safecert.study import Problem
from safecert.study.inputs import TOLERANCE
from safecert.support.arrays import Array
from safecert.support.locks import once

_BATCH_BYTES = 8_000_000  # rows are used while they are still in the processor's cache


def kth_largest(values: Array, k: int) -> Array:
    """Along the first axis."""
    return np.asarray(values.max(axis=0) if k == 1 else np.partition(values, -k, axis=0)[-k])


@dataclass(frozen=True)
class Values:
    """`constraint` and `h_agg` are over states; the others over backups and states.

    None is ever NaN: doubt reads as -inf.
    """

    constraint: Array  # the least constraint at the state itself
    h_agg: Array
    h_backup: Array
    least_row: Array  # h_backup without the constraints at the state itself
    path: Array  # the least row before the terminal ones
    terminal: Array  # the terminal set's function at the state itself
    admissible: Array  # whether the controller stays in U along the flow

    def at(self, states: Array | slice) -> "Values":
        return Values(*(field[..., states] for field in vars(self).values()))


class Barriers:
    """Kernels compile when they are first needed. Threads may share one instance."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.choose = problem.barrier.choose
        self.row_counts = np.array(problem.row_counts)
        columns = LG + len(problem.plant.inputs)
        self.batch = max(8, _BATCH_BYTES // (8 * columns * int(self.row_counts.sum())))

    @once
    def row_owners(self) -> Array:
        """The backup of each row."""
        return np.repeat(np.arange(len(self.row_counts)), self.row_counts)

    @once
    def region(self) -> Region:
        return region_of(self.problem.input_set)

    @once
    def chart(self) -> Scan:
        """Coordinates to the state."""
        return compiled(self.problem.grid.state, self.problem.grid.coordinates)

    def on_grid(self, nodes: Sequence[Node]) -> Scan:
        """Functions of the state, compiled as functions of the grid's coordinates."""
        return compiled(self.problem.on_grid(nodes), self.problem.grid.coordinates)

    def field(self, node: Node, doubt: float = -np.inf) -> Callable[[Array], Array]:
        """As `on_grid` for one function, with the infinity `doubt` in place of NaN."""
        scan, settle = self.on_grid([node]), np.fmax if doubt < 0 else np.fmin
        return lambda points: settle(scan(points)[:, 0], doubt)

    @once
    def _constraint(self) -> Scan:
        x = self.problem.plant.x
        return compiled([if_finite(x, minimum(self.problem.psi))], x)

    @once
    def value_scans(self) -> list[Scan]:
        return [value_scan(self.problem, backup) for backup in self.problem.backups]

    @once
    def row_scans(self) -> list[Scan]:
        return [row_scan(self.problem, backup) for backup in self.problem.backups]

    def rows(self, states: Array) -> Array:
        """Every row of every backup, with shape `(states, rows, columns)`."""
        rows = np.hstack([scan(states) for scan in self.row_scans])
        return rows.reshape(len(states), self.row_counts.sum(), LG + len(self.region.half))

    def constraint(self, states: Array) -> Array:
        return np.fmax(self._constraint(states)[:, 0], -np.inf)

    def flow(self, backup: int, states: Array) -> tuple[Array, Array, Array, Array]:
        """One backup's `least_row`, `path`, `terminal` and `admissible`."""
        least, path, excess, terminal = self.value_scans[backup](states).T
        # fmax drops a NaN in favour of its other argument.
        least, path, terminal = (np.fmax(part, -np.inf) for part in (least, path, terminal))
        return least, path, terminal, excess <= TOLERANCE

    def values(self, states: Array) -> Values:
        shape = len(self.problem.backups), len(states)
        least, path, terminal = np.empty((3, *shape))
        admissible = np.empty(shape, dtype=bool)
        for j in range(shape[0]):
            least[j], path[j], terminal[j], admissible[j] = self.flow(j, states)
        constraint = self.constraint(states)
        h_backup = np.minimum(least, constraint)
        h_agg = kth_largest(h_backup, self.choose)
        return Values(constraint, h_agg, h_backup, least, path, terminal, admissible)

    def active_rows(self, states: Array, values: Values) -> RowTable:
        """The rows that the study's `active` rule selects, computed only where some may be."""
        barrier, backups = self.problem.barrier, self.problem.backups
        holds = values.h_backup >= 0
        # Every row of such a backup is non-negative, even if this second evaluation rounds one
        # to just below zero.
        whole = np.array([backup.choose == len(backup.components) for backup in backups])
        low = np.where(holds & whole[:, None], -np.inf, 0.0)
        high = np.full(len(states), np.inf)
        wanted = holds if barrier.active == "sets" else np.ones_like(holds)
        if barrier.active == "tight":
            pivot = np.minimum(kth_largest(values.least_row, self.choose), 1e300)
            band = barrier.band + 1e-9 * (1 + np.abs(pivot))
            low, high = np.broadcast_to(pivot - band, low.shape), pivot + band
            wanted = values.least_row <= high
            wanted |= ~whole[:, None]
        table = np.empty((wanted.sum(axis=1) @ self.row_counts, LG + len(self.region.half)))
        first, start = np.full(wanted.shape, -1), 0
        for j, count in enumerate(self.row_counts):
            nodes = np.flatnonzero(wanted[j])
            first[j, nodes] = start + count * np.arange(len(nodes))
            rows = table[start : start + count * len(nodes)]
            if len(nodes):
                self.row_scans[j](states[nodes], out=rows.reshape(len(nodes), -1))
            start += len(rows)
        return RowTable(table, self.row_counts, first.T, low.T, high)
