"""Things that do not break the guarantee by themselves, but that an engineer should know."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from safecert.core.barrier.columns import LF, LG
from safecert.core.graph import Node, evaluate, minimum, rounding, switches
from safecert.core.model.box import Box
from safecert.core.model.inputs import TOLERANCE
from safecert.steering.falsification.inspection import Inspection
from safecert.steering.hints import barriers_of
from safecert.steering.search import bisect, descend
from safecert.storage.checks import Check
from safecert.study import limits
from safecert.support.arrays import Array
from safecert.support.wording import rounded_up


def saturation(site: Inspection) -> Iterator[Check]:
    if site.backup.overshoot is None or not len(site.samples):
        return
    overshoot = site.barriers.field(site.backup.overshoot)
    point, least = site.least(lambda points: -overshoot(points), constrained=True)
    if -least > TOLERANCE:
        message = "the controller saturates inside the terminal set, so it is not smooth there"
        advice = "Lower the gains or shrink the set, if its design assumed no saturation."
        yield site.check("saturation", "warn", message, advice, point)


def _spread(site: Inspection, beyond: float = 0) -> Array:
    """Points of the set and of the rest of the grid, where flows pass.

    They pass the grid's ends too, where an angle has its seam: `beyond` is that share of each axis.
    """
    box = Box.of(site.problem.grid)
    room = beyond * box.width
    elsewhere = replace(box, lower=box.lower - room, upper=box.upper + room).sample(1024, seed=2)
    return np.vstack([site.samples[:512], elsewhere[site.allowed(elsewhere)]])


def jump(site: Inspection) -> Iterator[Check]:
    """A controller can jump only where a branch switches, so look on both sides of each switch."""
    controller = site.backup.controller or ()
    branches = switches(controller)
    first = _spread(site, beyond=0.1)
    if not branches or not len(first):
        return
    sides, inputs = site.barriers.on_grid(branches), site.barriers.on_grid(controller)
    second = first[site.rng.permutation(len(first))]
    differ = (sides(first) < 0) != (sides(second) < 0)
    pairs = differ.any(axis=1)
    if not pairs.any():
        return
    first, second = first[pairs], second[pairs]
    which = np.arange(len(first)), (differ[pairs] * site.rng.random(differ[pairs].shape)).argmax(1)
    side = sides(first)[which] < 0
    first, second = bisect(lambda points: (sides(points)[which] < 0) == side, first, second)
    bounds = site.problem.input_set
    with np.errstate(all="ignore"):
        gaps = np.nan_to_num(np.abs(inputs(first) - inputs(second)), posinf=0)
        shares = np.nan_to_num(gaps / (bounds.upper - bounds.lower)) * site.allowed(first)[:, None]
    if shares.max() > 1e-6:
        worst = np.unravel_index(shares.argmax(), shares.shape)
        jumps = f"{site.problem.plant.inputs[worst[1]]} jumps by {gaps[worst]:.3g}"
        message = f"the controller's {jumps}, and rates across a jump are wrong"
        advice = (
            "Smooth the switch, as with tanh(k * x) for sign(x), or sin(e) for a wrapped angle."
        )
        if site.problem.period:
            message += ". The guard does without them, but it may act often there"
        else:
            advice += " With [flight] period, the guard keeps a flight safe across it."
        yield site.check("continuity", "warn", message, advice, first[worst[0]])


def unmoved(site: Inspection) -> Iterator[Check]:
    points = _spread(site)[::8]
    if not len(points):
        return
    problem, backup = site.problem, site.backup
    rows = site.barriers.row_scans[site.index](site.barriers.chart(points))
    rows = np.abs(rows.reshape(len(points), problem.row_counts[site.index], -1))
    with np.errstate(all="ignore"):
        moved = (rows[..., LG:].max(axis=2) > 1e-13 * rows[..., LF]).any(axis=0)
    moved |= ~np.isfinite(rows).all(axis=2).any(axis=0)  # flows that diverge show nothing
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
        yield site.check("relative_degree", "warn", message, advice, points[0])


def coarse_steps(site: Inspection) -> Iterator[Check]:
    """A flow that starts in the terminal set stays there, unless RK4 cannot follow it."""
    backup = site.backup
    states = site.barriers.chart(site.samples[site.allowed(site.samples)][:64])
    if not (backup.steps and len(states)):
        return

    def lost(factor: int) -> Array:
        finer = replace(site.problem, backups=(backup,)).refined(factor, clearance=False)
        return np.asarray(barriers_of(finer).flow(0, states)[0] < 0)

    if (share := lost(1).mean()) < 0.25:
        return
    for factor in (2, 4, 8, 16, 64, 256):
        if backup.steps * factor <= limits.STEPS and lost(factor).mean() < share / 8:
            message = (
                f"the steps are too long for these dynamics: RK4 throws {share:.0%} of the "
                "terminal set's own states out of it, so the safe set comes out too small"
            )
            yield site.check("steps", "warn", message, f"Use steps = {backup.steps * factor}.")
            return


def _moved_at_once(site: Inspection, function: Node, points: Array) -> bool:
    """By more than rounding: the terms of `Lg` may well cancel."""
    rates = site.problem.on_grid(site.problem.plant.lie_derivatives(function)[1:])
    found = evaluate([*rates, *rounding(rates)], site.problem.grid.coordinates, points)
    return bool((np.abs(found[:, : len(rates)]) > 16 * found[:, len(rates) :]).any())


def unguarded(site: Inspection) -> Iterator[Check]:
    """The rows begin one step into the flow. An input that moves a constraint at once can
    therefore break it, as far as the backup could make good in that step, unless a guard checks.
    """
    problem, barriers, box = site.problem, site.barriers, Box.of(site.problem.grid)
    if problem.period or not site.backup.steps:
        return
    spread = box.sample(1024, seed=2)
    if not (direct := [c for c in problem.constraints if _moved_at_once(site, c.value, spread)]):
        return
    value = barriers.field(minimum(c.value for c in direct), np.inf)

    def depth(points: Array) -> Array:
        holds = barriers.flow(site.index, barriers.chart(points))[0] >= 0
        return np.where(holds, value(points), np.inf)

    point, least = descend(depth, spread, spread, site.rng, box.clip)
    if least < 0:
        name = direct[barriers.on_grid([c.value for c in direct])(point[None]).argmin()].name
        message = (
            f"an input moves '{name}' at once, but the rows begin one "
            f"step into the flow, so the filter may break it by {-least:.3g}"
        )
        advice = f"Add [flight] period. Or add {rounded_up(-least, 2):g} to its clearance."
        yield site.check("first_step", "warn", message, advice, point)


FURTHER = (jump, unmoved, coarse_steps, unguarded)
