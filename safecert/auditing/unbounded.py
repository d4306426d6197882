"""An unbounded set is judged near the grid. This looks further out."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from safecert.auditing.conditions import PREMISES
from safecert.auditing.following import late_faults
from safecert.auditing.inspection import Inspection
from safecert.auditing.probe import Flux
from safecert.search import Box, Field, bisect, differences
from safecert.study.inputs import TOLERANCE
from safecert.support.arrays import Array
from safecert.support.results import Check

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
    for check in late_faults(site):
        if checks[check.name].result != "fail":
            checks[check.name] = check
    return list(checks.values())


def _further_out(site: Inspection) -> Iterator[Check]:
    if site.area.wider:
        far = Inspection(site.barriers, site.index, site.area.wider)
        yield from (premise(far) for premise in PREMISES)
        yield from _distant(site)


def _distant(site: Inspection) -> Iterator[Check]:
    """Faults at any distance along the set's open axes, by moving its samples out there."""
    rng, near = np.random.default_rng(0), site.samples
    reach = _FURTHEST ** rng.random((len(near), 1)) * rng.integers(-1, 2, near.shape)
    shift = reach * Box.of(site.problem.grid).width * site.area.cut
    far = near + shift

    def in_set(points: Array) -> Array:
        return np.asarray(site.level(points) >= 0)

    def boundary(holds: Field, inner: Array, outer: Array, flux: Flux) -> Array:
        """The points between these pairs at which states flow out through `holds`."""
        crossed = holds(inner) & ~holds(outer)
        points = bisect(holds, inner[crossed], outer[crossed])[0]
        return np.asarray(points[flux.leaks(points) & (flux.rate(points) < 0)])

    outward = far + 4 * differences(near, len(near), rng)
    walls = boundary(site.allowed, near, far, site.wall)
    faults = {
        "invariance": ("states leave the set", boundary(in_set, far, outward, site.boundary)),
        "containment": ("states in the set break a constraint", walls),
    }
    if site.backup.controller:
        faults["input_bounds"] = ("the controller leaves U", far[site.excess(far) > TOLERANCE])
    for name, (message, points) in faults.items():
        if len(points := points[in_set(points) & site.allowed(points)]):
            nearest = points[np.abs(points).sum(axis=1).argmin()]
            yield site.check(name, "fail", message, point=nearest)
