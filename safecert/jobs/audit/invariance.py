"""That no state of `K` leaves through the terminal set's own boundary."""

from collections.abc import Iterator

import numpy as np

from safecert.core.barrier.lp.region import row_sizes
from safecert.core.graph import Node, if_less, maximum
from safecert.core.premises.branching import Decision
from safecert.jobs.audit.case import BEYOND_CONSTRAINTS, Case
from safecert.steering.falsification.corners import leak_at_corner
from safecert.steering.falsification.inspection import Crossing, Inspection, first_leak
from safecert.steering.search import Field
from safecert.steering.simplex.dual import solve_plain
from safecert.storage.checks import Check
from safecert.support.arrays import Array

_NAME = "invariance"
_VALUES = 512  # of the uncertainty, that one input must serve at each sampled state


def invariance(case: Case) -> Check:
    site, controlled = case.site, bool(case.site.backup.controller)
    under = "under the controller" if controlled else "under the best admissible input"
    worst = list(_at_faces(site, site, constrained=True))
    decision = Decision(fault=leak) if (leak := first_leak(worst)) else _decide(case)
    if leak := decision.fault if decision.settled else first_leak(_further(site)):
        if np.isnan(leak.rate):
            message = "cannot be checked: at its boundary the set's function or its rate is flat, "
            return case.uncheckable(_NAME, message + "jumps or is NaN", leak.point)
        under += " that must serve all values of the uncertainty at once" * leak.unshared
        message = f"states leave the set: h' = {leak.rate:.3g} on its boundary, {under}"
        advice = (
            "Make the set a level set of a Lyapunov function of this controller, about the point "
            "where the controller really settles."
            if controlled
            else "Shrink or reshape the set, widen the input bounds, or give it a backup flow."
        )
        return case.false(_NAME, message, advice, leak.point)
    defined = _dynamics_defined(case)
    if defined.fault is not None:
        advice = "Look for a root or a division there, and keep the set away from it."
        return case.false(_NAME, "the dynamics are undefined in the set", advice, defined.fault)
    proved = decision.proved and defined.proved
    if case.overhangs and (leak := first_leak(_at_faces(site, site, constrained=False))):
        message = f"states leave the set (h' = {leak.rate:.3g}), {BEYOND_CONSTRAINTS}"
        return case.holds(_NAME, proved, message, "warn", point=leak.point)
    if not (rates := [crossing.rate for crossing in worst if crossing]):
        return case.holds(_NAME, proved, "no boundary was found within the constraints")
    message = f"h' is at least {min(rates) + 0:.3g} on the sampled boundary, {under}"
    return case.holds(_NAME, proved, message)


def _decide(case: Case) -> Decision[Crossing]:
    site, decider = case.site, case.decider
    if not site.backup.controller:
        return decider.holdable(case.walls)
    proved = True
    for face in site.faces:
        decision = decider.rising(site.flux(face), site.holds_but_for(face), case.walls)
        if decision.fault:
            return decision
        proved &= decision.proved
    return Decision(proved=proved)


def _edge(site: Inspection, function: Node, constrained: bool) -> Array:
    value, around = site.flux(function).value, site.area.around
    inner = site.inner if constrained and len(site.inner) else site.samples
    return site.edge_points(value, inner[:512], around[value(around) < 0][-2048:])


def _at_faces(
    site: Inspection, sampled: Inspection, constrained: bool
) -> Iterator[Crossing | None]:
    """Each face by itself, so that one in small units cannot hide another."""
    for face in site.faces:
        where: Field = site.holds_but_for(face, constrained)
        yield sampled.worst_crossing(site.flux(face), _edge(sampled, face, constrained), where)


def _further(site: Inspection) -> Iterator[Crossing | None]:
    level = site.balanced_level
    yield leak_at_corner(site, level, edge := _edge(site, level, constrained=True))
    if site.space.lift and not site.backup.controller:
        yield _unshared(site, level, edge[site.allowed(edge)])
    if site.far:
        yield from _at_faces(site, site.far, constrained=True)


def _unshared(site: Inspection, level: Node, edge: Array) -> Crossing | None:
    """Where each value of the uncertainty may have an input that serves it, but none serves all."""
    assert site.space.lift
    region, count = site.barriers.region, site.space.lift.count
    points = np.repeat(edge[:, None], _VALUES, axis=1)
    # Half of them at corners, where an affine entry is worst.
    points[..., -count:] = site.rng.uniform(-1, 1, (len(edge), _VALUES, count))
    points[:, ::2, -count:] = np.sign(points[:, ::2, -count:])
    rates = site.barriers.on_grid(site.problem.plant.lie_derivatives(level))
    rows = rates(np.vstack([edge[:0], *points])).reshape(len(edge), _VALUES, 1 + len(region.half))
    best = solve_plain(region, rows[..., 0], rows[..., 1:])
    reach = row_sizes(region, np.abs(rows).max(axis=1))
    if not (leaks := best.margin < -1e-8 * reach).any():
        return None
    worst = int(np.where(leaks, best.margin, np.inf).argmin())
    # Name the value that defeats the best input there.
    point = points[worst, (rows[worst] @ np.r_[1, best.witness[worst]]).argmin()]
    return Crossing(point, float(best.margin[worst]), True, unshared=True)


def _dynamics_defined(case: Case) -> Decision[Array]:
    parts = [rate for field in case.site.problem.plant.directions for rate in field if rate.partial]
    if not parts:
        return Decision(proved=True)
    undefined = case.site.barriers.field(if_less(maximum(map(abs, parts)), np.inf, 0, 1), np.inf)
    return case.everywhere(
        undefined, parts, lambda faulty: case.decider.defined(parts, faulty, case.walls)
    )
