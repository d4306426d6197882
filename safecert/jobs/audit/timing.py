"""How long a delay, and how large a state error, a backup's premises can bear."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from safecert.core.model.status import HELD
from safecert.core.model.timing import Timing
from safecert.jobs.audit.case import Case
from safecert.jobs.audit.held import held
from safecert.jobs.audit.inputs import input_bounds
from safecert.steering.falsification.inspection import Inspection
from safecert.storage.checks import Check
from safecert.study import limits
from safecert.support.message import Message, Text, duration
from safecert.support.results import Json
from safecert.support.wording import rounded_down

_LEAST_FACTOR, _MOST_FACTOR = 1e-3, 1e3
_LEAST_DELAY = 1e-2  # This is a share of the period.
_CLOSE = 1.05  # A bisection ends when its two values are within this ratio.


@dataclass(frozen=True)
class Bearable:
    """The most delay and state error with which one backup's premises hold, by samples.

    Each is found with the other as the study states it. The figures say nothing of how many nodes
    would still be certified.

    Attributes:
        delay: the longest delay, or None if the premises fail even with next to none.
        error_factor: the largest factor on all of `state_error`. It is None if the study has no
            state error, or if the premises fail even with next to none.
        delay_note: the delay in words.
        error_note: the factor in words, or None if the study has no state error.
    """

    delay: float | None
    error_factor: float | None
    delay_note: Message
    error_note: Text | None

    def stored(self) -> Json:
        """Return this as a summary holds it. `parts` keeps the time in the note."""
        parts = {"delay_note": self.delay_note.parts} if self.delay_note.has_quantities else {}
        return vars(self) | ({"parts": parts} if parts else {})


def bearable(inspection: Inspection, checks: list[Check]) -> Bearable:
    """Return what the backup bears, which agrees with its `checks` at the study's own values."""
    timing = inspection.space.problem.timing
    assert timing.period
    fails = any(check.result == "fail" and check.name in (HELD, "input_bounds") for check in checks)

    def with_delay(delay: float) -> bool:
        return _holds(inspection, replace(timing, delay=delay))

    def with_factor(factor: float) -> bool:
        errors = tuple(factor * error for error in timing.state_error)
        return _holds(inspection, replace(timing, state_error=errors))

    low, high = _LEAST_DELAY * timing.period, limits.PENDING * timing.period
    stated = timing.delay or low
    fails_there = fails if timing.delay else not with_delay(low)
    delay = _largest(with_delay, min(low, stated), high, stated, fails_there)
    delay_note = Message("none")
    if delay:
        template = "at least " * (delay == high) + "{delay}, by samples"
        delay_note = Message(template, delay=duration(delay))
    if not timing.state_error:
        return Bearable(delay, None, delay_note, None)
    factor = _largest(with_factor, _LEAST_FACTOR, _MOST_FACTOR, 1, fails)
    error_note = (
        "at least " * (factor == _MOST_FACTOR) + f"{factor:g}, by samples" if factor else ""
    )
    return Bearable(delay, factor, delay_note, error_note or "none")


def _largest(
    holds: Callable[[float], bool], low: float, high: float, stated: float, fails: bool
) -> float | None:
    """Return about the largest value from `low` to `high` that `holds`, or None if none does.

    `fails` says what is known of the `stated` value.
    """
    if fails and not holds(low):
        return None
    if not fails and holds(high):
        return high
    low, high = (low, stated) if fails else (stated, high)
    while high > low * _CLOSE:
        middle = (low * high) ** 0.5
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low if low == stated else max(rounded_down(low, 2), 0 if fails else stated)


def _holds(inspection: Inspection, timing: Timing) -> bool:
    """Return whether samples find no fault, in the two premises that the timing enters."""
    space = inspection.space.timed(timing)
    case = Case(Inspection(space, inspection.index, inspection.area), effort=0)
    return all(check(case).result != "fail" for check in (input_bounds, held))
