"""How far a terminal set could grow, or must shrink, to pass."""

from dataclasses import replace
from typing import Any

import numpy as np

from safecert.auditing.inspection import Inspection
from safecert.auditing.unbounded import BEYOND_GRID, premises_near_and_far
from safecert.graph import parameter
from safecert.kernels.barriers import Barriers
from safecert.search import descend
from safecert.support.arrays import Array

_BACK_OFF = 0.01  # the search comes at the limit from the failing side
_ATTEMPTS = 5


def largest_level(site: Inspection, passes: bool) -> dict[str, Any]:
    """The largest `offset` for which `set + offset >= 0` meets the three premises.

    The highest level of the set's function at which some state is at fault gives a candidate, and
    the full checks then confirm it or supply a higher fault. `peak` is the function's maximum, so
    that `gamma - V` may have `gamma = peak + offset`.
    """
    peak = -site.least(lambda points: -site.level(points))[1]

    def depth_of_fault(points: Array) -> Array:
        level, faulty = site.level(points), site.at_fault(points, site.boundary.leaks(points))
        return np.where(faulty & ((level < 0) | (not passes)), -level, np.inf)

    def result(offset: float | None, note: str) -> dict[str, Any]:
        return {"offset": offset, "peak": peak, "note": note}

    pool = np.vstack([site.samples, site.area.around[::2]])
    pool, cloud, offset = pool[site.box.holds(pool)], site.samples, np.inf
    for _ in range(_ATTEMPTS):
        offset = min(offset, descend(depth_of_fault, pool, cloud, site.rng, site.box.clip)[1])
        if offset == np.inf and passes:
            return result(None, "no larger level was found to fail")
        offset = float(f"{offset - _BACK_OFF * (peak + offset):.3g}")
        if not (offset > 0 if passes else -0.98 * peak < offset < 0):
            break
        shifted = _shifted(site, offset)
        if not len(shifted.samples):
            break
        faults = [
            check.point
            for check in premises_near_and_far(shifted)
            if check.result == "fail" or check.scope == BEYOND_GRID
        ]
        if not faults:
            change = "taken from" if offset < 0 else "added to"
            return result(offset, f"passes with {abs(offset):g} {change} the set's function")
        pool, cloud = np.array(faults), shifted.samples
    if passes:
        return result(0.0, "no larger level was found to pass")
    return result(None, "no smaller level was found to pass")


def _shifted(site: Inspection, offset: float) -> Inspection:
    components = tuple(component + parameter(offset) for component in site.backup.components)
    alone = replace(site.problem, backups=(replace(site.backup, components=components),))
    return Inspection(Barriers(alone), 0, hints=site.samples[:64])
