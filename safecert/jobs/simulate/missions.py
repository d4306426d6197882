"""Missions for trials: hostile scripts, from certified states near the boundary."""

from collections.abc import Iterator

import numpy as np

from safecert.core.flowpipe.outcomes import Outcome
from safecert.core.model.problem import Problem
from safecert.core.model.status import Status
from safecert.errors import InputError
from safecert.jobs.measure.volumes import flow_mixture, terminal_clouds
from safecert.simulation.flight import Mission
from safecert.simulation.hostile import HostileScripts, kinds_of
from safecert.steering.hints import barriers_of, classifier_of
from safecert.steering.search import bisect
from safecert.support.arrays import Array

_BOUNDARY_SHARE = 0.8  # About this share of the trials start just inside the boundary.


def missions(problem: Problem, count: int, seed: int) -> Iterator[Mission]:
    """Yield the mission of each trial. The same `count` and `seed` give the same missions."""
    hostile = HostileScripts(barriers_of(problem), seed)
    for trial, start in enumerate(_starts(problem, count, hostile.rng)):
        pilot, disturbance = kinds_of(trial)
        scripts = hostile.pilot(pilot), hostile.disturbance(disturbance)
        yield Mission(start, hostile.step * hostile.steps, hostile.step, *scripts)


def _starts(problem: Problem, count: int, rng: np.random.Generator) -> Array:
    """Return `count` certified states, most of them near the boundary of the certified set."""
    classify = classifier_of(problem)
    barriers = classify.barriers
    mixture = flow_mixture(problem.grid, terminal_clouds(barriers), 1024)
    points, weights = mixture.points, mixture.weights

    def certified(points: Array) -> Array:
        """Return which points are certified, or lack only a controller to be so.

        The guard can be tried at the latter too.
        """
        found = classify(barriers.chart(points))
        return np.asarray(
            (found.status == Status.CERTIFIED) | (found.outcome == Outcome.NO_CONTROLLER)
        )

    usable = certified(points)
    if not weights[usable].any():
        raise InputError("no certified state was found in the grid's box to start a trial from")
    inner = rng.choice(points[usable], count, p=weights[usable] / weights[usable].sum())
    if usable.all():
        return barriers.chart(inner)
    boundary = bisect(certified, inner, rng.choice(points[~usable], count))[0]
    near = boundary + (inner - boundary) * 10 ** rng.uniform(-6, -1, (count, 1))
    moved = (rng.random(count) < _BOUNDARY_SHARE) & certified(near)
    return barriers.chart(np.where(moved[:, None], near, inner))
