"""How far a terminal set could grow, or must shrink, to pass."""

import numpy as np

from safecert.arrays import Array
from safecert.premises.inspection import Inspection
from safecert.search import descend
from safecert.study.inputs import TOLERANCE

_BACK_OFF = 0.01  # the search comes at the limit from the failing side


def largest_level(site: Inspection, passes: bool) -> dict[str, float | str | None]:
    """The largest `offset` for which `set + offset >= 0` meets the three premises.

    It is set by the highest level of the set's function at which some state is at fault.
    `peak` is that function's maximum, so that `gamma - V` may have `gamma = peak + offset`.
    """
    peak = -site.least(lambda points: -site.level(points))[1]

    def depth_of_fault(points: Array) -> Array:
        level, allowed = site.level(points), site.allowed(points)
        faulty = site.boundary.leaks(points)
        if site.backup.controller:
            faulty |= site.excess(points) > TOLERANCE
        if not allowed.all():
            faulty = np.where(allowed, faulty, site.wall.leaks(points))
        return np.where(faulty & ((level < 0) | (not passes)), -level, np.inf)

    pool = np.vstack([site.samples, site.region.around[::2]])
    pool = pool[site.box.holds(pool)]
    point, offset = descend(depth_of_fault, pool, site.samples, site.rng, site.box.clip)
    if offset == np.inf and passes:
        return {"offset": None, "peak": peak, "note": "no larger level was found to fail"}
    # Once more with steps of the size of the set that it found.
    cloud = pool[site.level(pool) >= min(-offset, 0)]
    again = np.repeat(point[None], 12, axis=0)
    offset = descend(depth_of_fault, again, cloud, site.rng, site.box.clip)[1]
    offset = offset - _BACK_OFF * (min(peak + offset, abs(offset)) if passes else peak + offset)
    if not passes and not -0.98 * peak < offset < 0:
        return {"offset": None, "peak": peak, "note": "no smaller level was found to pass"}
    return {"offset": offset, "peak": peak, "note": f"passes up to set + ({offset:.3g})"}
