"""How much more uncertainty the premises could take, or how much less they need."""

from collections.abc import Mapping
from typing import Any

from safecert.core.model.problem import Problem
from safecert.jobs.audit.case import Case
from safecert.jobs.audit.premises import decide_premises
from safecert.steering.falsification.inspection import Inspection
from safecert.storage.checks import Check
from safecert.support.wording import rounded_down

_LEAST, _MOST = 2.0**-10, 2.0**10
_CLOSE = 1.03


def largest_factor(
    problem: Problem, sites: Mapping[int, Inspection], checks: list[Check]
) -> dict[str, Any]:
    """On all bounds, about their centres. By samples, and never against the `checks` at 1."""
    failed = {check.backup: check for check in checks if check.result == "fail"}
    factor, limit = _MOST, None
    for site in sorted(sites.values(), key=lambda site: site.backup.name not in failed):
        low, high, fault = _LEAST, 1.0, failed.get(site.backup.name)
        if not fault and factor > 1:
            low, high, fault = 1.0, factor, _fault(problem, site, factor)
        elif factor < 1:
            high, fault = factor, _fault(problem, site, factor)
        if not fault:
            continue
        if low == _LEAST and (always := _fault(problem, site, low)):
            return {"factor": None, "backup": always.backup, "premise": always.name}
        while high > low * _CLOSE:
            # The answer is seldom far from the last backup's, or from 1.
            middle = (low * high) ** 0.5
            middle = max(middle, high / 1.3) if limit and high == factor else min(middle, 4 * low)
            middle = max(middle, high / 4) if high <= 1 else middle
            if found := _fault(problem, site, middle):
                high, fault = middle, found
            else:
                low = middle
        factor, limit = low, fault
    return {
        "factor": rounded_down(factor, 3 if limit else 1),
        "backup": limit and limit.backup,
        "premise": limit and limit.name,
    }


def _fault(problem: Problem, site: Inspection, factor: float) -> Check | None:
    """The lifted states are shares of the bounds, so the set's samples serve for any factor."""
    assert problem.uncertainty
    space = site.space.lifting(problem.against(problem.uncertainty.scaled(factor)))
    checks = decide_premises(Case(Inspection(space, site.index, site.area), effort=0))
    return next((check for check in checks if check.result == "fail"), None)
