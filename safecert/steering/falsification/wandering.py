"""Looks for a way in which a pilot could steer off the chart's surface.

The guard allows any state that a backup recovers. So with a period, premises on the surface are
enough only if no path through the safe set leaves it.
"""

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.barrier.scale import state_scale
from safecert.core.graph import evaluate
from safecert.core.model.box import Box
from safecert.core.model.chart import ON_SURFACE
from safecert.simulation.held_plant import HeldPlant
from safecert.steering.search import nearest_on_chart

_WALKS, _LEGS = 96, 48
# One leg moves a state by at most this share of its range plus the distance that it has come.
_LEG_LENGTH = 0.5
_OUTLIERS = 2  # This many states may seem to be off the surface, as at a pole of the chart.


def pilot_leaves_chart(barriers: Barriers) -> bool:
    """Return whether some seeded random walks through the safe set leave the chart's surface.

    Each walk keeps its input for as long as its legs end inside the safe set.
    """
    problem, rng = barriers.problem, np.random.default_rng(0)
    plant, bounds, scale = problem.plant, problem.input_set, state_scale(barriers, 0)
    states = barriers.chart(Box.of(problem.grid).sample(16 * _WALKS, seed=0))
    states = states[barriers.values(states).h_agg >= 0][:_WALKS]
    fly, visited = HeldPlant(plant, [], scale), [states]
    inputs, blocked = np.empty((len(states), len(plant.u))), np.ones(len(states), dtype=bool)
    for leg in range(_LEGS if len(states) else 0):
        shares = rng.choice([0, 0.5, 1], (blocked.sum(), len(plant.u)))
        inputs[blocked] = bounds.lower + shares * (bounds.upper - bounds.lower)
        with np.errstate(all="ignore"):
            rates = evaluate(plant.dynamics, plant.x + plant.u, np.c_[states, inputs])
            rates /= scale + np.abs(states - visited[0])
            times = np.nan_to_num(_LEG_LENGTH / np.abs(rates).max(axis=1), posinf=0)
        ends = fly(states, inputs, times * rng.random(len(states)), roughly=True).end
        blocked = ~(barriers.values(ends).h_agg >= 0) | (times == 0)
        states = np.where(blocked[:, None], states, ends)
        visited += [states] * (leg % 8 == 7)
    distances = nearest_on_chart(problem.grid, np.vstack(visited), ON_SURFACE)[1]
    return bool((distances > ON_SURFACE).sum() > _OUTLIERS)
