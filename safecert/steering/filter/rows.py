"""The rows of the filter's QP, at one predicted state."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.barrier.columns import ALPHA, LG, VALUE
from safecert.core.barrier.flows import RowScan, row_scan
from safecert.core.barrier.robust import RobustFlow, explicit_rows
from safecert.core.compiler.scan import Scan, compiled
from safecert.core.graph import ZERO, parameter
from safecert.core.model.backup import Backup
from safecert.core.model.problem import H, Problem
from safecert.steering.filter.tightening import ErrorMargins
from safecert.support.arrays import Array


class Rows:
    """Call it with a state for every row there, with the shape `(rows, columns)`.

    The rows are those of the map, less a margin for any error in the predicted state.
    """

    def __init__(self, barriers: Barriers) -> None:
        problem, counts = barriers.problem, barriers.problem.row_counts
        self._shape = sum(counts), LG + len(problem.plant.inputs)
        self._scans: Sequence[tuple[RowScan, int, int]]  # Each has its backups and outputs.
        if problem.uncertainty:
            flows = zip(problem.backups, counts)
            self._scans = [(_robust_rows(barriers, b), 1, n * self._shape[1]) for b, n in flows]
        else:
            scans = [row_scan(problem, backup, for_filter=True) for backup in problem.backups]
            self._scans = [(scan, count, scan.outputs) for scan, count in Scan.side_by_side(scans)]
        # With exact estimates of an exact plant, the prediction has next to no error.
        erring = problem.timing.state_error or (problem.timing.delay and problem.uncertainty)
        self._margins = (ErrorMargins(barriers), RowAlphas(problem)) if erring else None

    def __call__(self, x: Array) -> Array:
        rows = np.empty(self._shape)
        flat, start = rows.reshape(-1), 0
        for scan, members, outputs in self._scans:
            stop = start + members * outputs
            scan(x[None].repeat(members, axis=0), out=flat[start:stop].reshape(members, -1))
            start = stop
        if self._margins:
            margins, alphas = self._margins
            rows[:, VALUE] -= margins(x)
            rows[:, ALPHA] = alphas(rows[:, VALUE])
        return rows


class RowAlphas:
    """Call it with a value for each row, to get that row's `alpha` of it."""

    def __init__(self, problem: Problem) -> None:
        of_rows = [
            alpha
            for backup in problem.backups
            for alpha in [c.alpha for c in problem.constraints] * backup.steps
            + [backup.alpha] * len(backup.components)
        ]
        distinct = {alpha: i for i, alpha in enumerate(dict.fromkeys(of_rows))}
        self._alphas = compiled(list(distinct), [H])
        self._of_row = np.repeat([distinct[alpha] for alpha in of_rows], problem.variants)

    def __call__(self, values: Array) -> Array:
        return np.asarray(self._alphas(values.reshape(-1, 1))[np.arange(len(values)), self._of_row])


class PresentRows:
    """Adds the constraints that an input moves at once, as they are at the state itself.

    A flow's rows begin one step into it, so they let a pilot break such a constraint by as much as
    the backup would make good in that step. The guard would refuse that at every call.
    """

    def __init__(self, barriers: Barriers) -> None:
        problem, variants = barriers.problem, barriers.problem.variants
        starts = np.cumsum([0, *problem.row_counts])
        flows = [start for start, backup in zip(starts, problem.backups) if backup.steps]
        direct = [
            (i, c)
            for i, c in enumerate(problem.constraints if flows else ())
            if any(gain is not ZERO for gain in problem.plant.lie_derivatives(c.value)[1:])
        ]
        # For each flow, these are the indices of those constraints' rows at its first step.
        within = [i * variants + k for i, _ in direct for k in range(variants)]
        self._first_step = np.add.outer(flows, within).astype(int)
        blank = replace(problem.backups[0].without_flow, choose=1)
        sets = [
            replace(blank, components=(c.value - parameter(c.clearance),), alpha=c.alpha)
            for _, c in direct
        ]
        self._rows = Rows(barriers.of(replace(problem, backups=tuple(sets)))) if sets else None

    def __call__(self, x: Array, rows: Array) -> Array:
        """Return the rows, with the state's own in place of each first step's that is higher."""
        if not self._rows:
            return rows
        present, first, rows = self._rows(x), rows[self._first_step], rows.copy()
        lower = present[:, VALUE] < first[..., VALUE]
        rows[self._first_step] = np.where(lower[..., None], present, first)
        return rows


def _robust_rows(barriers: Barriers, backup: Backup) -> RowScan:
    """Compile one backup's rows on an uncertain plant, to serve one state at a time."""
    if backup.steps:
        return RobustFlow(barriers.problem, backup, barriers.hints.disturbance, single=True).rows
    return explicit_rows(barriers.problem, backup, single=True)
