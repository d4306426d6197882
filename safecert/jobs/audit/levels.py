"""How far a terminal set could grow, or must shrink, to pass."""

from dataclasses import replace
from typing import Any

import numpy as np

from safecert.core.graph import parameter
from safecert.core.model.status import HELD
from safecert.jobs.audit.case import Case
from safecert.jobs.audit.premises import decide_premises
from safecert.steering.falsification.inspection import Inspection
from safecert.steering.hints import barriers_of
from safecert.steering.search import descend
from safecert.storage.checks import Check, pass_or_fail
from safecert.support.arrays import Array

_BACK_OFF = 0.01  # the search comes at the limit from the failing side
_ATTEMPTS = 5


def largest_level(case: Case, premises: list[Check]) -> dict[str, Any]:
    """The largest `offset` for which `set + offset >= 0` meets the premises.

    The highest level of the set's function at which some state is at fault gives a candidate, and
    the full checks then confirm it or supply a higher fault. `peak` is the function's maximum, so
    that `gamma - V` may have `gamma = peak + offset`.
    """
    site, failed = case.site, [check.name for check in premises if check.result == "fail"]
    # Only once it must count, since a held input may well chatter harmlessly deep in the set.
    period = site.problem.period if failed == [HELD] else None
    passes, boundary = pass_or_fail(premises) == "pass", site.flux(site.backup.level)
    # Room to grow is an outlook, which samples give quickly. A remedy must be sure to work.
    outlook = passes and not site.problem.requirements.proved_premises
    peak = -site.least(lambda points: -site.level(points))[1]

    def depth_of_fault(points: Array) -> Array:
        level, faulty = site.level(points), site.at_fault(points, boundary.leaks(points))
        if period:
            faulty = faulty | case.periods.sinks(period, points)
        return np.where(faulty & ((level < 0) | (not passes)), -level, np.inf)

    def result(offset: float | None, note: str) -> dict[str, Any]:
        return {"offset": offset, "peak": peak, "note": note}

    pool = np.vstack([site.samples, site.area.around[::2]])
    pool, cloud, offset = pool[site.box.holds(pool)], site.samples, np.inf
    faults = _faults(site, [check for check in premises if check.name not in ("invariance", HELD)])
    for _ in range(_ATTEMPTS):
        found = descend(depth_of_fault, pool, cloud, site.rng, site.box.clip)[1]
        offset = min(offset, found, *-site.level(faults))
        if offset == np.inf and passes:
            return result(None, "no larger level was found to fail")
        offset = float(f"{offset - _BACK_OFF * (peak + offset):.3g}")
        if not (offset > 0 if passes else -0.98 * peak < offset < 0):
            break
        shifted = _shifted(site, offset)
        if not len(shifted.samples):
            break
        checks = decide_premises(Case(shifted, effort=0 if outlook else 1))
        if _meets(site, checks):
            change = "taken from" if offset < 0 else "added to"
            note = f"passes with {abs(offset):g} {change} the set's function"
            return result(offset, f"by samples, {note}" if outlook else note)
        faults, cloud = _faults(shifted, checks), shifted.samples
        if any(check.name == HELD and check.result == "fail" for check in checks):
            period = site.problem.period
        pool = site.box.clip(faults) if len(faults) else pool
    if passes:
        return result(0.0, "no larger level was found to pass")
    return result(None, "no smaller level was found to pass")


def _shifted(site: Inspection, offset: float) -> Inspection:
    components = tuple(component + parameter(offset) for component in site.backup.components)
    alone = replace(site.problem, backups=(replace(site.backup, components=components),))
    return Inspection(replace(site.space, barriers=barriers_of(alone)), 0, hints=site.samples[:64])


def _meets(site: Inspection, checks: list[Check]) -> bool:
    if site.problem.requirements.proved_premises:
        return all(check.verdict and check.verdict.proved for check in checks)
    return pass_or_fail(checks) == "pass"


def _faults(site: Inspection, checks: list[Check]) -> Array:
    """The counterexamples, in the audit's coordinates."""
    failed, grid = [check for check in checks if check.result == "fail"], site.problem.grid
    found = [
        (check.point if grid.has_chart else check.state, check.uncertainty) for check in failed
    ]
    rows = [site.space.raised(row, value) for row, value in found if row is not None]
    points = np.reshape(rows, (-1, len(grid.axes)))
    return points if grid.has_chart else grid.without_chart(points)
