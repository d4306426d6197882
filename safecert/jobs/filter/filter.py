"""The safety filter that a certificate is about."""

from copy import deepcopy
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from safecert.core.guard.assurance import Assurance, unending
from safecert.core.guard.guard import NO_PERIOD, Guard
from safecert.core.model.problem import Problem
from safecert.core.model.timing import Timing
from safecert.errors import InputError
from safecert.steering.filter.proposal import Proposer
from safecert.storage.checks import Check
from safecert.study import StudyLike, load, problem_of
from safecert.study.sections.periods import unfit
from safecert.support import arguments
from safecert.support.arrays import Array, numbers_of
from safecert.version import __version__


@dataclass(frozen=True)
class FilterResult:
    """One decision of the filter.

    Attributes:
        u: the input to apply. It is always finite and in `U`.
        omega: the relaxation that the far rows needed; NaN in a fallback.
        h: the pivot, which is `h_agg` over the rows alone, of the flows that keep to `U`.
        status: `"ok"` if the QP was solved, `"fallback"` if the best backup stood in for it.
        reason: why it fell back; empty otherwise.
        backup: the name of the backup that the guard verified, or else of the best one.
        guard_acted: whether the guard changed the proposed input.
        guaranteed: whether, with `u` held for a period and this filter in the loop from then on,
            no pilot can ever break a constraint. It is never true without a period.
        redundant: whether, beyond that, `choose` backups still recover after this period.
        caveat: what is lacking if either of those is false; empty otherwise.
    """

    u: Array
    omega: float
    h: float
    status: Literal["ok", "fallback"]
    reason: str
    backup: str
    guard_acted: bool = False
    guaranteed: bool = False
    redundant: bool = False
    caveat: str = NO_PERIOD


class SafetyFilter:
    """Change a nominal input as little as safety allows. This QP proposes an input:

        minimise |u - nominal|^2 + omega_weight * omega^2   over u in U, omega >= 0
        subject to  Lf c + Lg c u >= -alpha(c) - omega * rho(c - h)   for every row c

    With a period, a guard then decides, and the result says whether safety is guaranteed. The
    premises of that guarantee are audited first, which can take some seconds. The guard remembers
    its last decision, so give each vehicle a filter of its own. A copy or a pickle is one: it is
    rebuilt from the study's text, and goes on from the same memory.

    Args:
        study: a `Study`, a path, or the name of a shipped study.
        method: `single_set`, `union_of_sets`, `single_backup` or `aggregate`.
        relaxed: False gives the earlier combinatorial filter, which has no `omega` and asks for
            `Lf c + Lg c u >= -alpha(h + |c - h|)`.
        period: for how long each input is held; the study's `[flight] period` by default.

    Attributes:
        period: the period in use, or None.
    """

    def __init__(
        self,
        study: StudyLike,
        method: str = "aggregate",
        *,
        relaxed: bool = True,
        period: float | None = None,
    ) -> None:
        study = load(study)
        period = None if period is None else arguments.positive("period", period)
        self._source = study, method, bool(relaxed), period
        self._build()

    def _build(self, checks: list[Check] | None = None) -> None:
        """The premises are audited, unless `checks` come from a filter of the same source."""
        study, method, relaxed, period = self._source
        problem = problem_of(study)
        if period is not None:
            problem = problem.timed(Timing(period))
            if cause := unfit(period, problem.backups):
                raise InputError(f"period: {cause}")
        self.period, problem = problem.period, problem.under(method)
        assurance = None if checks is None else Assurance(problem, checks)
        self._filter = Filter(problem, relaxed, assurance)

    def __getstate__(self) -> dict[str, Any]:
        guard = self._filter.guard
        return {
            "attributes": {name: value for name, value in vars(self).items() if name != "_filter"},
            "version": __version__,
            "checks": guard and deepcopy(guard.assurance.checks),
            "guard": guard and guard.snapshot(),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        """What another release audited or verified is not taken on trust."""
        vars(self).update(state["attributes"])
        trusted = state["version"] == __version__
        self._build(state["checks"] if trusted else None)
        if trusted and self._filter.guard:
            self._filter.guard.restore(state["guard"])

    def __call__(self, state: ArrayLike, nominal: ArrayLike) -> FilterResult:
        plant = self._filter.problem.plant
        x = _vector(state, "state", plant.states)
        wanted = _vector(nominal, "nominal", plant.inputs)
        return self._filter.decide(x, self._filter.proposer.rows(x), wanted)


class Filter:
    """The filter, given its rows, so that a hostile pilot can look at those before it asks."""

    def __init__(
        self, problem: Problem, relaxed: bool = True, assurance: Assurance | None = None
    ) -> None:
        self.problem, self._names = problem, problem.backup_names
        self.proposer = Proposer(problem, relaxed)
        self.guard = Guard(problem, assurance or Assurance(problem)) if problem.period else None

    def decide(self, x: Array, rows: Array, nominal: Array) -> FilterResult:
        u, omega, h, reason, levels = self.proposer(x, rows, nominal)
        if self.guard is None:
            best = self.problem.backups[levels.argmax()]
            caveat = NO_PERIOD + f"; {unending(best)}" * best.horizon_only
            return FilterResult(
                u, omega, h, "fallback" if reason else "ok", reason, best.name, caveat=caveat
            )
        ruling = self.guard(x, u, levels)
        if not (ruling.recovering or reason):
            omega, reason = np.nan, ruling.caveat
        return FilterResult(
            ruling.u,
            omega,
            h,
            "fallback" if reason else "ok",
            reason,
            self._names[ruling.backup],
            ruling.u.tolist() != u.tolist(),
            ruling.guaranteed,
            not ruling.caveat,
            ruling.caveat,
        )


def _vector(given: ArrayLike, what: str, names: tuple[str, ...]) -> Array:
    vector = numbers_of(given, names)
    if vector is None or vector.size != len(names):
        raise InputError(f"the {what} must be {len(names)} numbers ({', '.join(names)})")
    return vector.ravel()
