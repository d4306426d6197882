"""The paper's filter: the QP over every backup's rows, or the best backup where that fails."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.barrier.columns import ALPHA, LF, LG, VALUE
from safecert.core.barrier.lp.region import admit
from safecert.core.compiler.scan import compiled
from safecert.core.guard.decision import Fallback, FallbackCause
from safecert.core.model.problem import H, Row
from safecert.core.model.schedule import at_takeover
from safecert.steering.filter.qp import FilterProgram, Unsolved
from safecert.steering.filter.routines import pivot
from safecert.steering.filter.rows import RowAlphas, Rows
from safecert.steering.simplex.dual import solve_plain
from safecert.support.arrays import Array

_FAR_MORE = 10
# This maps a state and an input to the rows after a period of that input.
RowsAfter = Callable[[Array, Array], Array]


class Proposal(NamedTuple):
    """The QP's input, or with a `fallback` the best backup's. `levels` rank the backups."""

    u: Array
    omega: float
    h: float
    fallback: Fallback | None
    levels: Array


class Proposer:
    """Call it with a state, its rows and a nominal input, for a `Proposal`.

    Unless it is `relaxed`, it is the combinatorial filter, which has no omega.
    """

    def __init__(self, barriers: Barriers, relaxed: bool) -> None:
        problem = barriers.problem
        self._problem, self._barriers = problem, barriers
        self._region, counts = self._barriers.region, problem.row_counts
        self.rows = Rows(barriers)
        self._starts = np.cumsum([0, *counts])
        self._program = FilterProgram(problem.input_set, problem.barrier.omega_weight, self._starts)
        chooses = [
            n - (len(b.components) - b.choose) * problem.variants
            for n, b in zip(counts, problem.backups)
        ]
        self._chooses = np.array([*chooses, problem.barrier.choose])
        self._rho = compiled([problem.barrier.rho], [H])
        laws = (at_takeover(problem.loop(backup).controller) for backup in problem.backups)
        self._controllers = [compiled(law, problem.plant.x) if law else None for law in laws]
        # These calls compile everything now, so that no call in flight waits for it.
        self._may_leave = any(backup.steps and backup.may_leave for backup in problem.backups)
        self.rows(corner := problem.grid.states(problem.grid.lower))
        if problem.period:
            self._serving(self.rows(corner), 0)
        if self._may_leave:
            self._barriers.nominal.values(corner[None])
        self._alphas = None if relaxed else RowAlphas(problem)

    def __call__(self, x: Array, rows: Array, nominal: Array) -> Proposal:
        levels, gaps = np.empty(len(self._starts) - 1), np.empty((len(rows), 1))
        h = pivot(rows, self._starts, self._chooses, levels, gaps)
        try:
            solution = self._solve(nominal, rows, levels, h, gaps)
        except Unsolved as unsolved:
            fallback = unsolved.fallback
            if fallback.cause is FallbackCause.FLOWS_NOT_FINITE and self._may_leave:
                values = self._barriers.nominal.values(x[None])
                if (values.least_row > -np.inf).sum() >= self._chooses[-1]:
                    fallback = Fallback(FallbackCause.FLOWS_LEAVE)
                    levels = levels if levels.max() > -np.inf else values.least_row[:, 0]
            return Proposal(
                self._fallback(x, rows, int(levels.argmax())), math.nan, h, fallback, levels
            )
        u = solution[:-1]
        admit(u, self._region)
        return Proposal(u, max(float(solution[-1]), 0.0), h, None, levels)

    def limiting_row(self, x: Array) -> Row:
        """Return a row of the backup that holds the pivot: one that is not finite, or its least."""
        rows = self.rows(x)
        levels = np.empty(len(self._starts) - 1)
        pivot(rows, self._starts, self._chooses, levels, np.empty((len(rows), 1)))
        j = np.argsort(-levels, kind="stable")[self._chooses[-1] - 1]
        its_rows = rows[self._starts[j] : self._starts[j + 1]]
        distance = np.where(
            np.isfinite(its_rows).all(axis=1), np.abs(its_rows[:, VALUE] - levels[j]), -1
        )
        return self._problem.row(int(self._starts[j] + np.nan_to_num(distance, nan=-1).argmin()))

    def _solve(self, nominal: Array, rows: Array, levels: Array, h: float, gaps: Array) -> Array:
        if not math.isfinite(h):
            raise Unsolved(FallbackCause.FLOWS_NOT_FINITE)
        if not math.isfinite(sum(nominal.tolist())):
            raise Unsolved(FallbackCause.NOMINAL_NOT_FINITE)
        if self._alphas:
            rows = rows.copy()
            rows[:, ALPHA] = self._alphas(h + np.abs(gaps))
            return self._program.solve(nominal, rows, levels, h, np.zeros_like(gaps))
        relief = self._rho(gaps)
        try:
            return self._program.solve(nominal, rows, levels, h, relief)
        except Unsolved:
            # Safety rests on the rows of the backups that hold; the others give continuity.
            return self._program.solve(nominal, rows, levels, h, relief, all_backups=False)

    def way_back(self, x: Array, rows: Array, proposal: Proposal, later: RowsAfter) -> Array:
        """Return the input for a state outside the safe set: usually the best backup's.

        A backup may stand still, so it gives way to the QP's input if that raises the pivot far
        more. If the QP has none, the input that serves the backup's rows best takes its place.
        """
        best = int(proposal.levels.argmax())
        own = self._fallback(x, rows, best)
        other = self._in_bounds(self._serving(rows, best)) if proposal.fallback else proposal.u
        scratch = np.empty(len(proposal.levels)), np.empty((len(rows), 1))
        now, after_own, after_other = (
            pivot(some, self._starts, self._chooses, *scratch)
            for some in (rows, later(x, own), later(x, other))
        )
        return other if after_other - now > _FAR_MORE * max(after_own - now, 0) else own

    def _fallback(self, x: Array, rows: Array, best: int) -> Array:
        """Return the best backup's input, or with no controller the input that serves its rows."""
        controller = self._controllers[best]
        return self._in_bounds(controller(x[None])[0] if controller else self._serving(rows, best))

    def _serving(self, rows: Array, backup: int) -> Array:
        """Return the input that leaves one backup's rows the largest margin."""
        its_rows = rows[None, self._starts[backup] : self._starts[backup + 1]]
        with np.errstate(invalid="ignore"):
            offsets = its_rows[..., LF] + its_rows[..., ALPHA]
        return np.asarray(solve_plain(self._region, offsets, its_rows[..., LG:]).witness[0])

    def _in_bounds(self, u: Array) -> Array:
        u = np.where(np.isnan(u), self._region.centre, u)
        admit(u, self._region)
        return u
