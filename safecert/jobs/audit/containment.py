"""The check that no state of `K` crosses a state constraint. Each is checked by itself."""

import numpy as np

from safecert.core.model.closed_loop import Condition
from safecert.core.premises.claims import Rises
from safecert.jobs.audit.case import Case
from safecert.steering.falsification.inspection import Crossing, first_leak
from safecert.steering.falsification.leaks import ConstraintSearch
from safecert.storage.checks import Check

_NAME = "containment"
_SHRINK = "Shrink the set, or move it away from the constraint."


def containment(case: Case) -> Check:
    inspection, backup = case.inspection, case.inspection.backup
    if not inspection.problem.constraints:
        return case.unrefuted(_NAME, "the study has no constraints")
    if not (cutting := case.premises.decider.cutting):
        return case.unrefuted(_NAME, "the set lies within the constraints")
    if not len(inspection.inner):
        return _wholly_beyond(case)
    reached, unfiltered = [], None
    for constraint in cutting:
        search = ConstraintSearch(inspection, constraint.slack)
        if leak := first_leak([search.worst()]) or _attempt(case, constraint, search):
            return _crossed(case, constraint, leak)
        if search.meets_set:
            reached.append(f"'{constraint.name}'")
            # An explicit set has no row for a constraint, so the filter may pass any input there.
            if backup.controller and not backup.steps:
                unfiltered = unfiltered or first_leak([search.worst(worst_input=True)])
    if not reached:
        return case.unrefuted(_NAME, "no state of the set crosses a constraint")
    names = ", ".join(reached[:4]) + " and more" * (len(reached) > 4)
    message = f"the set reaches past {names}, but its part within the constraints is invariant"
    if not unfiltered:
        return case.unrefuted(_NAME, message)
    message += " under its controller. The filter has no row that keeps a state there"
    advice = "Give the backup a horizon, or add the constraint to the set."
    return case.unrefuted(_NAME, message, "warn", advice, unfiltered.point)


def _attempt(case: Case, constraint: Condition, search: ConstraintSearch) -> Crossing | None:
    """Attempt the claim on one constraint, and return a leak if one is found."""
    refute = case.refuters.crossing(search.flux, search.where)
    verdict = case.premises.attempt(Rises(constraint.slack), refute)
    return verdict.witness if verdict.settled else first_leak(search.further())


def _crossed(case: Case, constraint: Condition, leak: Crossing) -> Check:
    past = f"the set reaches past '{constraint.name}', and"
    if np.isnan(leak.rate):
        message = f"{past} that constraint has no usable rate there"
        return case.uncheckable(_NAME, message, leak.point)
    advice = _SHRINK
    if not case.inspection.backup.controller:
        advice = "Add the constraint to the set as a further component, or shrink the set."
    message = f"{past} states in it cross that constraint, at the rate {leak.rate:.3g}"
    return case.refuted(_NAME, message, advice, leak.point)


def _wholly_beyond(case: Case) -> Check:
    """Return the failure of a set with no state in `K`. It names the constraint most broken."""
    inspection, decider = case.inspection, case.premises.decider
    broken = ~(inspection.barriers.on_grid(decider.constraints)(inspection.samples) >= 0)
    constraint = decider.cutting[int(broken.sum(axis=0).argmax())]
    point, least = inspection.least(inspection.constraint_flux(constraint.slack).value)
    message = (
        f"the whole set breaks the constraints: '{constraint.name}' falls to {least:.3g} on it"
    )
    return case.refuted(_NAME, message, _SHRINK, point)
