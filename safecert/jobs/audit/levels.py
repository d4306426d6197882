"""How far a terminal set could grow, or must shrink, to meet its premises."""

from dataclasses import dataclass, replace

import numpy as np

from safecert.core.graph import parameter
from safecert.core.model.status import HELD
from safecert.jobs.audit.case import Case
from safecert.jobs.audit.premises import decide_premises
from safecert.steering.falsification.inspection import Inspection
from safecert.steering.search import descend
from safecert.storage.checks import Check, pass_or_fail
from safecert.support.arrays import Array

_BACK_OFF = 0.01  # The search comes at the limit from the failing side, so it backs off this much.
_ATTEMPTS = 5


@dataclass(frozen=True)
class LargestLevel:
    """The largest level at which a terminal set was found to meet its premises.

    Attributes:
        offset: what may be added to the set's function, or None if no level was found.
        peak: the function's maximum. A set `gamma - V` may have `gamma = peak + offset`.
        note: the same in words, with how it was found.
    """

    offset: float | None
    peak: float
    note: str


def largest_level(case: Case, checks: list[Check]) -> LargestLevel:
    """Return the largest `offset` for which `set + offset >= 0` passes, given the checks at 0.

    The highest level of the set's function at which some state is at fault gives a candidate. The
    full checks then confirm it, or supply a higher fault.
    """
    inspection, failed = case.inspection, [c.name for c in checks if c.result == "fail"]
    problem, box = inspection.problem, inspection.box
    # The period counts only once it has to, since a held input may chatter harmlessly deep inside.
    period = problem.period if failed == [HELD] else None
    passes, boundary = not failed, inspection.flux(inspection.backup.level)
    # Samples quickly show how much a sound set could grow. A remedy must be sure to work.
    by_samples = passes and not problem.requirements.proved_premises
    peak = -inspection.least(lambda points: -inspection.level(points))[1]

    def depth_of_fault(points: Array) -> Array:
        level = inspection.level(points)
        faulty = inspection.at_fault(points, boundary.leaks(points))
        if period:
            faulty = faulty | case.periods.loses_level(period, points)
        return np.where(faulty & ((level < 0) | (not passes)), -level, np.inf)

    starts = np.vstack([inspection.samples, inspection.area.around[::2]])
    starts, cloud, offset = starts[box.holds(starts)], inspection.samples, np.inf
    faults = _faults(inspection, [c for c in checks if c.name not in ("invariance", HELD)])
    for _ in range(_ATTEMPTS):
        found = descend(depth_of_fault, starts, cloud, inspection.rng, box.clip)[1]
        offset = min(offset, found, *-inspection.level(faults))
        if offset == np.inf and passes:
            return LargestLevel(None, peak, "no larger level was found to fail")
        offset = float(f"{offset - _BACK_OFF * (peak + offset):.3g}")
        if not (offset > 0 if passes else -0.98 * peak < offset < 0):
            break
        shifted = _shifted(inspection, offset)
        if not len(shifted.samples):
            break
        checks = decide_premises(Case(shifted, effort=0 if by_samples else 1))
        if _good_enough(checks, problem.requirements.proved_premises):
            change = "taken from" if offset < 0 else "added to"
            note = f"passes with {abs(offset):g} {change} the set's function"
            return LargestLevel(offset, peak, f"by samples, {note}" if by_samples else note)
        faults, cloud = _faults(shifted, checks), shifted.samples
        if any(check.name == HELD and check.result == "fail" for check in checks):
            period = problem.period
        starts = box.clip(faults) if len(faults) else starts
    if passes:
        return LargestLevel(0.0, peak, "no larger level was found to pass")
    return LargestLevel(None, peak, "no smaller level was found to pass")


def _shifted(inspection: Inspection, offset: float) -> Inspection:
    """Return samples of the set with `offset` added to each of its components."""
    components = tuple(component + parameter(offset) for component in inspection.backup.components)
    space = inspection.space.with_backup(replace(inspection.backup, components=components))
    return Inspection(space, 0, near_set=inspection.samples[:64])


def _good_enough(checks: list[Check], needs_proof: bool) -> bool:
    if needs_proof:
        return all(check.verdict and check.verdict.proved for check in checks)
    return pass_or_fail(checks) == "pass"


def _faults(inspection: Inspection, checks: list[Check]) -> Array:
    """Return the counterexamples of these checks, as points of the search space."""
    failed, grid = [check for check in checks if check.result == "fail"], inspection.problem.grid
    found = [
        (check.point if grid.has_chart else check.state, check.uncertainty) for check in failed
    ]
    rows = [inspection.space.lifted(row, value) for row, value in found if row is not None]
    points = np.reshape(rows, (-1, len(grid.axes)))
    return points if grid.has_chart else grid.without_chart(points)
