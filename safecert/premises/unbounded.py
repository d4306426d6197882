"""An unbounded set is judged near the grid. This looks further out, and follows flows there."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from safecert.kernels.barriers import Barriers
from safecert.premises.conditions import PREMISES
from safecert.premises.inspection import Inspection
from safecert.results import Check
from safecert.search import Box

BEYOND_GRID = "beyond the grid"
_HORIZONS = 32
_STARTS = 128


def premises_near_and_far(site: Inspection) -> list[Check]:
    """Far out the model may mean nothing, so a fault there fails only if a flow reaches it."""
    checks = {check.name: check for check in (premise(site) for premise in PREMISES)}
    if site.area.wider:
        far = Inspection(site.barriers, site.index, site.area.wider)
        for check in (premise(far) for premise in PREMISES):
            if check.result == "fail" and checks[check.name].result == "pass":
                message = f"{BEYOND_GRID}, {check.message}"
                advice = "If states can get there, widen the grid or bound the set."
                checks[check.name] = replace(
                    check, result="warn", message=message, advice=advice, scope=BEYOND_GRID
                )
    for check in _late_faults(site):
        if checks[check.name].result != "fail":
            checks[check.name] = check
    return list(checks.values())


def _late_faults(site: Inspection) -> Iterator[Check]:
    """Failures on flows that count, when they are flown far past their horizon."""
    backup, barriers = site.backup, site.barriers
    if not (backup.steps and site.area.cut.any()):
        return
    points = np.vstack([Box.of(site.problem.grid).sample(1024, seed=3), site.samples[:_STARTS]])
    least, _, _, admissible = barriers.flow(site.index, barriers.chart(points))
    counted = (least >= 0) & admissible & site.allowed(points)
    points = site.rng.permutation(points[counted])[:_STARTS]
    longer = replace(backup, horizon=backup.horizon * _HORIZONS, steps=backup.steps * _HORIZONS)
    problem = replace(site.problem, backups=(longer,)).refined(1, clearance=False)
    least, path, _, admissible = Barriers(problem).flow(0, barriers.chart(points))
    # An overflow in a set without end is no fault, and nor is rounding along a boundary.
    finite, slack = least > -np.inf, 1e-6 * np.abs(site.level(site.samples)).max()
    faults = {
        "containment": (finite & (path < -slack), "breaks a constraint"),
        "invariance": (finite & (path >= -slack) & (least < -slack), "leaves the set"),
        "input_bounds": (finite & ~admissible, "leaves U"),
    }
    for name, (faulty, what) in faults.items():
        if faulty.any():
            message = f"a flow reaches the set, drifts on beyond the grid, and later {what}"
            advice = (
                "Bound the set along the axis that drifts, or make the controller stop the drift."
            )
            yield site.check(name, "fail", message, advice, points[faulty.argmax()])
