"""Tightens the QP's rows, so that the guard will accept what the QP proposes.

The rows are those of one flow, with an input that may change at any instant. The guard holds the
input for a period, and follows every flow that the errors of the estimates allow.
"""

from collections.abc import Callable

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.barrier.columns import LF, LG, VALUE
from safecert.core.barrier.flows import rk4_step
from safecert.core.barrier.scale import state_scale
from safecert.core.compiler.scan import Scan, Stage, compiled
from safecert.core.flowpipe.prediction import PredictionError
from safecert.core.graph import ZERO, or_else, parameter, substitute, variables
from safecert.core.graph.integration import runge_kutta
from safecert.core.model.backup import Backup
from safecert.core.model.problem import Problem
from safecert.support.arrays import Array

# A margin is these multiples of what a row loses to an error in the start, and to a steady one in
# what the controller sees. The guard allows for one error in the start, and the next estimate may
# differ from this one by two more.
_OF_START, _OF_CONTROLLER = 3.0, 2.0


class ErrorMargins:
    """Call it with a predicted state, for what its errors can cost each row, to first order."""

    def __init__(self, barriers: Barriers) -> None:
        problem, x = barriers.problem, barriers.problem.plant.x
        self._variants = problem.variants
        self._values = [_values(problem, backup) for backup in problem.backups]
        least = [parameter(1e-3 * size) for size in state_scale(barriers, 0)]
        bounds = PredictionError(problem.loop(problem.backups[0]), x)(
            [(v, v) for v in x], ZERO, least
        )
        stated = problem.timing.state_error or [0.0] * len(x)
        self._errors = compiled([or_else(b, parameter(e)) for b, e in zip(bounds, stated)], x)
        # The first changes nothing. The others move the start, or what the controller sees.
        self._changes = np.eye(2 * len(x) + 1)[:, 1:]
        self._weights = np.repeat([_OF_START, _OF_CONTROLLER], len(x))

    def __call__(self, x: Array) -> Array:
        points = self._changes * np.tile(self._errors(x[None])[0], 2)
        points[:, : len(x)] += x
        values = np.hstack([scan(points) for scan in self._values])
        with np.errstate(all="ignore"):
            margins = self._weights @ np.abs(values[1:] - values[0])
        return np.where(margins < np.inf, margins, 0).repeat(self._variants)


def _values(problem: Problem, backup: Backup) -> Scan:
    """Compile the values of a backup's rows, from a start and an error in what it sees."""
    x, bias = problem.plant.x, variables("the error", len(problem.plant.x))
    loop = problem.loop(backup)
    now, first, after = rk4_step(loop)
    if backup.steps:
        law = substitute(loop.controller, {v: v + e for v, e in zip(x, bias)})
        after[: len(x)] = runge_kutta(problem.plant.closed_loop(law), x, loop.schedule.step)
    along = substitute(problem.psi, dict(zip(x, after)))
    return Scan(
        Stage([*x, *bias], [*first, *bias]),
        Stage([*now, *bias], after, along, repeats=backup.steps, fused=True),
        Stage([*now, *bias], outputs=backup.components),
    )


class HeldLoss:
    """Makes each row ask for what it loses while an input is held, as on a curved boundary.

    `rows_at` maps a state to its rows.
    """

    def __init__(self, barriers: Barriers, rows_at: Callable[[Array], Array]) -> None:
        plant, self._period = barriers.problem.plant, barriers.problem.period or 0.0
        after = runge_kutta(plant.dynamics, plant.x, parameter(self._period))
        self._after, self._rows_at = compiled(after, [*plant.x, *plant.u]), rows_at
        self._half = barriers.region.half

    def rows_after(self, x: Array, u: Array) -> Array:
        """Return the rows after one period of `u`."""
        return self._rows_at(self._after(np.concatenate([x, u])[None])[0])

    def __call__(self, x: Array, rows: Array, u: Array, share: float) -> Array:
        """Return the rows at `x` with lower rates.

        Each rate falls by twice what a period of `u` loses, and by a `share` of what inputs can do.
        """
        later, rows = self.rows_after(x, u), rows.copy()
        with np.errstate(all="ignore"):
            actual = (later[:, VALUE] - rows[:, VALUE]) / self._period
            lost = rows[:, LF] + rows[:, LG:] @ u - actual
            shift = 2 * np.where((lost > 0) & (lost < np.inf), lost, 0)
            rows[:, LF] -= shift + share * np.abs(rows[:, LG:]) @ self._half
        return rows
