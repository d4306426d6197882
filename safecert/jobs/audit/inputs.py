"""That the controller is defined, and in `U`, on all of `K`."""

import numpy as np

from safecert.core.model.inputs import TOLERANCE
from safecert.jobs.audit.case import BEYOND_CONSTRAINTS, Case
from safecert.storage.checks import Check
from safecert.support.arrays import Array
from safecert.support.wording import value_text

_NAME = "input_bounds"


def input_bounds(case: Case) -> Check:
    site, controller = case.site, case.site.backup.controller
    if not controller:
        return case.holds(_NAME, True, "there is no controller to check")

    def asked(point: Array) -> str:
        u = site.barriers.on_grid(controller)(point[None])[0]
        if np.isnan(u).any():
            return "the controller is undefined on the set"
        named = value_text(dict(zip(site.problem.plant.inputs, u.tolist())))
        return f"the controller asks for {named} on the set"

    decision = case.everywhere(
        lambda points: site.excess(points) - TOLERANCE,
        controller,
        lambda faulty: case.decider.admissible(faulty, case.walls),
    )
    if decision.fault is not None:
        advice = "Wrap the controller in saturate(...), lower its gains, or shrink the set."
        return case.false(_NAME, f"{asked(decision.fault)}, so it leaves U", advice, decision.fault)
    if case.overhangs:
        point, least = site.least(lambda points: -site.excess(points))
        if -least > TOLERANCE and not site.allowed(point[None])[0]:
            message = f"{asked(point)}, {BEYOND_CONSTRAINTS}"
            return case.holds(_NAME, decision.proved, message, "warn", point=point)
    return case.holds(_NAME, decision.proved, "the controller stays in U on the set")
