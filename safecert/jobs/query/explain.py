"""Find the row that limits each state, and the `omega` that the filter would need there."""

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.barrier.columns import ALPHA, LF, VALUE
from safecert.core.barrier.lp.margins import RowTable
from safecert.core.barrier.values import Values, kth_largest
from safecert.core.compiler.scan import compiled
from safecert.core.model.problem import H, Problem
from safecert.jobs.query.entries import Limit
from safecert.support.arrays import Array


def explain(barriers: Barriers, states: Array, values: Values) -> tuple[Array, Array]:
    """Return the code of each state's limit, and the least `omega` at which its QP is feasible.

    A code is the index of a row, or `-1 - i` for constraint `i` at the state itself. An `omega` is
    inf if no value is enough, and NaN for a plant with no inputs.
    """
    limits, omega = np.empty(len(states), dtype=int), np.full(len(states), np.nan)
    for start in range(0, len(states), barriers.batch):
        part = slice(start, start + barriers.batch)
        rows = barriers.rows(states[part])
        with np.errstate(invalid="ignore"):
            limits[part] = _limits(barriers, states[part], values.at(part), rows)
            if barriers.problem.plant.inputs:
                omega[part] = _least_omega(barriers, values.at(part), rows)
    return limits, omega


def limit_named(problem: Problem, code: int) -> Limit:
    """Return the limit that a code from `explain` stands for."""
    if code < 0:
        return Limit(None, problem.constraints[-1 - code].name, 0.0)
    row = problem.row(code)
    return Limit(row.backup, row.constraint, row.time)


def _limits(barriers: Barriers, states: Array, values: Values, rows: Array) -> Array:
    """Return the code of the least row of the backup that decides each state's `h_agg`.

    A constraint at the state itself takes that row's place if it is lower, or if it is broken.
    """
    problem = barriers.problem
    deciding = np.argsort(-values.h_backup, axis=0, kind="stable")[barriers.choose - 1]
    least = values.least_row[deciding, np.arange(len(states))]
    # The rows come from another kernel than `least` does, so the nearest is taken. NaN comes first.
    distance = np.nan_to_num(np.abs(rows[..., VALUE] - least[:, None]), nan=-1, posinf=1e308)
    limits = np.where(barriers.row_owners == deciding[:, None], distance, np.inf).argmin(axis=1)
    if not problem.constraints:
        return np.asarray(limits)
    psi = compiled(problem.psi, problem.plant.x)(states)
    at_state = (values.constraint < 0) | (values.constraint < least)
    return np.where(at_state, -1 - psi.argmin(axis=1), limits)


def _least_omega(barriers: Barriers, values: Values, rows: Array) -> Array:
    """Return the least `omega` at which one input in `U` meets every row `c` of the filter:

        Lf c + alpha(c) + Lg c u + omega * rho(c - pivot) >= 0

    That is the problem of the least gain on alpha, once `alpha(c)` has joined `Lf c` and `rho` has
    taken its place. `rows` is overwritten to that end.
    """
    levels = np.where(values.admissible, values.least_row, -np.inf)
    pivot = kth_largest(levels, barriers.choose)
    gaps = rows[..., VALUE] - pivot[:, None]
    # The row that is the pivot may differ from it by rounding, and must not be relaxed.
    gaps[np.abs(gaps) <= 1e-11 * (1 + np.abs(pivot[:, None]))] = 0
    rho = compiled([barriers.problem.barrier.rho], [H])
    rows[..., LF] += rows[..., ALPHA]
    rows[..., ALPHA] = rho(gaps.reshape(-1, 1)).reshape(gaps.shape)
    # Of a backup below the pivot, the filter leaves out the rows that are not finite, and all rows
    # if its flow diverges or leaves U. A negative value makes the solver leave them out too.
    below = (levels < pivot).T[:, barriers.row_owners]
    void = (levels == -np.inf).T[:, barriers.row_owners]
    rows[..., VALUE] = -1.0 * (below & (void | ~np.isfinite(rows).all(axis=2)))
    omega = barriers.hints.margins.least_gain(RowTable.whole(rows), barriers.region, 0.0)
    return np.where(pivot > -np.inf, omega, np.inf)
