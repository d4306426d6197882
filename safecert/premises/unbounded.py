"""An unbounded set is judged near the grid. This looks further out."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from safecert.premises.conditions import PREMISES
from safecert.premises.drift import late_faults
from safecert.premises.inspection import Inspection
from safecert.results import Check
from safecert.search import Box, bisect

BEYOND_GRID = "beyond the grid"
_FURTHEST = 1e6  # in widths of the grid


def premises_near_and_far(site: Inspection) -> list[Check]:
    """Far out the model may mean nothing, so a fault there fails only if a flow reaches it."""
    checks = {check.name: check for check in (premise(site) for premise in PREMISES)}
    for check in _further_out(site):
        if check.result == "fail" and checks[check.name].result == "pass":
            message = f"{BEYOND_GRID}, {check.message}"
            advice = "If states can get there, widen the grid or bound the set."
            checks[check.name] = replace(
                check, result="warn", message=message, advice=advice, scope=BEYOND_GRID
            )
    # An explicit set is flown with a step of our choosing, which may only confirm a suspicion.
    open_to = ("pass", "warn") if site.backup.steps else ("warn",)
    if any(check.result in open_to for check in checks.values()):
        checks |= {c.name: c for c in late_faults(site) if checks[c.name].result in open_to}
    return list(checks.values())


def _further_out(site: Inspection) -> Iterator[Check]:
    if site.area.wider:
        far = Inspection(site.barriers, site.index, site.area.wider)
        yield from (premise(far) for premise in PREMISES)
        yield from _distant_wall(site)


def _distant_wall(site: Inspection) -> Iterator[Check]:
    """A constraint that cuts the set at any distance along its open axes."""
    rng, inner = np.random.default_rng(0), site.samples[site.allowed(site.samples)]
    reach = _FURTHEST ** rng.random((len(inner), 1)) * rng.integers(-1, 2, inner.shape)
    outer = inner + reach * Box.of(site.problem.grid).width * site.area.cut
    crossed = ~site.allowed(outer)
    wall = bisect(site.allowed, inner[crossed], outer[crossed])[0]
    wall = wall[(site.level(wall) >= 0) & site.wall.leaks(wall) & (site.wall.rate(wall) < 0)]
    if len(wall):
        point = wall[np.abs(wall).sum(axis=1).argmin()]
        name = site.nearest_constraint(point)
        message = f"the set reaches past '{name}', and states in it cross that constraint"
        yield site.check("containment", "fail", message, point=point)
