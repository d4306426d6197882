"""The study's nominal plant as C, for the example loop to fly. It is no part of the filter."""

from collections.abc import Sequence

import numpy as np

from safecert.core.compiler.procedure import Body, Function, assign, for_each, vector
from safecert.core.compiler.procedure.c import CProcedure
from safecert.core.graph import Node, substitute
from safecert.core.graph.integration import runge_kutta
from safecert.core.model.problem import Problem
from safecert.presentation.c.parts import PrintedPlant
from safecert.support.arrays import Array

_STEPS = 32  # Each input is flown in so many steps of RK4.


def example_plant(prefix: str, problem: Problem, start: Array) -> PrintedPlant:
    """Return the C that flies one period. Each input takes effect after the study's delay."""
    plant, timing, m = problem.plant, problem.timing, len(problem.plant.u)
    assert timing.period
    x, u = vector("x", len(plant.x)), vector("u", m)
    waiting = vector("waiting", timing.pending * m)
    queue, early = [*waiting, *u], timing.first_span if waiting else timing.period

    def flown(held: Sequence[Node], span: float) -> Body:
        after = runge_kutta(plant.dynamics, plant.x, span / _STEPS)
        step = assign(x, substitute(after, dict(zip([*plant.x, *plant.u], [*x, *held]))))
        return for_each(_STEPS, lambda _: [step])

    # A delay that is not in whole periods changes the input part of the way through each period.
    rest = flown(queue[m : 2 * m], timing.period - early) if early < timing.period else []
    statements = [*flown(queue[:m], early), *rest, assign(waiting, queue[m:])]
    fly = Function(
        "fly", "Fly the plant for one period, and put the input u under way.", statements
    )
    printed = CProcedure(prefix, fly, [*x, *queue])
    first = [*start, *np.tile(problem.input_set.centre, timing.pending)]
    return PrintedPlant(
        members=printed.members,
        definitions=printed.definitions,
        entry=printed.entry,
        start=dict(zip(map(printed.place, [*x, *waiting]), first)),
        x=list(map(printed.place, x)),
        u=list(map(printed.place, u)),
    )
