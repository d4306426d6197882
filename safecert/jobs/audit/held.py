"""The premise for a held input: from `K`, one period of the controller's input keeps every
constraint throughout, and ends in `K`.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

from safecert.core.model.status import HELD
from safecert.core.premises.branching import Decision
from safecert.jobs.audit.case import Case
from safecert.storage.checks import Check
from safecert.support.arrays import Array
from safecert.support.wording import rounded_down

_NO_HORIZON = 1e3  # for an explicit set: periods are tried up to this many of its own time scales
_ATTEMPTS = 4


def held(case: Case, failed: Sequence[str] = ()) -> Check:
    """For a backup with a controller, in a study with a period. `failed` names other premises."""
    period = case.site.problem.period
    assert period is not None
    decision = _decide(case, period)
    if decision.fault is None:
        message = f"an input that is held for {period:g} keeps states in the set"
        return case.holds(HELD, decision.proved and not failed, message)
    wrong, point = case.periods.describe(decision.fault, period)
    message = f"with the controller's input held for {period:g}, a state {wrong}"
    advice = "No period is short enough. The set needs a rate above 0 on all of its boundary."
    if remedy := case.effort and _remedy(case, period):
        advice = f"Use [flight] period = {remedy:g} or less, or lower the controller's gains."
    elif failed:
        advice = f"No period is short enough while {failed[0]} fails."
    return case.false(HELD, message, advice, point)


def longest_period(case: Case, premises: list[Check]) -> dict[str, Any]:
    """The longest period at which the premise holds, given the checks at the study's own."""
    site, own = case.site, case.site.problem.period
    if own and any(check.name == HELD and check.result == "fail" for check in premises):
        period = _remedy(case, own)
        return {"period": period, "note": f"{period:g}" if period else "none"}
    top = site.backup.horizon or rounded_down(_NO_HORIZON * case.periods.time_scale, 2)
    period = max(case.periods.longest(max(top, own or 0)) or 0, own or 0) or None
    # Room to spare is an outlook, which samples give quickly. A remedy must be sure to work.
    note = "none" if period is None else f"{'at least ' * (period >= top)}{period:g}, by samples"
    return {"period": period, "note": note}


def _decide(case: Case, period: float) -> Decision[Array]:
    site, periods = case.site, case.periods
    if (found := periods.search(period, site)) is not None:
        return Decision(fault=found)
    decision = case.decider.held(period, partial(periods.faulty, period), case.walls)
    if decision.settled or not site.far:
        return decision
    return Decision(fault=periods.search(period, site.far))


def _remedy(case: Case, failed: float) -> float | None:
    """A shorter period that passes the whole decision."""
    if failed not in case.remedies:
        period, case.remedies[failed] = case.periods.longest(failed), None
        for _ in range(_ATTEMPTS):
            if period is None or (fault := _decide(case, period).fault) is None:
                case.remedies[failed] = period
                break
            period = case.periods.longest(period, fault[None])
    return case.remedies[failed]
