"""The check that no state of `K` leaves through the terminal set's boundary."""

from typing import Any

import numpy as np

from safecert.core.graph import if_less, maximum
from safecert.core.model.verdict import Verdict, weakest
from safecert.core.premises.claims import ControlledInvariant, DynamicsDefined, Rises
from safecert.jobs.audit.case import BEYOND_CONSTRAINTS, Case
from safecert.steering.falsification.inspection import Crossing, first_leak
from safecert.steering.falsification.leaks import boundary_crossings, further_boundary_crossings
from safecert.storage.checks import Check
from safecert.support.arrays import Array

_NAME = "invariance"


def invariance(case: Case) -> Check:
    inspection = case.inspection
    worst = list(boundary_crossings(inspection, constrained=True))
    if not (leak := first_leak(worst)):
        verdict = _attempt_boundary(case)
        further = further_boundary_crossings(inspection)
        leak = verdict.witness if verdict.settled else first_leak(further)
    if leak:
        return _leaking(case, leak)
    if (point := _undefined_point(case)) is not None:
        advice = "Look for a root or a division there, and keep the set away from it."
        return case.refuted(_NAME, "the dynamics are undefined in the set", advice, point)
    if case.overhangs and (leak := first_leak(boundary_crossings(inspection, constrained=False))):
        message = f"states leave the set (h' = {leak.rate:.3g}), {BEYOND_CONSTRAINTS}"
        return case.unrefuted(_NAME, message, "warn", point=leak.point)
    if not (rates := [crossing.rate for crossing in worst if crossing]):
        return case.unrefuted(_NAME, "no boundary was found within the constraints")
    message = f"h' is at least {min(rates) + 0:.3g} on the sampled boundary, {_under(case)}"
    return case.unrefuted(_NAME, message)


def _attempt_boundary(case: Case) -> Verdict[Any]:
    """Attempt the claims on the set's boundary, until one is refuted by a `Crossing`."""
    inspection, attempt = case.inspection, case.premises.attempt
    if not inspection.backup.controller:
        flux = inspection.flux(inspection.backup.level)
        return attempt(ControlledInvariant(), case.refuters.crossing(flux, inspection.allowed))
    verdicts = []
    for barrier in inspection.set_barriers:
        flux, where = inspection.flux(barrier), inspection.holds_but_for(barrier)
        verdicts.append(attempt(Rises(barrier), case.refuters.crossing(flux, where)))
        if verdicts[-1].refuted:
            break
    return weakest(verdicts)


def _undefined_point(case: Case) -> Array | None:
    """Attempt the claim that the dynamics are defined on `K`, and return any counterexample."""
    directions = case.inspection.problem.plant.directions
    if not (rates := [rate for field in directions for rate in field if rate.partial]):
        return None
    undefined = if_less(maximum(map(abs, rates)), np.inf, 0, 1)
    fault = case.inspection.barriers.field(undefined, np.inf)
    return case.counterexample(DynamicsDefined(), fault, rates)


def _leaking(case: Case, leak: Crossing) -> Check:
    if np.isnan(leak.rate):
        message = "cannot be checked: at its boundary the set's function or its rate is flat, "
        return case.uncheckable(_NAME, message + "jumps or is NaN", leak.point)
    message = f"states leave the set: h' = {leak.rate:.3g} on its boundary, {_under(case)}"
    if leak.unshared:
        message += " that must serve all values of the uncertainty at once"
    advice = (
        "Make the set a level set of a Lyapunov function of this controller, about the point "
        "where the controller really settles."
        if case.inspection.backup.controller
        else "Shrink or reshape the set, widen the input bounds, or give it a backup flow."
    )
    return case.refuted(_NAME, message, advice, leak.point)


def _under(case: Case) -> str:
    controlled = case.inspection.backup.controller
    return "under the controller" if controlled else "under the best admissible input"
