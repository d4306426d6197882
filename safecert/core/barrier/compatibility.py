"""Select the rows that are active at each state, and solve the compatibility problem over them.

margin(x) = max over u in U of  min over active rows c of  Lf c + Lg c u + alpha(c)
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.barrier.columns import LG
from safecert.core.barrier.lp.margins import RowTable, Solution
from safecert.core.barrier.values import Values, kth_largest
from safecert.support.arrays import Array

_SCREENED_BATCH = 16  # A batch may be so many times larger, since few of its rows are written.


class Compatibility(NamedTuple):
    """The solution at each state. Outside states have NaN, or -1 in `conflict`.

    So has every state of a plant with no inputs, since no filter has to meet its rows.

    Attributes:
        margin: the state is compatible if this is above 0.
        witness: an input in `U` that attains the margin.
        conflict: at an incompatible state, the rows that no input meets together, padded with -1.
        alpha_factor: at an incompatible state, the factor on alpha past which it is compatible, or
            inf if there is none.
    """

    margin: Array
    witness: Array
    conflict: Array
    alpha_factor: Array


def values_and_margins(barriers: Barriers, states: Array) -> tuple[Values, Compatibility]:
    """Return the barrier values of all states, and the margins of those that are inside."""
    count, inputs = len(states), len(barriers.region.half)
    solved = Compatibility(
        np.full(count, np.nan),
        np.full((count, inputs), np.nan),
        np.full((count, inputs + 1), -1, dtype=np.int32),
        np.full(count, np.nan),
    )
    if not barriers.problem.plant.inputs:
        return barriers.values(states), solved
    # One search for the worst disturbance can give both the values and the rows, since under this
    # rule every active row is of a flow that holds on the nominal plant.
    searched = bool(barriers.robust) and barriers.problem.barrier.active == "sets"
    values = barriers.nominal_values(states) if searched else barriers.values(states)
    inside = np.flatnonzero(values.h_agg >= 0)
    if barriers.screens_rows:
        for nodes in _batches(inside, _SCREENED_BATCH * barriers.batch):
            solution = barriers.solve(binding_rows(barriers, states[nodes], values.at(nodes)))
            solved.margin[nodes], solved.witness[nodes] = solution[:2]
        # To say why a state fails takes all of its rows.
        inside = inside[~((solved.margin[inside] > 0) & (solved.margin[inside] < np.inf))]
    for nodes in _batches(inside, barriers.batch):
        rows = active_rows(barriers, states[nodes], batch := values.at(nodes), lower=searched)
        if searched:
            for j in barriers.robust:
                values.worst(j).lower(nodes, batch.worst(j))
            holds = np.minimum(batch.least_row, batch.constraint).T >= 0
            kept = holds.sum(axis=1) >= barriers.choose
            rows, nodes = replace(rows, first=np.where(holds, rows.first, -1)).at(kept), nodes[kept]
        _solve(barriers, rows, solved, nodes)
    if searched:
        due = (values.h_backup >= 0) & (values.h_agg < 0)
        values = barriers.disturbed(states, values, due, thorough=True)
    return values, solved


def _batches(nodes: Array, most: int) -> Iterator[Array]:
    yield from np.array_split(nodes, -(-len(nodes) // most)) if len(nodes) else ()


def _solve(barriers: Barriers, rows: RowTable, found: Compatibility, nodes: Array) -> None:
    """Solve the problem for these nodes, and write the answers into `found`."""
    solution = barriers.solve(rows)
    # An inside state always has a row. Finding none is a fault, never a pass.
    found.margin[nodes] = np.where(solution.margin < np.inf, solution.margin, np.nan)
    found.witness[nodes] = solution.witness
    if len(bad := np.flatnonzero(solution.margin <= 0)):
        rows, solution = rows.at(bad), Solution(*(part[bad] for part in solution))
        found.conflict[nodes[bad]] = _conflict(barriers, rows, solution)
        found.alpha_factor[nodes[bad]] = barriers.hints.margins.least_gain(
            rows, barriers.region, 1.0
        )


def _conflict(barriers: Barriers, rows: RowTable, solution: Solution) -> Array:
    """Return the rows of the dual solution, or those of one backup that fails by itself."""
    conflict, worst = solution.rows.copy(), np.full(len(solution.rows), np.inf)
    for backup in np.flatnonzero((rows.first >= 0).any(axis=0)):
        alone = barriers.solve(rows.only(int(backup)))
        fails = (alone.margin <= 0) & (alone.margin < worst)
        conflict[fails], worst[fails] = alone.rows[fails], alone.margin[fails]
    return -np.sort(-conflict, axis=1)


class _Selection(NamedTuple):
    """A row is active if its backup is `wanted`, and its value is from `low` to `high`.

    `wanted` and `low` run over backups and states, and `high` over states.
    """

    wanted: Array
    low: Array
    high: Array


def _selection(barriers: Barriers, values: Values) -> _Selection:
    """Return the selection that the study's `active` rule makes."""
    barrier, backups = barriers.problem.barrier, barriers.problem.backups
    holds = values.h_backup >= 0
    # Every row of such a backup is non-negative, even if this second evaluation rounds one
    # to just below zero.
    whole = np.array([backup.choose == len(backup.components) for backup in backups])
    if barrier.active == "tight":
        pivot = np.minimum(kth_largest(values.least_row, barriers.choose), 1e300)
        band = barrier.band + 1e-9 * (1 + np.abs(pivot))
        wanted = (values.least_row <= pivot + band) | ~whole[:, None]
        return _Selection(wanted, np.tile(pivot - band, (len(holds), 1)), pivot + band)
    wanted = holds if barrier.active == "sets" else np.ones_like(holds)
    low = np.where(holds & whole[:, None], -np.inf, 0.0)
    return _Selection(wanted, low, np.full(holds.shape[1], np.inf))


def _table(barriers: Barriers, wanted: Array) -> Array:
    return np.empty((wanted.sum(axis=1) @ barriers.row_counts, LG + len(barriers.region.half)))


def active_rows(barriers: Barriers, states: Array, values: Values, lower: bool = False) -> RowTable:
    """Return the rows that the study's `active` rule selects.

    With `lower`, what the search for the worst disturbance finds is also written into `values`.
    """
    wanted, low, high = _selection(barriers, values)
    table, first, start = _table(barriers, wanted), np.full(wanted.shape, -1), 0
    for j, count in enumerate(barriers.row_counts):
        nodes = np.flatnonzero(wanted[j])
        first[j, nodes] = start + count * np.arange(len(nodes))
        rows = table[start : start + count * len(nodes)]
        if len(nodes) and lower and j in barriers.robust:
            worst = barriers.robust[j].fill(states[nodes], rows.reshape(len(nodes), -1))
            values.worst(j).lower(nodes, worst)
        elif len(nodes):
            barriers.row_scans[j](states[nodes], out=rows.reshape(len(nodes), -1))
        start += len(rows)
    counts = barriers.row_counts
    return RowTable(table, counts, first.T, first.T + counts, low.T, high)


def binding_rows(barriers: Barriers, states: Array, values: Values) -> RowTable:
    """Return enough of the active rows to give the margin and a witness, but not a row's index.

    This is constraint screening. The margin is at most the least of the rows' upper bounds over
    `U`, so a row whose lower bound is above that is the least at no input.
    """
    if not barriers.screens_rows:
        return active_rows(barriers, states, values)
    wanted, low, high = _selection(barriers, values)
    table, spans, start = _table(barriers, wanted), np.full((2, *wanted.shape), -1), 0
    least_upper = np.full(len(states), np.inf)
    for j, scan in enumerate(barriers.screening_scans):
        if len(nodes := np.flatnonzero(wanted[j])):
            points, limits = np.c_[states[nodes], low[j, nodes], high[nodes]], least_upper[nodes]
            places, count = scan.screen(points, limits, table[start:])
            spans[:, j, nodes], least_upper[nodes] = start + places, limits
            start += count
    anything = np.full(wanted.T.shape, -np.inf)
    return RowTable(table, barriers.row_counts, spans[0].T, spans[1].T, anything, least_upper)
