"""A problem's barrier functions, compiled: their values and their rows at any states."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from safecert.core.barrier.columns import LG
from safecert.core.barrier.flows import RowScan, row_stages, screening_scan, value_scan
from safecert.core.barrier.hints import Hints
from safecert.core.barrier.lp.margins import RowTable, Solution
from safecert.core.barrier.lp.region import Region, region_of
from safecert.core.barrier.robust import RobustFlow, Worst, explicit_row_stages
from safecert.core.barrier.sharing import cyclic_states
from safecert.core.barrier.values import FlowValues, Values, kth_largest
from safecert.core.compiler.scan import Scan, compiled
from safecert.core.compiler.shared import MOST_ROWS, SharedScan
from safecert.core.flowpipe.equations import Equations
from safecert.core.graph import Node, minimum
from safecert.core.graph.integration import if_finite
from safecert.core.model.backup import Backup
from safecert.core.model.chart import surface_dimension
from safecert.core.model.inputs import TOLERANCE
from safecert.core.model.problem import Problem
from safecert.support.arrays import Array
from safecert.support.locks import once

_BATCH_BYTES = 8_000_000  # Rows are used while they are still in the processor's cache.


class Barriers:
    """The compiled barrier functions of a problem. Threads may share one instance.

    Each kernel is compiled when it is first needed. With `shortcuts`, states share flows where they
    can, and rows that cannot bind are screened out. Tests compare the results with and without.
    """

    def __init__(self, problem: Problem, hints: Hints, shortcuts: bool = True) -> None:
        self.problem, self.hints, self.shortcuts = problem, hints, shortcuts
        self.choose = problem.barrier.choose
        self.row_counts = np.array(problem.row_counts)
        columns = LG + len(problem.plant.u)
        self.batch = max(8, _BATCH_BYTES // (8 * columns * int(self.row_counts.sum())))
        fits = columns * self.row_counts.max() < MOST_ROWS
        self.screens_rows = bool(shortcuts and fits and not problem.uncertainty)

    def of(self, problem: Problem) -> Barriers:
        """Return the barriers of another problem, with the same hints and shortcuts."""
        return Barriers(problem, self.hints, self.shortcuts)

    @once
    def nominal(self) -> Barriers:
        """The barriers of the nominal plant."""
        return self.of(self.problem.against(None)) if self.problem.uncertainty else self

    @once
    def row_owners(self) -> Array:
        """The index of the backup that each row belongs to."""
        return np.repeat(np.arange(len(self.row_counts)), self.row_counts)

    @once
    def region(self) -> Region:
        return region_of(self.problem.input_set)

    @once
    def chart(self) -> Scan:
        """The compiled map from the grid's coordinates to the state."""
        return compiled(self.problem.grid.state, self.problem.grid.coordinates)

    @once
    def invariant_surface(self) -> Equations | None:
        """The equations of the chart's surface, if they show exactly that no flow leaves it."""
        found, problem = Equations(self.problem, self.hints.relations), self.problem
        across = len(problem.plant.x) - surface_dimension(problem.grid)[0]
        return found if found.exact and len(found.functions) == across else None

    def on_grid(self, nodes: Sequence[Node]) -> Scan:
        """Compile functions of the state as functions of the grid's coordinates."""
        return compiled(self.problem.on_grid(nodes), self.problem.grid.coordinates)

    def field(self, node: Node, undefined: float = -np.inf) -> Callable[[Array], Array]:
        """Compile one function as `on_grid` does, with the infinity `undefined` in place of NaN."""
        scan, settle = self.on_grid([node]), np.fmax if undefined < 0 else np.fmin
        return lambda points: settle(scan(points)[:, 0], undefined)

    def cyclic_states(self, backup: Backup) -> list[int]:
        """Return the states in which two states may differ and still share this backup's flow."""
        return cyclic_states(self.problem, backup) if self.shortcuts else []

    @once
    def value_scans(self) -> list[SharedScan]:
        problem = self.problem
        return [value_scan(problem, b, self.cyclic_states(b)) for b in problem.backups]

    @once
    def screening_scans(self) -> list[SharedScan]:
        problem, region = self.problem, self.region
        return [screening_scan(problem, b, region, self.cyclic_states(b)) for b in problem.backups]

    @once
    def robust(self) -> dict[int, RobustFlow]:
        """The worst-case flow of each backup that has a flow, by index. An exact plant has none."""
        problem, search = self.problem, self.hints.disturbance
        flows = ((j, backup) for j, backup in enumerate(problem.backups) if backup.steps)
        return {j: RobustFlow(problem, b, search) for j, b in flows if problem.uncertainty}

    @once
    def row_scans(self) -> list[RowScan]:
        plain = explicit_row_stages if self.problem.uncertainty else row_stages
        return [
            self.robust[j].rows if j in self.robust else Scan(*plain(self.problem, backup))
            for j, backup in enumerate(self.problem.backups)
        ]

    def rows(self, states: Array) -> Array:
        """Return every row of every backup, with the shape `(states, rows, columns)`."""
        rows = np.hstack([scan(states) for scan in self.row_scans])
        return rows.reshape(len(states), self.row_counts.sum(), LG + len(self.region.half))

    def solve(self, rows: RowTable) -> Solution:
        """Return the compatibility margin of each node's active rows, with its witness."""
        return self.hints.margins.solve(rows, self.region)

    @once
    def _constraint(self) -> Scan:
        x = self.problem.plant.x
        return compiled([if_finite(x, minimum(self.problem.psi))], x)

    def constraint(self, states: Array) -> Array:
        """Return the least constraint at each state, or -inf where that is undefined."""
        return np.fmax(self._constraint(states)[:, 0], -np.inf)

    def flow(self, backup: int, states: Array) -> FlowValues:
        """Return one backup's values, under the worst disturbance that is found."""
        values = self._nominal_flow(backup, states)
        if backup in self.robust and (holds := values.least >= 0).any():
            worst = Worst(values.least, values.path, values.admissible)
            worst.lower(holds, self.robust[backup](states[holds]))
        return values

    def _nominal_flow(self, backup: int, states: Array) -> FlowValues:
        least, path, excess, terminal = self.value_scans[backup](states)
        # fmax drops a NaN in favour of its other argument.
        least, path, terminal = (np.fmax(part, -np.inf) for part in (least, path, terminal))
        return FlowValues(least, path, terminal, excess <= TOLERANCE)

    def nominal_values(self, states: Array) -> Values:
        """Return the values of all backups on the nominal plant."""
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
        """Return the values of all backups, under the worst disturbances that are found.

        A flow that fails on the nominal plant is negative without any search. If `thorough`, the
        backup that decides an outside state gets a short search all the same, for a smoother map.
        """
        values = self.nominal_values(states)
        return self.disturbed(states, values, values.h_backup >= 0, thorough)

    def disturbed(self, states: Array, nominal: Values, due: Array, thorough: bool) -> Values:
        """Return the `nominal` values, lowered in place by a search of the flows that are `due`.

        `due` runs over backups and states. `thorough` is as for `values`.
        """
        if not self.robust:
            return nominal
        h, least = nominal.h_backup, nominal.least_row
        deciding = (h == nominal.h_nominal) & (h < 0) & (h > -np.inf) & thorough
        for j, flow in self.robust.items():
            if due[j].any():
                nominal.worst(j).lower(due[j], flow(states[due[j]]))
            if (chosen := deciding[j]).any():
                least[j, chosen] = np.minimum(least[j, chosen], flow.quick_least(states[chosen]))
        h = np.minimum(least, nominal.constraint)
        return replace(nominal, h_backup=h, h_agg=kth_largest(h, self.choose))
