"""The safety filter that a certificate is about."""

import pickle
from dataclasses import dataclass
from typing import Any, Literal

from numpy.typing import ArrayLike

from safecert.core.model.verdict import Verdict
from safecert.errors import InputError
from safecert.jobs.filter.guarded import Filter
from safecert.jobs.filter.premises import NO_PERIOD, Premises
from safecert.storage.checks import Check
from safecert.study import Study, StudyLike, load, problem_of
from safecert.study.sections.flight import why_unfit
from safecert.support import arguments
from safecert.support.arrays import Array, numbers_of
from safecert.support.source import source_digest


@dataclass(frozen=True)
class FilterResult:
    """One decision of the filter.

    Attributes:
        u: the input to apply. It is always finite and in `U`.
        omega: the relaxation that the far rows needed; NaN in a fallback.
        h: the pivot, which is `h_agg` over the rows alone, of the flows that keep to `U`. It is
            taken at the predicted state, less a margin for any state error.
        status: `"fallback"` if the best backup stood in for the QP, or if the guard could verify
            no input, and otherwise `"ok"`.
        reason: why it fell back; empty otherwise.
        backup: the name of the backup that the guard verified, or else of the best one.
        guard_acted: whether the guard changed the proposed input.
        guaranteed: whether, with `u` held for a period and this filter in the loop from then on,
            no pilot can ever break a constraint. It is never true without a period.
        redundant: whether, beyond that, `choose` backups still recover after this period.
        caveat: what is lacking if either of those is false; empty otherwise.
        basis: `"proved"` if the guarantee rests on proofs alone. It is `"sampled"` if a premise was
            only sampled, if states are assumed to keep to a chart's surface, or if there is no
            guarantee.
        restarted: whether the state could not have followed from the last call, within the study's
            bounds. An assumption was then broken, and this call was taken for a first one.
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
    basis: Literal["proved", "sampled"] = "sampled"
    restarted: bool = False


class SafetyFilter:
    """Change a nominal input as little as safety allows. This QP proposes an input:

        minimise |u - nominal|^2 + omega_weight * omega^2   over u in U, omega >= 0
        subject to  Lf c + Lg c u >= -alpha(c) - omega * rho(c - h)   for every row c

    With a period, a guard then decides, and the result says whether safety is guaranteed. The
    premises of that guarantee are audited first, which can take some seconds. The guard remembers
    its last decisions, so give each vehicle a filter of its own. A copy or a pickle is one: it is
    rebuilt from the study's text, and goes on from the same memory.

    Args:
        study: a `Study`, a path, or the name of a shipped study.
        method: `single_set`, `union_of_sets`, `single_backup` or `aggregate`.
        relaxed: False gives the paper's combinatorial filter, which has no `omega` and asks for
            `Lf c + Lg c u >= -alpha(h + |c - h|)`.
        period: for how long each input is held; the study's `[flight] period` by default.
        max_operations: a limit on the work of one call, which makes the guard more cautious. The
            C that `codegen` writes with the same limit gives the same results.

    Attributes:
        period: the period in use, or None.
    """

    _max_operations: int | None = None  # A pickle from an earlier release has none.

    def __init__(
        self,
        study: StudyLike,
        method: str = "aggregate",
        *,
        relaxed: bool = True,
        period: float | None = None,
        max_operations: int | None = None,
    ) -> None:
        study = with_inputs(load(study))
        period = None if period is None else arguments.positive("period", period)
        self._source = study, method, bool(relaxed), period
        self._max_operations = operations_limit(max_operations)
        self._build()

    def _build(self, audited: tuple[list[Check], Verdict[Any] | None] | None = None) -> None:
        """Make the filter. The premises are audited, unless an equal filter did that."""
        study, method, relaxed, period = self._source
        problem = problem_of(study)
        if period is not None:
            problem = problem.with_period(period)
            if cause := why_unfit(problem.timing, problem.backups):
                raise InputError(f"period: {cause}")
        self.period, problem = problem.period, problem.under(method)
        premises = Premises(problem, *audited) if audited else None
        self._filter = Filter(problem, relaxed, premises)
        if self._max_operations:
            if not problem.period:
                raise InputError("max_operations: only a filter with a period has work to limit")
            self._filter.shares = [self._filter.statements.share_within(self._max_operations)] * 2

    def __getstate__(self) -> dict[str, Any]:
        """Return what a copy is rebuilt from. It holds no address, and shares no buffer."""
        premises = self._filter.premises
        memory = premises and ((premises.checks, premises.offsets), self._filter.memory)
        attributes = {name: value for name, value in vars(self).items() if name != "_filter"}
        # Packed, so that another release need not know these classes to load the filter.
        return {"attributes": attributes, "code": source_digest(), "memory": pickle.dumps(memory)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Rebuild the filter. What other code audited or verified is not taken on trust."""
        vars(self).update(state["attributes"])
        memory = pickle.loads(state["memory"]) if state["code"] == source_digest() else None
        self._build(memory and memory[0])
        if memory:
            self._filter.memory = memory[1]

    def reset(self) -> None:
        """Forget all earlier calls, so that the next one is the first of a new flight."""
        self._filter.reset()

    def __call__(self, state: ArrayLike, nominal: ArrayLike) -> FilterResult:
        plant = self._filter.problem.plant
        x = _vector(state, "state", plant.states)
        wanted = _vector(nominal, "nominal", plant.inputs)
        safety = self._filter
        decision = safety.decide(x, wanted)
        u, omega, h, fallback, backup, acted, recovering, verdict, restarted = decision
        guaranteed = verdict.supported
        redundant = guaranteed and recovering >= safety.problem.barrier.choose
        return FilterResult(
            u,
            omega,
            h,
            "fallback" if fallback else "ok",
            fallback.value if fallback else "",
            safety.problem.backups[backup].name,
            acted,
            guaranteed,
            redundant,
            "" if redundant else str(safety.caveat(decision)),
            "proved" if verdict.proved else "sampled",
            restarted,
        )


def with_inputs(study: Study) -> Study:
    """Return the study, or raise an error if its plant has no inputs to filter."""
    if not study.inputs:
        raise InputError(
            f"{study.name}: the plant has no inputs, so there is no filter to build or to fly. "
            "`certify`, `query` and `prove` decide which of its states are safe."
        )
    return study


def operations_limit(given: int | None) -> int | None:
    """Return the argument `max_operations`, once it is checked."""
    return None if given is None else arguments.whole("max_operations", given, 1)


def _vector(given: ArrayLike, what: str, names: tuple[str, ...]) -> Array:
    vector = numbers_of(given, names)
    if vector is None or vector.size != len(names):
        raise InputError(f"the {what} must be {len(names)} numbers ({', '.join(names)})")
    return vector.ravel()
