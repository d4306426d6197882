"""The three premises that a verdict rests on: invariance, containment and input bounds.

A flow counts only while it keeps the constraints. So a fault that lies wholly beyond them is a
warning: containment decides whether a state could ever get there.
"""

import numpy as np

from safecert.auditing.corners import worst_corner
from safecert.auditing.inspection import Inspection
from safecert.study.inputs import TOLERANCE
from safecert.support.arrays import Array
from safecert.support.results import Check

_BEYOND = "beyond the constraints only, where no counted flow goes"
_SMOOTH = "Write it as a continuous function with a slope where it changes sign."


def _anywhere(points: Array) -> Array:
    return np.ones(len(points), dtype=bool)


def invariance(site: Inspection) -> Check:
    flux, controlled = site.boundary, bool(site.backup.controller)
    outer = site.area.around[site.level(site.area.around) < 0][-2048:]
    edge = site.edge_points(site.level, site.samples[:512], outer)
    worst = site.worst_crossing(flux, edge, site.allowed)
    if worst and not (worst.leaks or controlled):
        worst = worst_corner(site, edge) or worst
    under = "under the controller" if controlled else "under the best admissible input"
    if worst and np.isnan(worst.rate):
        message = "cannot be checked: at its boundary the set's function or its rate is flat, "
        return site.check("invariance", "fail", message + "jumps or is NaN", _SMOOTH, worst.point)
    if worst and worst.leaks:
        message = f"states leave the set: h' = {worst.rate:.3g} on its boundary, {under}"
        advice = (
            "Make the set a level set of a Lyapunov function of this controller, about the point "
            "where the controller really settles."
            if controlled
            else "Shrink or reshape the set, widen the input bounds, or give it a backup flow."
        )
        return site.check("invariance", "fail", message, advice, worst.point)
    if not site.allowed(edge).all():
        beyond = site.worst_crossing(flux, edge, _anywhere)
        if beyond and beyond.leaks:
            message = f"states leave the set (h' = {beyond.rate:.3g}), {_BEYOND}"
            return site.check("invariance", "warn", message, point=beyond.point)
    if not worst:
        return site.check("invariance", "pass", "no boundary was found within the constraints")
    message = f"h' is at least {worst.rate:.3g} on the sampled boundary, {under}"
    return site.check("invariance", "pass", message)


def containment(site: Inspection) -> Check:
    if not site.problem.constraints:
        return site.check("containment", "pass", "the study has no constraints")
    deepest, least = site.least(site.constraint)
    values = site.constraint(site.samples)
    name = site.nearest_constraint(deepest)
    if least >= -1e-12 * np.abs(values[np.isfinite(values)]).max(initial=0):
        message = f"the set lies within the constraints: '{name}' is at least {least:.3g} on it"
        return site.check("containment", "pass", message)
    shrink = "Shrink the set, or move it away from the constraint."
    inner = site.samples[values >= 0]
    if not len(inner):
        roomiest, room = site.least(lambda points: -site.constraint(points))
        if room > 0:
            message = f"the whole set breaks the constraints: '{name}' falls to {least:.3g} on it"
            return site.check("containment", "fail", message, shrink, deepest)
        inner = np.repeat(roomiest[None], 64, axis=0)

    def within(points: Array) -> Array:
        return np.asarray(site.level(points) >= 0)

    wall = site.edge_points(
        site.constraint, inner[:512], np.vstack([deepest, site.samples[values < 0]])
    )
    worst = site.worst_crossing(site.wall, wall, within)
    if worst and worst.leaks:
        name = site.nearest_constraint(worst.point)
        cause = f"states in it cross that constraint, at the rate {worst.rate:.3g}"
        if np.isnan(worst.rate):
            cause = "that constraint has no usable rate there"
        elif not site.backup.controller:
            shrink = "Add the constraint to the set as a further component, or shrink the set."
        message = f"the set reaches past '{name}', and {cause}"
        return site.check("containment", "fail", message, shrink, worst.point)
    message = f"the set reaches past '{name}', but its part within the constraints is invariant"
    if site.backup.controller and not site.backup.steps:
        loose = site.worst_crossing(site.unguarded_wall, wall, within)
        if loose and loose.leaks:
            message += " under its controller. The filter has no row that keeps a state there"
            advice = "Give the backup a horizon, or add the constraint to the set."
            return site.check("containment", "warn", message, advice, loose.point)
    return site.check("containment", "pass", message)


def input_bounds(site: Inspection) -> Check:
    if not site.backup.controller:
        return site.check("input_bounds", "pass", "there is no controller to check")
    for constrained in (True, False):
        point, least = site.least(lambda points: -site.excess(points), constrained)
        if -least > TOLERANCE:
            u = site.barriers.on_grid(site.backup.controller)(point[None])[0]
            asked = f"the controller asks for [{', '.join(f'{x:.4g}' for x in u)}] on the set"
            asked = "the controller is undefined on the set" if np.isnan(u).any() else asked
            if not constrained:
                return site.check("input_bounds", "warn", f"{asked}, {_BEYOND}", point=point)
            advice = "Wrap the controller in saturate(...), lower its gains, or shrink the set."
            return site.check("input_bounds", "fail", f"{asked}, so it leaves U", advice, point)
    return site.check("input_bounds", "pass", "the controller stays in U on the sampled set")


PREMISES = (invariance, containment, input_bounds)
