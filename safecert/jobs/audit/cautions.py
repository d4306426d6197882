"""Warnings about one backup. None breaks the guarantee by itself, but an engineer should know."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from safecert.core.barrier.columns import LF, LG
from safecert.core.graph import Node, evaluate, minimum, parameter, rounding, switches
from safecert.core.model.box import Box
from safecert.core.model.inputs import TOLERANCE
from safecert.core.model.problem import Problem
from safecert.jobs.audit.findings import finding
from safecert.steering.falsification.inspection import Inspection
from safecert.steering.falsification.space import SearchSpace
from safecert.steering.falsification.surface import inspect
from safecert.steering.hints import barriers_of
from safecert.steering.search import bisect, descend
from safecert.storage.checks import Check
from safecert.study import limits
from safecert.support.arrays import Array
from safecert.support.message import Message, amount, label
from safecert.support.wording import rounded_up


def saturation(inspection: Inspection) -> Iterator[Check]:
    """Yield a warning if the controller saturates inside the terminal set."""
    if inspection.backup.overshoot is None or not len(inspection.samples):
        return
    overshoot = inspection.barriers.field(inspection.backup.overshoot)
    point, least = inspection.least(lambda points: -overshoot(points), constrained=True)
    if -least > TOLERANCE:
        message = "the controller saturates inside the terminal set, so it is not smooth there"
        advice = "Lower the gains or shrink the set, if its design assumed no saturation."
        yield finding(inspection, "saturation", "warn", message, advice, point)


def clearance(inspection: Inspection) -> Iterator[Check]:
    """Yield a warning if an explicit set comes nearer to a constraint than its clearance.

    A clearance is part of a flow's rows alone, so nothing holds such a set to it.
    """
    asking = [c for c in inspection.problem.constraints if c.clearance > 0]
    if inspection.backup.steps or not (asking and len(inspection.samples)):
        return
    shares = inspection.barriers.on_grid([c.value / parameter(c.clearance) for c in asking])
    point, least = inspection.least(lambda points: shares(points).min(axis=1), constrained=True)
    if least < 1 - 1e-6:
        c = asking[shares(point[None]).argmin()]
        message = (
            f"the clearance of {c.clearance:g} on '{c.name}' does nothing for this set, which has "
            f"no horizon, and in which '{c.name}' falls to {round(least, 3) * c.clearance:.3g}"
        )
        advice = "Only a flow keeps a clearance. Shrink the set by it instead."
        yield finding(inspection, "clearance", "warn", message, advice, point)


def clearances(problem: Problem) -> Iterator[Check]:
    """Yield the `clearance` warnings of every backup, for a job that runs no audit."""
    for index, backup in enumerate(problem.backups):
        if not backup.steps and any(c.clearance for c in problem.constraints):
            with np.errstate(all="ignore"):
                found = list(clearance(inspect(SearchSpace.of(barriers_of(problem)), index)))
            yield from found


def _flight_points(inspection: Inspection, beyond: float = 0) -> Array:
    """Return points of the set and of the rest of the grid, where flows may pass.

    Flows pass the grid's ends too, where an angle may jump. So each axis is lengthened at both ends
    by the share `beyond`.
    """
    box = Box.of(inspection.problem.grid)
    padding = beyond * box.width
    elsewhere = replace(box, lower=box.lower - padding, upper=box.upper + padding).sample(
        1024, seed=2
    )
    return np.vstack([inspection.samples[:512], elsewhere[inspection.allowed(elsewhere)]])


def jump(inspection: Inspection) -> Iterator[Check]:
    """Yield a warning if a controller jumps, as it can only where a branch switches."""
    controller, count = inspection.backup.laws, len(inspection.problem.plant.u)
    branches = switches(controller)
    first = _flight_points(inspection, beyond=0.1)
    if not branches or not len(first):
        return
    sides, inputs = inspection.barriers.on_grid(branches), inspection.barriers.on_grid(controller)
    rng = inspection.rng
    second = first[rng.permutation(len(first))]
    differ = (sides(first) < 0) != (sides(second) < 0)
    pairs = differ.any(axis=1)
    if not pairs.any():
        return
    first, second = first[pairs], second[pairs]
    which = np.arange(len(first)), (differ[pairs] * rng.random(differ[pairs].shape)).argmax(1)
    side = sides(first)[which] < 0
    first, second = bisect(lambda points: (sides(points)[which] < 0) == side, first, second)
    bounds = inspection.problem.input_set
    with np.errstate(all="ignore"):
        gaps = np.nan_to_num(np.abs(inputs(first) - inputs(second)), posinf=0)
        shares = np.nan_to_num(gaps / np.resize(bounds.upper - bounds.lower, len(controller)))
        shares *= inspection.allowed(first)[:, None]
    if shares.max() > 1e-6:
        worst = np.unravel_index(shares.argmax(), shares.shape)
        name = inspection.problem.plant.inputs[worst[1] % count]
        message = Message(
            "the controller's {input} jumps by {gap}, and rates across a jump are wrong",
            input=label(name),
            gap=amount(name, float(gaps[worst]), ".3g"),
        )
        advice = (
            "Smooth the switch, as with tanh(k * x) for sign(x), or sin(e) for a wrapped angle."
        )
        if inspection.problem.period:
            message += ". The guard does without them, but it may act often there"
        else:
            advice += " With [flight] period, the guard keeps a flight safe across it."
        yield finding(inspection, "continuity", "warn", message, advice, first[worst[0]])


def unmoved(inspection: Inspection) -> Iterator[Check]:
    """Yield a warning if no input changes the rate of some barrier or state constraint."""
    points = _flight_points(inspection)[::8]
    problem, backup = inspection.problem, inspection.backup
    if not (len(points) and problem.plant.inputs):
        return
    rows = inspection.barriers.row_scans[inspection.index](inspection.barriers.chart(points))
    rows = np.abs(rows.reshape(len(points), problem.row_counts[inspection.index], -1))
    with np.errstate(all="ignore"):
        moved = (rows[..., LG:].max(axis=2) > 1e-13 * rows[..., LF]).any(axis=0)
    moved |= ~np.isfinite(rows).all(axis=2).any(axis=0)  # A diverging flow shows nothing.
    along = backup.steps * len(problem.constraints)
    moves = [
        moved[i : along : len(problem.constraints)].any() for i in range(len(problem.constraints))
    ]
    stuck = [f"'{c.name}'" for c, ok in zip(problem.constraints, moves) if along and not ok]
    components = [i for i, ok in enumerate(moved[along:]) if not ok]
    stuck += [f"set[{i}]" if len(backup.components) > 1 else "the set" for i in components]
    if stuck:
        advice = (
            "Check that the inputs can reach the states that it uses."
            if backup.steps
            else "Its relative degree is above 1. Add the rates to the set, as in h' + k h, or "
            "give the backup a controller and a horizon."
        )
        message = f"no input changes the rate of {', '.join(stuck)} at any sampled state"
        yield finding(inspection, "relative_degree", "warn", message, advice, points[0])


def coarse_steps(inspection: Inspection) -> Iterator[Check]:
    """Yield a warning if the steps are too long for RK4 to keep the set's own states in it."""
    backup = inspection.backup
    states = inspection.barriers.chart(
        inspection.samples[inspection.allowed(inspection.samples)][:64]
    )
    if not (backup.steps and len(states)):
        return

    def lost(factor: int) -> Array:
        finer = replace(inspection.problem, backups=(backup,)).refined(factor, clearance=False)
        return np.asarray(barriers_of(finer).flow(0, states)[0] < 0)

    if (share := lost(1).mean()) < 0.25:
        return
    for factor in (2, 4, 8, 16, 64, 256):
        if backup.steps * factor <= limits.STEPS and lost(factor).mean() < share / 8:
            message = (
                f"the steps are too long for these dynamics: RK4 throws {share:.0%} of the "
                "terminal set's own states out of it, so the safe set comes out too small"
            )
            yield finding(
                inspection, "steps", "warn", message, f"Use steps = {backup.steps * factor}."
            )
            return


def _moved_at_once(inspection: Inspection, function: Node, points: Array) -> bool:
    """Return whether a function's `Lg` is more than rounding at any point. Its terms may cancel."""
    rates = inspection.problem.on_grid(inspection.problem.plant.lie_derivatives(function)[1:])
    found = evaluate([*rates, *rounding(rates)], inspection.problem.grid.coordinates, points)
    return bool((np.abs(found[:, : len(rates)]) > 16 * found[:, len(rates) :]).any())


def unguarded(inspection: Inspection) -> Iterator[Check]:
    """Yield a warning if, with no period and so no guard, the filter could break a constraint.

    The rows begin one step into the flow. An input that moves a constraint at once can therefore
    break it, by as much as the backup could make good in that step.
    """
    problem, barriers, box = (
        inspection.problem,
        inspection.barriers,
        Box.of(inspection.problem.grid),
    )
    if problem.period or not inspection.backup.steps:
        return
    spread = box.sample(1024, seed=2)
    if not (
        direct := [c for c in problem.constraints if _moved_at_once(inspection, c.value, spread)]
    ):
        return
    value = barriers.field(minimum(c.value for c in direct), np.inf)

    def depth(points: Array) -> Array:
        holds = barriers.flow(inspection.index, barriers.chart(points))[0] >= 0
        return np.where(holds, value(points), np.inf)

    point, least = descend(depth, spread, spread, inspection.rng, box.clip)
    if least < 0:
        name = direct[barriers.on_grid([c.value for c in direct])(point[None]).argmin()].name
        message = (
            f"an input moves '{name}' at once, but the rows begin one "
            f"step into the flow, so the filter may break it by {-least:.3g}"
        )
        advice = f"Add [flight] period. Or add {rounded_up(-least, 2):g} to its clearance."
        yield finding(inspection, "first_step", "warn", message, advice, point)


# These are looked for only when a report or a full audit is wanted.
FURTHER = (jump, unmoved, coarse_steps, unguarded)
