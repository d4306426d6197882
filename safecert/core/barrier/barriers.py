"""A problem's barrier functions, compiled: their values and their rows at any states."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from safecert.core.barrier.columns import LG
from safecert.core.barrier.flows import RowScan, row_scan, sieve_scan, value_scan
from safecert.core.barrier.region import Region, region_of
from safecert.core.barrier.robust import RobustFlow, explicit_rows
from safecert.core.barrier.sharing import own_states
from safecert.core.compiler.scan import Scan, compiled
from safecert.core.compiler.shared import MOST_ROWS, SharedScan
from safecert.core.graph import Node, minimum
from safecert.core.graph.integration import if_finite
from safecert.core.model.backup import Backup
from safecert.core.model.inputs import TOLERANCE
from safecert.core.model.problem import Problem
from safecert.support.arrays import Array
from safecert.support.locks import once

_BATCH_BYTES = 8_000_000  # rows are used while they are still in the processor's cache


def kth_largest(values: Array, k: int) -> Array:
    """Along the first axis."""
    return np.asarray(values.max(axis=0) if k == 1 else np.partition(values, -k, axis=0)[-k])


@dataclass(frozen=True)
class Values:
    """`constraint`, `h_agg` and `h_nominal` are over states; the others over backups and states.

    None is ever NaN: doubt reads as -inf.
    """

    constraint: Array  # the least constraint at the state itself
    h_agg: Array
    h_nominal: Array  # h_agg on the nominal plant
    h_backup: Array
    least_row: Array  # h_backup without the constraints at the state itself
    path: Array  # the least row before the terminal ones
    terminal: Array  # the terminal set's function at the state itself
    admissible: Array  # whether the controller stays in U along the flow

    def at(self, states: Array | slice) -> "Values":
        return Values(*(field[..., states] for field in vars(self).values()))

    def rows_of(self, backup: int) -> tuple[Array, Array, Array]:
        """What a search can lower."""
        return self.least_row[backup], self.path[backup], self.admissible[backup]

    def lower(self, backup: int, chosen: Array, worst: Sequence[Array]) -> None:
        _lower(self.rows_of(backup), chosen, worst)


def _lower(parts: Sequence[Array], chosen: Array, worst: Sequence[Array]) -> None:
    for part, found in zip(parts, worst):
        part[chosen] = np.minimum(part[chosen], found)


class Barriers:
    """Kernels compile when they are first needed. Threads may share one instance.

    Being `thrifty`, it shares flows and skips rows that cannot bind. Tests compare the two ways.
    """

    def __init__(self, problem: Problem, thrifty: bool = True) -> None:
        self.problem, self.thrifty = problem, thrifty
        self.choose = problem.barrier.choose
        self.row_counts = np.array(problem.row_counts)
        columns = LG + len(problem.plant.inputs)
        self.batch = max(8, _BATCH_BYTES // (8 * columns * int(self.row_counts.sum())))
        fits = columns * self.row_counts.max() < MOST_ROWS
        self.sievable = bool(thrifty and fits and not problem.uncertainty)

    def own_states(self, backup: Backup, held: bool = False) -> list[int]:
        """Those in which states that share this backup's flow may differ."""
        return own_states(self.problem, backup, held) if self.thrifty else []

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
    def value_scans(self) -> list[SharedScan]:
        return [value_scan(self.problem, b, self.own_states(b)) for b in self.problem.backups]

    @once
    def sieves(self) -> list[SharedScan]:
        problem = self.problem
        return [sieve_scan(problem, b, self.region, self.own_states(b)) for b in problem.backups]

    @once
    def robust(self) -> dict[int, RobustFlow]:
        """By backup, for those with a flow on an uncertain plant."""
        problem = self.problem
        flows = ((j, backup) for j, backup in enumerate(problem.backups) if backup.steps)
        return {j: RobustFlow(problem, backup) for j, backup in flows if problem.uncertainty}

    @once
    def nominal(self) -> "Barriers":
        return (
            Barriers(self.problem.against(None), self.thrifty) if self.problem.uncertainty else self
        )

    @once
    def row_scans(self) -> list[RowScan]:
        plain = explicit_rows if self.problem.uncertainty else row_scan
        return [
            self.robust[j].rows if j in self.robust else plain(self.problem, backup)
            for j, backup in enumerate(self.problem.backups)
        ]

    def rows(self, states: Array) -> Array:
        """Every row of every backup, with shape `(states, rows, columns)`."""
        rows = np.hstack([scan(states) for scan in self.row_scans])
        return rows.reshape(len(states), self.row_counts.sum(), LG + len(self.region.half))

    def constraint(self, states: Array) -> Array:
        return np.fmax(self._constraint(states)[:, 0], -np.inf)

    def flow(self, backup: int, states: Array) -> tuple[Array, Array, Array, Array]:
        """One backup's `least_row`, `path`, `terminal` and `admissible`."""
        least, path, terminal, admissible = self._nominal_flow(backup, states)
        if backup in self.robust and (own := least >= 0).any():
            _lower((least, path, admissible), own, self.robust[backup](states[own]))
        return least, path, terminal, admissible

    def _nominal_flow(self, backup: int, states: Array) -> tuple[Array, Array, Array, Array]:
        least, path, excess, terminal = self.value_scans[backup](states)
        # fmax drops a NaN in favour of its other argument.
        least, path, terminal = (np.fmax(part, -np.inf) for part in (least, path, terminal))
        return least, path, terminal, excess <= TOLERANCE

    def nominal_values(self, states: Array) -> Values:
        shape = len(self.problem.backups), len(states)
        least, path, terminal = np.empty((3, *shape))
        admissible = np.empty(shape, dtype=bool)
        for j in range(shape[0]):
            least[j], path[j], terminal[j], admissible[j] = self._nominal_flow(j, states)
        constraint = self.constraint(states)
        h_backup = np.minimum(least, constraint)
        h_agg = kth_largest(h_backup, self.choose)
        return Values(constraint, h_agg, h_agg, h_backup, least, path, terminal, admissible)

    def values(self, states: Array, thorough: bool = True) -> Values:
        """Under uncertainty, a flow that fails on the nominal plant needs no search to be negative.

        If `thorough`, the backup that decides an outside state gets a short one all the same.
        """
        values = self.nominal_values(states)
        return self.disturbed(states, values, values.h_backup >= 0, thorough)

    def disturbed(self, states: Array, nominal: Values, due: Array, thorough: bool) -> Values:
        """Search the flows that are `due`, by backup and state. It lowers `nominal`'s rows."""
        if not self.robust:
            return nominal
        h, least = nominal.h_backup, nominal.least_row
        deciding = (h == nominal.h_nominal) & (h < 0) & (h > -np.inf) & thorough
        for j, flow in self.robust.items():
            if due[j].any():
                nominal.lower(j, due[j], flow(states[due[j]]))
            if deciding[j].any():
                _lower([least[j]], deciding[j], [flow.glance(states[deciding[j]])])
        h = np.minimum(least, nominal.constraint)
        return replace(nominal, h_backup=h, h_agg=kth_largest(h, self.choose))
