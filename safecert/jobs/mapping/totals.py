"""Reduce the classified nodes of one chunk to the totals that the certificate needs."""

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.barrier.classify import Classified
from safecert.core.barrier.values import Values, kth_largest
from safecert.core.flowpipe.outcomes import Outcome
from safecert.core.model.grid import Grid
from safecert.core.model.status import Status
from safecert.storage.map.tally import Count, Score, Tally
from safecert.support.arrays import Array


def tally_of(barriers: Barriers, found: Classified, nodes: Array, points: Array) -> Tally:
    """Return the tally of these nodes, given their flat indices and their coordinates."""
    tally, inside = Tally(), found.values.h_agg >= 0
    if barriers.problem.plant.uncertainty:
        tally.add_count(Count.NOMINALLY_INSIDE, nodes=np.count_nonzero(found.values.h_nominal >= 0))
    _add_statuses(tally, found, nodes)
    _add_backups(tally, found.values, nodes)
    _add_edges(tally, barriers.problem.grid, nodes[inside], points[inside])
    _add_incompatible(tally, found, nodes, barriers.row_owners)
    _add_fragile(tally, found, nodes, barriers.choose)
    return tally


def _add_statuses(tally: Tally, found: Classified, nodes: Array) -> None:
    for status, count in zip(Status, np.bincount(found.status)):
        tally.add_count(status, nodes=count)
        if count and status > Status.OUTSIDE:
            chosen = found.status == status.value
            tally.add_scores(status, scores=found.values.h_agg[chosen], nodes=nodes[chosen])
    solved = ~np.isnan(found.margin)
    tally.add_scores(Score.NEGATED_MARGIN, scores=-found.margin[solved], nodes=nodes[solved])


def _add_backups(tally: Tally, values: Values, nodes: Array) -> None:
    tally.add_count(Count.IN_ANY_SET, nodes=(values.terminal >= 0).any(axis=0).sum())
    holds = values.h_backup >= 0
    covered = holds[:, holds.any(axis=0)]
    for j, count in enumerate(covered.sum(axis=1)):
        tally.add_count(Count.INSIDE, j, nodes=count)
        tally.add_count(Count.IN_SET, j, nodes=np.count_nonzero(values.terminal[j] >= 0))
        leaving = holds[j] & ~values.admissible[j]
        tally.add_count(Count.LEAVING_U, j, nodes=np.count_nonzero(leaving))
        h_backup = values.h_backup[j, leaving]
        tally.add_scores(Score.LEAVING_U, j, scores=h_backup, nodes=nodes[leaving])
    present = np.flatnonzero(covered.any(axis=1))
    flags = covered[present].astype(np.float32, order="C")
    # A matrix product would wake BLAS threads that compete with the workers, and einsum does not.
    shared = np.triu(np.einsum("in,jn->ij", flags, flags), 1)
    for (j, k), count in zip(present[np.argwhere(shared)].tolist(), shared[shared > 0].tolist()):
        tally.add_count(Count.OVERLAP, j, k, nodes=count)


def _add_edges(tally: Tally, grid: Grid, nodes: Array, points: Array) -> None:
    """Record how far these inside nodes extend along each axis, and which lie on its ends."""
    for i, axis in enumerate(grid.axes):
        for side, (sign, end) in enumerate(((-1, axis.low), (1, axis.high))):
            tally.add_scores(Score.EXTENT, i, side, scores=sign * points[:, i], nodes=nodes)
            if not (axis.fixed or axis.periodic) and (on_edge := points[:, i] == end).any():
                # A weight that is NaN counts as infinite, so that the edge is still reported.
                weights = np.fmin(grid.weights(points[on_edge]), np.inf)
                tally.add_count(Count.ON_EDGE, i, side, nodes=on_edge.sum())
                tally.add_scores(Score.EDGE_WEIGHT, i, side, scores=weights, nodes=nodes[on_edge])


def _add_incompatible(tally: Tally, found: Classified, nodes: Array, row_owners: Array) -> None:
    """Group the incompatible nodes by the backups whose rows conflict there."""
    incompatible = np.flatnonzero(found.status == Status.INCOMPATIBLE)
    tally.add_count(Count.ZERO_MARGIN, nodes=np.count_nonzero(found.margin[incompatible] == 0))
    rows = found.conflict[incompatible]
    # The padding of -1 becomes a repeat of the first row, which adds no backup.
    rows = np.where(rows < 0, rows[:, :1], rows)
    patterns, pattern_of = np.unique(row_owners[rows], axis=0, return_inverse=True)
    for i, pattern in enumerate(patterns):
        backups, members = np.unique(pattern), incompatible[pattern_of.ravel() == i]
        group, margins, factors = nodes[members], found.margin[members], found.alpha_factor[members]
        finite = np.isfinite(factors)
        tally.add_count(Count.INCOMPATIBLE_BY, *backups, nodes=len(group))
        tally.add_count(Count.BEYOND_ALPHA, *backups, nodes=(~finite).sum())
        tally.add_scores(Score.NEGATED_MARGIN_BY, *backups, scores=-margins, nodes=group)
        tally.add_scores(Score.ALPHA_FACTOR, *backups, scores=factors[finite], nodes=group[finite])


def _add_fragile(tally: Tally, found: Classified, nodes: Array, choose: int) -> None:
    for outcome, count in enumerate(np.bincount(found.outcome[found.status == Status.FRAGILE])):
        tally.add_count(Count.FRAGILE_BY, outcome, nodes=count)
    # A clearance lowers each constraint's rows, so one above their least puts the node outside.
    breaking = np.flatnonzero(found.outcome == Outcome.BREAKS)
    values = found.values.at(breaking)
    slack = np.where(values.h_backup >= 0, values.path, -np.inf)
    tally.add_scores(Score.CLEARANCE, scores=kth_largest(slack, choose), nodes=nodes[breaking])
