"""That no state of `K` leaves through a constraint. Each constraint is checked by itself."""

from collections.abc import Iterator

import numpy as np

from safecert.core.model.backup import Constraint
from safecert.jobs.audit.case import Case
from safecert.steering.falsification.corners import leak_at_corner
from safecert.steering.falsification.inspection import Crossing, Inspection, first_leak
from safecert.steering.falsification.probe import Flux
from safecert.steering.search import Field
from safecert.storage.checks import Check
from safecert.support.arrays import Array

_NAME = "containment"
_SHRINK = "Shrink the set, or move it away from the constraint."


def containment(case: Case) -> Check:
    site = case.site
    if not site.problem.constraints:
        return case.holds(_NAME, True, "the study has no constraints")
    if not case.cutting:
        return case.holds(_NAME, True, "the set lies within the constraints")
    if not len(site.inner):
        return _wholly_beyond(case)
    proved, reached, loose = True, [], None
    for constraint in case.cutting:
        flux, where = site.wall(constraint.value), _within_set(site, constraint)
        wall = _wall(site, flux)
        if not (leak := first_leak([site.worst_crossing(flux, wall, where)])):
            decision = case.decider.rising(flux, where, case.walls)
            proved &= decision.proved
            leak = (
                decision.fault
                if decision.settled
                else first_leak(_further(site, flux, wall, where))
            )
        if leak:
            return _crossed(case, constraint, leak)
        if where(wall).any():
            reached.append(f"'{constraint.name}'")
            if site.backup.controller and not site.backup.steps:
                hostile = site.flux(constraint.value, hostile=True)
                loose = loose or first_leak([site.worst_crossing(hostile, wall, where)])
    if not reached:
        return case.holds(_NAME, proved, "no state of the set crosses a constraint")
    names = ", ".join(reached[:4]) + " and more" * (len(reached) > 4)
    message = f"the set reaches past {names}, but its part within the constraints is invariant"
    if not loose:
        return case.holds(_NAME, proved, message)
    message += " under its controller. The filter has no row that keeps a state there"
    advice = "Give the backup a horizon, or add the constraint to the set."
    return case.holds(_NAME, proved, message, "warn", advice, loose.point)


def _within_set(site: Inspection, constraint: Constraint) -> Field:
    """For points on a constraint. Where that is the set's boundary too, invariance speaks."""
    others, fluxes = site.holds_but_for(constraint.value), [site.flux(face) for face in site.faces]

    def within(points: Array) -> Array:
        deep = [flux.value(points) > 100 * flux.near(points) for flux in fluxes]
        return np.asarray(others(points) & np.all(deep, axis=0))

    return within


def _wall(site: Inspection, flux: Flux) -> Array:
    """Points of the constraint's boundary, between `K` and the rest of the set."""
    deepest = site.least(flux.value)[0]
    outer = np.vstack([deepest, site.samples])
    return site.edge_points(flux.value, site.inner[:512], outer[flux.value(outer) < 0])


def _further(site: Inspection, flux: Flux, wall: Array, where: Field) -> Iterator[Crossing | None]:
    if site.backup.controller:
        yield leak_at_corner(site, flux.function, wall[where(wall)])
    if site.far:
        yield site.far.worst_crossing(flux, _wall(site.far, flux), where)


def _crossed(case: Case, constraint: Constraint, leak: Crossing) -> Check:
    past = f"the set reaches past '{constraint.name}', and"
    if np.isnan(leak.rate):
        return case.uncheckable(
            _NAME, f"{past} that constraint has no usable rate there", leak.point
        )
    advice = _SHRINK
    if not case.site.backup.controller:
        advice = "Add the constraint to the set as a further component, or shrink the set."
    message = f"{past} states in it cross that constraint, at the rate {leak.rate:.3g}"
    return case.false(_NAME, message, advice, leak.point)


def _wholly_beyond(case: Case) -> Check:
    site = case.site
    broken = ~(site.barriers.on_grid(case.walls)(site.samples) >= 0)
    constraint = case.cutting[int(broken.sum(axis=0).argmax())]
    point, least = site.least(site.wall(constraint.value).value)
    message = (
        f"the whole set breaks the constraints: '{constraint.name}' falls to {least:.3g} on it"
    )
    return case.false(_NAME, message, _SHRINK, point)
