"""Why states are as they are: the row that limits each, and the omega that its filter needs."""

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.barrier.columns import ALPHA, LF, VALUE
from safecert.core.barrier.lp.margins import RowTable
from safecert.core.barrier.values import Values, kth_largest
from safecert.core.compiler.scan import compiled
from safecert.core.model.problem import H
from safecert.support.arrays import Array


def explain(barriers: Barriers, states: Array, values: Values) -> tuple[Array, Array]:
    """Each state's limiting row, or `-1 - i` for constraint `i` at the state itself; and the least
    `omega` at which its filter's QP is feasible, or inf.
    """
    limits, omega = np.empty(len(states), dtype=int), np.empty(len(states))
    for start in range(0, len(states), barriers.batch):
        part = slice(start, start + barriers.batch)
        rows = barriers.rows(states[part])
        with np.errstate(invalid="ignore"):
            limits[part] = _limits(barriers, states[part], values.at(part), rows)
            omega[part] = _least_omega(barriers, values.at(part), rows)
    return limits, omega


def _limits(barriers: Barriers, states: Array, values: Values, rows: Array) -> Array:
    problem = barriers.problem
    deciding = np.argsort(-values.h_backup, axis=0, kind="stable")[barriers.choose - 1]
    least = values.least_row[deciding, np.arange(len(states))]
    distance = np.nan_to_num(np.abs(rows[..., VALUE] - least[:, None]), nan=-1, posinf=1e308)
    limits = np.where(barriers.row_owners == deciding[:, None], distance, np.inf).argmin(axis=1)
    if not problem.constraints:
        return np.asarray(limits)
    now = compiled(problem.psi, problem.plant.x)(states)
    at_once = (values.constraint < 0) | (values.constraint < least)
    return np.where(at_once, -1 - now.argmin(axis=1), limits)


def _least_omega(barriers: Barriers, values: Values, rows: Array) -> Array:
    """The search for the least gain on alpha, with `rho` in alpha's place. It overwrites `rows`."""
    levels = np.where(values.admissible, values.least_row, -np.inf)
    pivot = kth_largest(levels, barriers.choose)
    gaps = rows[..., VALUE] - pivot[:, None]
    gaps[np.abs(gaps) <= 1e-11 * (1 + np.abs(pivot[:, None]))] = 0  # the pivot's own row
    rho = compiled([barriers.problem.barrier.rho], [H])
    rows[..., LF] += rows[..., ALPHA]
    rows[..., ALPHA] = rho(gaps.reshape(-1, 1)).reshape(gaps.shape)
    # Like the filter, leave out the far rows that are not finite, and flows that leave U.
    far = (levels < pivot).T[:, barriers.row_owners]
    diverged = (levels == -np.inf).T[:, barriers.row_owners]
    rows[..., VALUE] = -1.0 * (far & (diverged | ~np.isfinite(rows).all(axis=2)))
    omega = barriers.hints.margins.least_gain(RowTable.whole(rows), barriers.region, 0.0)
    return np.where(pivot > -np.inf, omega, np.inf)
