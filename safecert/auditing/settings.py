"""Warnings on a study's settings, which concern no one backup."""

from collections.abc import Iterator

import numpy as np

from safecert.graph import evaluate
from safecert.search import Box
from safecert.study import Problem
from safecert.study.model import H
from safecert.support.arrays import Array
from safecert.support.results import Check


def periodicity(problem: Problem) -> Iterator[Check]:
    """Whether the axes that the study calls periodic really close."""
    grid, plant, box = problem.grid, problem.plant, Box.of(problem.grid)
    parts = [("the dynamics", rate) for direction in plant.directions for rate in direction]
    parts += [(f"the constraint '{c.name}'", c.value) for c in problem.constraints]
    for backup in problem.backups:
        parts += [(f"the set of {backup.name}", node) for node in backup.components]
        parts += [(f"the controller of {backup.name}", node) for node in backup.controller or ()]

    def values(points: Array) -> Array:
        found = evaluate([node for _, node in parts], plant.x, grid.states(points))
        return np.asarray(np.nan_to_num(found, posinf=0, neginf=0))

    for i, axis in enumerate(grid.axes):
        if not axis.periodic:
            continue
        ends = np.stack([box.sample(64, seed=0)] * 2)
        ends[..., i] = [[axis.low], [axis.high]]
        (low, high), size = values(ends), np.abs(values(box.sample(64, seed=1))).max(axis=0)
        if len(differing := np.argwhere(1e-3 * size[:, None] + 1e-12 < np.abs(high - low).T)):
            part, sample = differing[0]
            message = f"the two ends of the periodic axis {axis.name} differ in {parts[part][0]}"
            advice = (
                f"Make its range one whole turn, and use {axis.name} only through sin and cos: "
                "atan2(sin(e), cos(e)) wraps an error e. Or drop `periodic`."
            )
            point = ends[0, sample]
            yield Check("periodic", None, "warn", message, advice, grid.states(point), point)


def omega_weight(problem: Problem) -> Iterator[Check]:
    """A far backup's rows need omega near the slope of alpha. If that costs far more than any
    input does, the filter serves those rows and not the pilot.
    """
    if len(problem.backups) <= problem.barrier.choose:
        return
    alphas = [c.alpha for c in problem.constraints] + [b.alpha for b in problem.backups]
    *rises, relief = np.abs(evaluate([*alphas, problem.barrier.rho], [H], [-1e-3]))
    omega, size = max(rises) / relief, np.max(problem.input_set.upper - problem.input_set.lower)
    if problem.barrier.omega_weight * omega**2 > size**2 > 0:
        message = (
            f"omega_weight = {problem.barrier.omega_weight:g} is large for inputs that span "
            f"{size:.3g}, so the filter may ignore the nominal input and stay between the sets"
        )
        advice = f"Set omega_weight = {0.01 * (size / omega) ** 2:.0e} in [barrier]."
        yield Check("omega_weight", None, "warn", message, advice)
