"""How much more uncertainty the premises could take, or how much less they need."""

from collections.abc import Sequence
from dataclasses import dataclass

from safecert.jobs.audit.case import Case
from safecert.jobs.audit.premises import decide_premises
from safecert.steering.falsification.inspection import Inspection
from safecert.storage.checks import Check
from safecert.support.wording import rounded_down

_LEAST, _MOST = 2.0**-10, 2.0**10
_CLOSE = 1.03  # The bisection ends when its two factors are within this ratio.


@dataclass(frozen=True)
class Tolerance:
    """The largest factor on all bounds of the uncertainty at which the premises hold, by samples.

    Attributes:
        factor: it scales each bound about its centre. It is None if even the least factor fails.
        backup: the backup that fails beyond that factor, or None if none was found to.
        premise: the name of the premise that it fails.
    """

    factor: float | None
    backup: str | None
    premise: str | None


def largest_factor(inspections: Sequence[Inspection], checks: list[Check]) -> Tolerance:
    """Return the tolerance of these backups, which agrees with their `checks` at the factor 1."""
    failed = {check.backup: check for check in checks if check.result == "fail"}
    factor, limit = _MOST, None
    for inspection in sorted(inspections, key=lambda one: one.backup.name not in failed):
        low, high, fault = _LEAST, 1.0, failed.get(inspection.backup.name)
        if not fault and factor > 1:
            low, high, fault = 1.0, factor, _failure(inspection, factor)
        elif factor < 1:
            high, fault = factor, _failure(inspection, factor)
        if not fault:
            continue
        if low == _LEAST and (always := _failure(inspection, low)):
            return Tolerance(None, always.backup, always.name)
        while high > low * _CLOSE:
            # The answer is seldom far from the last backup's, or from 1.
            middle = (low * high) ** 0.5
            middle = max(middle, high / 1.3) if limit and high == factor else min(middle, 4 * low)
            middle = max(middle, high / 4) if high <= 1 else middle
            if found := _failure(inspection, middle):
                high, fault = middle, found
            else:
                low = middle
        factor, limit = low, fault
    if limit is None:
        return Tolerance(rounded_down(factor, 1), None, None)
    return Tolerance(rounded_down(factor, 3), limit.backup, limit.name)


def _failure(inspection: Inspection, factor: float) -> Check | None:
    """Return the first check that fails by samples, with all bounds scaled by `factor`.

    The lifted states are shares of the bounds, so the same samples serve for any factor.
    """
    uncertainty = inspection.space.problem.uncertainty
    assert uncertainty
    space = inspection.space.against(uncertainty.scaled(factor))
    checks = decide_premises(Case(Inspection(space, inspection.index, inspection.area), effort=0))
    return next((check for check in checks if check.result == "fail"), None)
