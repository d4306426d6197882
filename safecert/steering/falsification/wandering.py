"""Whether a pilot can steer off the chart. The guard allows any state that a backup recovers, so
with a period the premises on a chart's surface are enough only if no such path leaves it.
"""

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.barrier.scale import state_scale
from safecert.core.graph import evaluate
from safecert.core.model.box import Box
from safecert.simulation.held_plant import HeldPlant
from safecert.steering.search import nearest_on_chart

_WALKS, _LEGS = 96, 48
_STRIDE = 0.5  # in one leg at most, of a state's range and of how far it has come
_OFF = 1e-3
_FLUKES = 2  # states that may be lost, as at a pole of the chart


def pilot_leaves_chart(barriers: Barriers) -> bool:
    """By samples. Each walk keeps its input for as long as that ends inside the safe set."""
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
            times = np.nan_to_num(_STRIDE / np.abs(rates).max(axis=1), posinf=0)
        ends = fly(states, inputs, times * rng.random(len(states)), roughly=True).end
        blocked = ~(barriers.values(ends).h_agg >= 0) | (times == 0)
        states = np.where(blocked[:, None], states, ends)
        visited += [states] * (leg % 8 == 7)
    distances = nearest_on_chart(problem.grid, np.vstack(visited), _OFF)[1]
    return bool((distances > _OFF).sum() > _FLUKES)
