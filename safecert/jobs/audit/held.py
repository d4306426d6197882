"""The check that a period of held input keeps states in `K`, and the longest period that does."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from safecert.core.model.status import HELD
from safecert.core.model.verdict import Reason, Verdict
from safecert.core.premises.claims import KeptForPeriod
from safecert.jobs.audit.case import Case
from safecert.jobs.audit.findings import error_clause, finding
from safecert.storage.checks import Check
from safecert.support.arrays import Array
from safecert.support.message import Message, Text, duration, time_setting
from safecert.support.results import Json
from safecert.support.wording import rounded_down

_NO_HORIZON = 1e3  # For an explicit set, periods are tried up to this many of its time scales.
_ATTEMPTS = 4
_QUICK_STEPS = 1024  # Periods beyond the study's own are tried while flights need no more steps.


@dataclass(frozen=True)
class LongestPeriod:
    """The longest period at which a backup's held premise was found to hold.

    Attributes:
        period: that period, or None if none is short enough.
        note: the same in words, with how it was found.
    """

    period: float | None
    note: Message

    def stored(self) -> Json:
        """Return this as a summary holds it. `parts` keeps the time in the note."""
        parts = {"parts": {"note": self.note.parts}} if self.note.has_quantities else {}
        return {"period": self.period, "note": self.note, **parts}


def held(case: Case) -> Check:
    period = case.inspection.problem.period
    assert period is not None
    if (point := _counterexample(case, period)) is None:
        unbounded = _without_error_bound(case)
        if unbounded is not None and not case.premises.verdict(HELD).proved:
            return _unpredictable(case, unbounded)
        if period in case.periods.unconverged and not case.premises.verdict(HELD).proved:
            return _unconverged(case, period)
        passing = "an input that is held for {period} keeps states in the set"
        return case.unrefuted(HELD, Message(passing, period=duration(period)))
    fault = case.periods.diagnose(point, period)
    wrong = "leaves the set" if fault.constraint is None else f"breaks '{fault.constraint}'"
    if fault.switching:
        wrong += " under signals that start from this value, and change within the period"
    message = Message(
        "with the controller's input held for {period}{error}, a state {wrong}",
        period=duration(period),
        error=error_clause(case.inspection, fault.point),
        wrong=wrong,
    )
    return case.refuted(HELD, message, _advice(case, period), fault.point)


def _without_error_bound(case: Case) -> Array | None:
    """Return a sample of `K` at which the error in the predicted state has no bound, or None."""
    if not case.inspection.space.problem.timing.delay:
        return None
    points = case.inspection.boundary_samples
    lacking = ~np.isfinite(case.inspection.worst_input.bounds(points)).all(axis=1)
    return points[lacking.argmax()] if lacking.any() else None


def _unpredictable(case: Case, point: Array) -> Check:
    message = Message(
        "cannot be checked: no bound is found on the error of a prediction over the delay, {delay}",
        delay=duration(case.inspection.space.problem.timing.delay),
    )
    advice = "Shorten the delay, or replace the plant's fastest modes by their steady state."
    check = finding(case.inspection, HELD, "fail", message, advice, point)
    return case.rejected(check, Verdict.unknown(Reason.NOT_CONVERGED))


def _unconverged(case: Case, period: float) -> Check:
    message = Message(
        "cannot be checked: the integration of an input that is held for {period} did not converge",
        period=duration(period),
    )
    advice = "Shorten the period, or replace the plant's fastest modes by their steady state."
    start = case.periods.unconverged[period]
    check = finding(case.inspection, HELD, "fail", message, advice, start)
    return case.rejected(check, Verdict.unknown(Reason.NOT_CONVERGED))


def longest_period(case: Case, checks: list[Check]) -> LongestPeriod:
    """Return the longest period at which the premise holds, given the checks of the premises.

    If the study's period fails, the answer is a remedy, so the whole check confirms it. Otherwise
    it only shows how much there is to spare, and samples give that quickly.
    """
    stated = case.inspection.problem.period
    if stated and any(check.name == HELD and check.result == "fail" for check in checks):
        period, template = _shorter_period(case, stated), "{period}"
    else:
        top = case.inspection.backup.horizon
        top = top or rounded_down(_NO_HORIZON * case.periods.time_scale, 2)
        top = case.periods.within_reach(max(top, stated or 0), _QUICK_STEPS)
        period = max(case.periods.longest(top) or 0, stated or 0) or None
        template = "at least " * bool(period and period >= top) + "{period}, by samples"
    note = Message(template, period=duration(period)) if period else Message("none")
    return LongestPeriod(period, note)


def _counterexample(case: Case, period: float) -> Array | None:
    """Attempt the claim for one period, and return a point that refutes it if one is found."""
    inspection, periods = case.inspection, case.periods
    if (point := periods.search(period, inspection)) is not None:
        return point
    refute = case.refuters.any_point(partial(periods.faulty, period))
    verdict = case.premises.attempt(KeptForPeriod(period), refute)
    if verdict.settled or not inspection.far:
        return verdict.witness
    return periods.search(period, inspection.far)


def _advice(case: Case, period: float) -> Text:
    if shorter := case.effort and _shorter_period(case, period):
        return Message(
            "Use [flight] {setting} or less, or lower the controller's gains.",
            setting=time_setting("period", shorter),
        )
    if failed := case.premises.failing():
        return f"No period is short enough while {failed[0]} fails."
    if not case.inspection.space.problem.timing.ideal:
        return (
            "No period is short enough. Lower the controller's gains, enlarge the set, or lessen "
            "the delay or the state error. `safecert audit` says how much of each the backup bears."
        )
    return "No period is short enough. The set needs a rate above 0 on all of its boundary."


def _shorter_period(case: Case, failed: float) -> float | None:
    """Return a period below one that `failed` which passes the whole check, if one is found."""
    if failed not in case.shorter_periods:
        period, case.shorter_periods[failed] = case.periods.longest(failed), None
        for _ in range(_ATTEMPTS):
            if period is None or (point := _counterexample(case, period)) is None:
                case.shorter_periods[failed] = period
                break
            period = case.periods.longest(period, point[None])
    return case.shorter_periods[failed]
