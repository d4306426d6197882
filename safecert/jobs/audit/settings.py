"""Warnings on a study's settings, which need no samples of a terminal set."""

from collections.abc import Iterator

import numpy as np

from safecert.core.graph import evaluate, walk
from safecert.core.model.periodicity import open_part
from safecert.core.model.problem import H, Problem
from safecert.storage.checks import Check
from safecert.support.message import Message, amount, equation, joined, label


def periodicity(problem: Problem) -> Iterator[Check]:
    """Yield a warning for each axis that the study calls periodic, but that does not close."""
    for i, axis in enumerate(problem.grid.axes):
        if axis.periodic and (part := open_part(problem, i)):
            message = (
                f"no state is wrapped along the periodic axis {axis.name}, since a whole turn of "
                f"it can make a difference in {part}"
            )
            advice = (
                f"Make its range one whole turn, and use {axis.name} only through sin and cos: "
                "atan2(sin(e), cos(e)) wraps an error e. Or drop `periodic`."
            )
            yield Check("periodic", None, "warn", message, advice)


def chart_gaps(problem: Problem) -> Iterator[Check]:
    """Yield a warning if the chart is undefined at a sampled node.

    Such nodes lie mostly at an axis's ends or where it is 0, so those values are favoured.
    """
    grid, rng = problem.grid, np.random.default_rng(0)
    if not grid.has_chart:
        return
    columns = []
    for values in (axis.values for axis in grid.axes):
        nearest = values[np.abs(values).argmin()]
        special = rng.choice([values[0], values[-1], nearest, values[len(values) // 2]], 4096)
        columns.append(np.r_[nearest, special, rng.choice(values, 4096)])
    points = np.column_stack(columns)
    if len(gaps := points[~np.isfinite(grid.states(points)).all(axis=1)]):
        message = Message(
            "the chart is undefined at {place}, so that node is no state and counts as unsafe",
            place=joined(", ", map(equation, grid.names, gaps[0])),
        )
        advice = "Give [chart] state a value there with where(...), or move the nodes off it."
        yield Check("chart", None, "warn", message, advice, point=gaps[0])


def uncontrolled(problem: Problem) -> Iterator[Check]:
    """Yield a warning if the study has a period, and some sets have no controller to hold."""
    bare = [f"'{backup.name}'" for backup in problem.backups if not backup.controller]
    if problem.period and bare:
        names = ", ".join(bare[:4]) + " and more" * (len(bare) > 4)
        message = f"nothing is guaranteed for a held input in {names}, for want of a controller"
        advice = "Give each set a controller that keeps it invariant. It needs no horizon."
        yield Check("no_controller", None, "warn", message, advice)


def clocks(problem: Problem) -> Iterator[Check]:
    """Yield a warning for each backup whose controller reads a state that only counts time.

    The time of a moving obstacle or a changing plant does more than that, and gets no warning.
    """
    plant = problem.plant
    world = set(walk([*plant.real_dynamics, *problem.psi]))
    states = zip(plant.states, plant.x, plant.real_dynamics)
    counting = {
        x: name for name, x, rate in states if rate.constant and rate.value and x not in world
    }
    for backup in problem.backups:
        if read := [counting[node] for node in walk(backup.laws) if node in counting]:
            message = Message(
                "the controller reads {name}, which only counts time. Nothing sets it to 0 when "
                "the backup takes over, so the map at one value of it is not of what flies",
                name=label(read[0]),
            )
            advice = (
                "For a timed manoeuvre, drop this state and give the backup phases. Never reset it "
                "between calls: the backup would then never get past its start."
            )
            yield Check("clock", backup.name, "warn", message, advice)


def omega_weight(problem: Problem) -> Iterator[Check]:
    """Yield a warning if relaxing a row costs far more than any input does.

    The rows of a distant backup need an omega near the slope of alpha. If that costs too much, the
    filter serves those rows and not the pilot.
    """
    if len(problem.backups) <= problem.barrier.choose or not problem.plant.inputs:
        return
    alphas = [c.alpha for c in problem.constraints] + [b.alpha for b in problem.backups]
    *rises, relief = np.abs(evaluate([*alphas, problem.barrier.rho], [H], [-1e-3]))
    spans = problem.input_set.upper - problem.input_set.lower
    omega, size, widest = max(rises) / relief, spans.max(), problem.plant.inputs[spans.argmax()]
    if problem.barrier.omega_weight * omega**2 > size**2 > 0:
        message = Message(
            "omega_weight = {weight:g} is large where {input} spans {span}, so the filter may "
            "ignore the nominal input and stay between the sets",
            weight=problem.barrier.omega_weight,
            input=label(widest),
            span=amount(widest, size, ".3g"),
        )
        advice = f"Set omega_weight = {0.01 * (size / omega) ** 2:.0e} in [barrier]."
        yield Check("omega_weight", None, "warn", message, advice)
