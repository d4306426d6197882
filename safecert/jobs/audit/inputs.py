"""The check that the controller is defined, and in `U`, on all of `K`."""

import numpy as np

from safecert.core.model.inputs import TOLERANCE
from safecert.jobs.audit.case import BEYOND_CONSTRAINTS, Case
from safecert.jobs.audit.findings import error_clause
from safecert.steering.falsification.inspection import Inspection
from safecert.storage.checks import Check
from safecert.support.arrays import Array
from safecert.support.message import Text, equation, joined

_NAME = "input_bounds"


def input_bounds(case: Case) -> Check:
    inspection, controller = case.inspection, case.inspection.backup.controller
    if not (controller and inspection.problem.plant.inputs):
        return case.unrefuted(_NAME, "there is no controller to check")
    for claim in case.premises.claims(_NAME):
        point = case.counterexample(claim, lambda at: inspection.excess(at) - TOLERANCE, controller)
        if point is not None:
            advice = "Wrap the controller in saturate(...), lower its gains, or shrink the set."
            message = _input_at(inspection, point) + ", so it leaves U"
            return case.refuted(_NAME, message, advice, point)
    if case.overhangs:
        point, least = inspection.least(lambda points: -inspection.excess(points))
        if -least > TOLERANCE and not inspection.allowed(point[None])[0]:
            message = _input_at(inspection, point) + f", {BEYOND_CONSTRAINTS}"
            return case.unrefuted(_NAME, message, "warn", point=point)
    return case.unrefuted(_NAME, "the controller stays in U on the set")


def _input_at(inspection: Inspection, point: Array) -> Text:
    """Return a clause that says what the controller asks for at a point."""
    u = inspection.largest_input(point[None])[0]
    if np.isnan(u).any():
        return "the controller is undefined on the set" + error_clause(inspection, point)
    values = joined(", ", map(equation, inspection.problem.plant.inputs, u.tolist()))
    return "the controller asks for " + values + " on the set" + error_clause(inspection, point)
