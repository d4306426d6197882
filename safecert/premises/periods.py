"""Whether the axes that a study calls periodic really close."""

from collections.abc import Iterator

import numpy as np

from safecert.graph import evaluate
from safecert.results import Check
from safecert.search import Box
from safecert.study import Problem


def periodicity(problem: Problem) -> Iterator[Check]:
    grid, plant = problem.grid, problem.plant
    functions = [rate for direction in plant.directions for rate in direction]
    functions += problem.psi
    functions += [f for b in problem.backups for f in (*b.components, *(b.controller or ()))]
    for i, axis in enumerate(grid.axes):
        if not axis.periodic:
            continue
        ends = np.stack([Box.of(grid).sample(64, seed=0)] * 2)
        ends[..., i] = [[axis.low], [axis.high]]
        low, high = np.nan_to_num(
            evaluate(functions, plant.x, grid.states(ends)), posinf=0, neginf=0
        )
        size = np.abs(evaluate(functions, plant.x, grid.states(Box.of(grid).sample(64, seed=1))))
        differs = (np.abs(high - low) > 1e-3 * np.nan_to_num(size).max(axis=0) + 1e-12).any(axis=1)
        if differs.any():
            message = f"{axis.name} is called periodic, but the study differs at its two ends"
            advice = (
                "Make its range one whole turn, in radians for sin and cos, or drop `periodic`."
            )
            point = ends[0, differs.argmax()]
            yield Check("periodic", None, "warn", message, advice, grid.states(point), point)
