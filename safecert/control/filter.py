"""The safety filter that a certificate is about."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from safecert.control.qp import FilterProgram, Unsolved
from safecert.errors import InputError
from safecert.kernels.columns import ALPHA, LF, LG
from safecert.kernels.compiler.scan import Scan, compiled
from safecert.kernels.filtering import pivot
from safecert.kernels.flows import row_scan
from safecert.kernels.lp.margins import solve_plain
from safecert.kernels.lp.region import admit, region_of
from safecert.study import Problem, StudyLike, problem_of
from safecert.study.model import H
from safecert.support.arrays import Array, numbers_of


@dataclass(frozen=True)
class FilterResult:
    """One decision of the filter.

    Attributes:
        u: the input to apply. It is always finite and in `U`.
        omega: the relaxation that the far rows needed; NaN in a fallback.
        h: the pivot, which is `h_agg` over the rows alone. Below 0 nothing is guaranteed,
            and above it the state itself may still break a constraint, by one step of a flow.
        status: `"ok"` if `u` solves the QP, `"fallback"` if it comes from the best backup.
        reason: why it fell back; empty otherwise.
        backup: the name of the best backup.
    """

    u: Array
    omega: float
    h: float
    status: Literal["ok", "fallback"]
    reason: str
    backup: str


class SafetyFilter:
    """Change a nominal input as little as safety allows:

        minimise |u - nominal|^2 + omega_weight * omega^2   over u in U, omega >= 0
        subject to  Lf c + Lg c u >= -alpha(c) - omega * rho(c - h)   for every row c

    Args:
        study: a `Study`, a path, or the name of a shipped study.
        method: `single_set`, `union_of_sets`, `single_backup` or `aggregate`.
        relaxed: False gives the earlier combinatorial filter, which has no `omega` and asks for
            `Lf c + Lg c u >= -alpha(h + |c - h|)`.
    """

    def __init__(
        self, study: StudyLike, method: str = "aggregate", *, relaxed: bool = True
    ) -> None:
        self._filter = Filter(problem_of(study).under(method), relaxed)

    def __call__(self, state: ArrayLike, nominal: ArrayLike) -> FilterResult:
        plant = self._filter.problem.plant
        x = _vector(state, "state", plant.states)[None]
        wanted = _vector(nominal, "nominal", plant.inputs)
        return self._filter.decide(x, self._filter.rows(x), wanted)


class Filter:
    """The filter in two steps, so that a hostile pilot can look at the rows before it asks."""

    def __init__(self, problem: Problem, relaxed: bool = True) -> None:
        self.problem = problem
        self._relaxed = relaxed
        self._region = region_of(problem.input_set)
        counts = problem.row_counts
        self._scans = Scan.abreast([row_scan(problem, b, single=True) for b in problem.backups])
        self._starts = np.cumsum([0, *counts])
        self._program = FilterProgram(problem.input_set, problem.barrier.omega_weight, self._starts)
        chooses = [n - len(b.components) + b.choose for n, b in zip(counts, problem.backups)]
        self._chooses = np.array([*chooses, problem.barrier.choose])
        self._rho = compiled([problem.barrier.rho], [H])
        self._controllers = [
            backup.controller and compiled(backup.controller, problem.plant.x)
            for backup in problem.backups
        ]
        if not relaxed:
            of_rows = [
                alpha
                for backup in problem.backups
                for alpha in [c.alpha for c in problem.constraints] * backup.steps
                + [backup.alpha] * len(backup.components)
            ]
            distinct = {alpha: i for i, alpha in enumerate(dict.fromkeys(of_rows))}
            self._alphas = compiled(list(distinct), [H])
            self._alpha_of_row = np.array([distinct[alpha] for alpha in of_rows])

    def rows(self, x: Array) -> Array:
        rows = np.empty((self._starts[-1], LG + len(self._region.half)))
        flat, start = rows.reshape(-1), 0
        for scan, members in self._scans:
            stop = start + members * scan.outputs
            scan(x.repeat(members, axis=0), out=flat[start:stop].reshape(members, -1))
            start = stop
        return rows

    def decide(self, x: Array, rows: Array, nominal: Array) -> FilterResult:
        levels, gaps = np.empty(len(self._starts) - 1), np.empty((len(rows), 1))
        h = pivot(rows, self._starts, self._chooses, levels, gaps)
        best = int(levels.argmax())
        name = self.problem.backups[best].name
        try:
            solution = self._solve(nominal, rows, levels, h, gaps)
        except Unsolved as reason:
            u = self._fallback(x, rows, best)
            return FilterResult(u, math.nan, h, "fallback", str(reason), name)
        u = solution[:-1]
        admit(u, *self._region)
        return FilterResult(u, max(float(solution[-1]), 0.0), h, "ok", "", name)

    def _solve(self, nominal: Array, rows: Array, levels: Array, h: float, gaps: Array) -> Array:
        if not math.isfinite(h):
            raise Unsolved("the state or its backup flows are not finite")
        if not math.isfinite(sum(nominal.tolist())):
            raise Unsolved("the nominal input is not finite")
        if not self._relaxed:
            rows = rows.copy()
            alphas = self._alphas(h + np.abs(gaps))
            rows[:, ALPHA] = alphas[np.arange(len(rows)), self._alpha_of_row]
            return self._program.solve(nominal, rows, levels, h, np.zeros_like(gaps))
        relief = self._rho(gaps)
        try:
            return self._program.solve(nominal, rows, levels, h, relief)
        except Unsolved:
            # Safety rests on the rows of the backups that hold; the far ones buy continuity.
            return self._program.solve(nominal, rows, levels, h, relief, far_too=False)

    def _fallback(self, x: Array, rows: Array, best: int) -> Array:
        """The best backup's controller; without one, the input that serves its rows best."""
        if controller := self._controllers[best]:
            u = controller(x)[0]
        else:
            own = rows[None, self._starts[best] : self._starts[best + 1]]
            with np.errstate(invalid="ignore"):
                offsets = own[..., LF] + own[..., ALPHA]
            u = solve_plain(self._region, offsets, own[..., LG:]).witness[0]
        u = np.where(np.isnan(u), self._region.centre, u)
        admit(u, *self._region)
        return u


def _vector(given: ArrayLike, what: str, names: tuple[str, ...]) -> Array:
    vector = numbers_of(given, names)
    if vector is None or vector.size != len(names):
        raise InputError(f"the {what} must be {len(names)} numbers ({', '.join(names)})")
    return vector.ravel()
