"""Follow flows on through an unbounded terminal set, in case they drift into a fault.

A slow drift can take any time to arrive. So one that is steady is carried forward to just short
of the first trouble on its course, and flown again from there. Only a fault that a flow really
runs into counts.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from safecert.arrays import Array
from safecert.graph import evaluate, gradient, minimum
from safecert.kernels.barriers import Barriers
from safecert.kernels.compiler.scan import compiled
from safecert.kernels.flows import end_scan
from safecert.premises.inspection import Inspection
from safecert.results import Check
from safecert.search import Box, bisect
from safecert.study import Backup, Problem
from safecert.study.inputs import TOLERANCE

_LEG = 8  # horizons
_LEGS = 4
_STARTS = 128
_AHEAD = np.geomspace(1, 1e9, 600)  # in legs


def late_faults(site: Inspection) -> Iterator[Check]:
    """Failures on flows that count, when they are flown far past their horizon."""
    if not (site.backup.controller and site.area.cut.any()):
        return
    backup = site.backup if site.backup.steps else _with_horizon(site)
    barriers = site.barriers
    points = np.vstack([Box.of(site.problem.grid).sample(1024, seed=3), site.samples[:_STARTS]])
    least, _, _, admissible = barriers.flow(site.index, barriers.chart(points))
    counted = (least >= 0) & admissible & site.allowed(points)
    points = site.rng.permutation(points[counted])[:_STARTS]
    states = barriers.chart(points)
    drifting, ahead = _short_of_trouble(site, backup, states)
    points = np.vstack([points, points[drifting]])
    flights = Barriers(_lengthened(site.problem, backup, _LEG * _LEGS))
    least, path, _, admissible = flights.flow(0, np.vstack([states, ahead]))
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


def _with_horizon(site: Inspection) -> Backup:
    """An explicit set has no time scale of its own, so take that of its fastest motion."""
    plant, states = site.problem.plant, site.barriers.chart(site.samples[:_STARTS])
    field = plant.closed_loop(site.backup.controller or ())
    slopes = evaluate(
        [slope for rate in field for slope in gradient(rate, plant.x)], plant.x, states
    )
    jacobians = np.nan_to_num(slopes, posinf=0, neginf=0).reshape(-1, len(field), len(field))
    crossings = np.abs(evaluate(field, plant.x, states)) / np.ptp(states, axis=0)
    rates = np.abs(np.linalg.eigvals(jacobians)), np.nan_to_num(crossings, posinf=0)
    return replace(site.backup, horizon=5 / (float(np.max(rates)) or 1), steps=20)


def _lengthened(problem: Problem, backup: Backup, horizons: int) -> Problem:
    longer = replace(backup, horizon=backup.horizon * horizons, steps=backup.steps * horizons)
    return replace(problem, backups=(longer,)).refined(1, clearance=False)


def _short_of_trouble(site: Inspection, backup: Backup, states: Array) -> tuple[Array, Array]:
    """Which flows drift toward trouble, and for each of those a state half a leg before it."""
    problem = site.problem
    end, move, decay = _drift(site, backup, states)
    excess = problem.input_set.excess(backup.controller or ())
    room = compiled([minimum([backup.level, *problem.psi, TOLERANCE - excess])], problem.plant.x)

    def after(legs: Array, flows: Array) -> Array:
        # The sum of a geometric series: a drift that dies away gets only so far.
        return np.asarray(end[flows] - move[flows] * np.expm1(-decay[flows] * legs) / decay[flows])

    def fine(legs: Array, flows: Array) -> Array:
        return np.asarray(~(room(after(legs, flows))[:, 0] < 0))

    flows = np.flatnonzero(move.any(axis=1))
    course = fine(np.tile(_AHEAD, len(flows))[:, None], flows.repeat(len(_AHEAD)))
    course = course.reshape(len(flows), len(_AHEAD))
    troubled = ~course.all(axis=1)
    flows, first = flows[troubled], course[troubled].argmin(axis=1)
    before, past = np.r_[0, _AHEAD][first, None], _AHEAD[first, None]
    legs = bisect(lambda legs: fine(legs, flows), before, past)[0]
    ahead = after(np.maximum(legs - 0.5, 0), flows)
    within = room(ahead)[:, 0] >= 0
    return flows[within], ahead[within]


def _drift(site: Inspection, backup: Backup, states: Array) -> tuple[Array, Array, Array]:
    """Where flows are after all the legs; how far each state moved on the last, if it moves
    steadily along an open axis; and the share of that which it loses on each leg.
    """
    problem = _lengthened(site.problem, backup, _LEG)
    leg, ends = end_scan(problem, problem.backups[0]), [states]
    for _ in range(_LEGS):
        ends.append(leg(ends[-1]))
    first, second, last = np.diff(ends[-4:], axis=0)
    is_open = [(site.area.cut & problem.axes_used([x])).any() for x in problem.plant.x]
    ratio = last / second
    steady = (np.abs(ratio * first / second - 1) < 0.05) & (ratio > 0) & is_open
    steady &= np.abs(last) > 1e-9 * np.abs(ends[-1])  # more than rounding
    decay = np.where(steady, np.maximum(-np.log(ratio), 1e-30), 1.0)
    return ends[-1], np.where(steady, last, 0.0), decay
