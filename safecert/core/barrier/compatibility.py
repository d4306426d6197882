"""The rows that are active at many states, and the compatibility problem over them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from safecert.core.barrier.barriers import Barriers, Values, kth_largest
from safecert.core.barrier.columns import LG
from safecert.core.barrier.margins import RowTable, Solution
from safecert.support.arrays import Array

_SIEVED_BATCH = 16  # times the usual one, since few rows are written


class Solved(NamedTuple):
    """Over states. Only incompatible ones have a `conflict` and an `alpha_factor`."""

    margin: Array
    witness: Array
    conflict: Array  # the rows that no input meets together, padded with -1
    alpha_factor: Array  # past this factor on alpha the state is compatible; inf if none will do


def survey(barriers: Barriers, states: Array) -> tuple[Values, Solved]:
    """The values, and the problem's solution at each inside state."""
    count, inputs = len(states), len(barriers.region.half)
    solved = Solved(
        np.full(count, np.nan),
        np.full((count, inputs), np.nan),
        np.full((count, inputs + 1), -1, dtype=np.int32),
        np.full(count, np.nan),
    )
    # One search can serve both, since these rows are of flows that hold on the nominal plant.
    searched = bool(barriers.robust) and barriers.problem.barrier.active == "sets"
    values = barriers.nominal_values(states) if searched else barriers.values(states)
    inside = np.flatnonzero(values.h_agg >= 0)
    if barriers.sievable:
        for nodes in _batches(inside, _SIEVED_BATCH * barriers.batch):
            solution = binding_rows(barriers, states[nodes], values.at(nodes)).solve(
                barriers.region
            )
            solved.margin[nodes], solved.witness[nodes] = solution[:2]
        # To say why a state fails takes all of its rows.
        inside = inside[~((solved.margin[inside] > 0) & (solved.margin[inside] < np.inf))]
    for nodes in _batches(inside, barriers.batch):
        rows = active_rows(barriers, states[nodes], own := values.at(nodes), lower=searched)
        if searched:
            for j in barriers.robust:
                values.lower(j, nodes, own.rows_of(j))
            holds = np.minimum(own.least_row, own.constraint).T >= 0
            kept = holds.sum(axis=1) >= barriers.choose
            rows, nodes = replace(rows, first=np.where(holds, rows.first, -1)).at(kept), nodes[kept]
        _solve(barriers, rows, solved, nodes)
    if searched:
        due = (values.h_backup >= 0) & (values.h_agg < 0)
        values = barriers.disturbed(states, values, due, thorough=True)
    return values, solved


def _batches(nodes: Array, most: int) -> Iterator[Array]:
    yield from np.array_split(nodes, -(-len(nodes) // most)) if len(nodes) else ()


def _solve(barriers: Barriers, rows: RowTable, found: Solved, nodes: Array) -> None:
    solution = rows.solve(barriers.region)
    # An inside state always has a row. Finding none is a fault, never a pass.
    found.margin[nodes] = np.where(solution.margin < np.inf, solution.margin, np.nan)
    found.witness[nodes] = solution.witness
    if len(bad := np.flatnonzero(solution.margin <= 0)):
        rows, solution = rows.at(bad), Solution(*(part[bad] for part in solution))
        found.conflict[nodes[bad]] = _conflict(barriers, rows, solution)
        found.alpha_factor[nodes[bad]] = rows.least_gain(barriers.region, 1.0)


def _conflict(barriers: Barriers, rows: RowTable, solution: Solution) -> Array:
    """The dual's rows. If one backup fails by itself, the dual of that backup alone."""
    conflict, worst = solution.rows.copy(), np.full(len(solution.rows), np.inf)
    for backup in np.flatnonzero((rows.first >= 0).any(axis=0)):
        alone = rows.only(int(backup)).solve(barriers.region)
        blamed = (alone.margin <= 0) & (alone.margin < worst)
        conflict[blamed], worst[blamed] = alone.rows[blamed], alone.margin[blamed]
    return -np.sort(-conflict, axis=1)


class _Selection(NamedTuple):
    """A row is active if its value is from `low` to `high`, and its backup is `wanted`."""

    wanted: Array  # over backups and states
    low: Array  # the same
    high: Array  # over states


def _selection(barriers: Barriers, values: Values) -> _Selection:
    """By the study's `active` rule."""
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
    """The rows that the study's `active` rule selects, computed only where some may be.

    `lower` puts what the search for them finds into `values`.
    """
    wanted, low, high = _selection(barriers, values)
    table, first, start = _table(barriers, wanted), np.full(wanted.shape, -1), 0
    for j, count in enumerate(barriers.row_counts):
        nodes = np.flatnonzero(wanted[j])
        first[j, nodes] = start + count * np.arange(len(nodes))
        rows = table[start : start + count * len(nodes)]
        if len(nodes) and lower and j in barriers.robust:
            values.lower(
                j, nodes, barriers.robust[j].fill(states[nodes], rows.reshape(len(nodes), -1))
            )
        elif len(nodes):
            barriers.row_scans[j](states[nodes], out=rows.reshape(len(nodes), -1))
        start += len(rows)
    counts = barriers.row_counts
    return RowTable(table, counts, first.T, first.T + counts, low.T, high)


def binding_rows(barriers: Barriers, states: Array, values: Values) -> RowTable:
    """Enough of the active rows to give the margin and a witness, but not a row's index.

    A row's *floor* and *ceiling* bound its condition over `U`. The margin is at most the lowest
    ceiling, so a row whose floor is above that is the least at no input.
    """
    if not barriers.sievable:
        return active_rows(barriers, states, values)
    wanted, low, high = _selection(barriers, values)
    table, spans, start = _table(barriers, wanted), np.full((2, *wanted.shape), -1), 0
    ceiling = np.full(len(states), np.inf)
    for j, scan in enumerate(barriers.sieves):
        if len(nodes := np.flatnonzero(wanted[j])):
            points, limits = np.c_[states[nodes], low[j, nodes], high[nodes]], ceiling[nodes]
            own, count = scan.sieve(points, limits, table[start:])
            spans[:, j, nodes], ceiling[nodes] = start + own, limits
            start += count
    anything = np.full(wanted.T.shape, -np.inf)
    return RowTable(table, barriers.row_counts, spans[0].T, spans[1].T, anything, ceiling)
