"""Missions for trials: hostile scripts, from certified states near the boundary."""

from collections.abc import Iterator

import numpy as np

from safecert.core.flowpipe.outcomes import Outcome
from safecert.core.model.problem import Problem
from safecert.core.model.status import Status
from safecert.errors import InputError
from safecert.jobs.measure.volumes import flow_mixture, terminal_clouds
from safecert.simulation.flight import Mission
from safecert.simulation.hostility import Hostility, kinds_of
from safecert.steering.hints import barriers_of, classifier_of
from safecert.steering.search import bisect
from safecert.support.arrays import Array

_BOUNDARY_SHARE = 0.8


def missions(problem: Problem, count: int, seed: int) -> Iterator[Mission]:
    hostility = Hostility(barriers_of(problem), seed)
    for trial, start in enumerate(_starts(problem, count, hostility.rng)):
        pilot, disturbance = kinds_of(trial)
        scripts = hostility.pilot(pilot), hostility.disturbance(disturbance)
        yield Mission(start, hostility.step * hostility.steps, hostility.step, *scripts)


def _starts(problem: Problem, count: int, rng: np.random.Generator) -> Array:
    classify = classifier_of(problem)
    barriers = classify.barriers
    mixture = flow_mixture(problem.grid, terminal_clouds(barriers), 1024)
    points, weights = mixture.points, mixture.weights

    def certified(points: Array) -> Array:
        """Or short of it only for want of a controller: the guard can be tried there too."""
        found = classify(barriers.chart(points))
        return np.asarray(
            (found.status == Status.CERTIFIED) | (found.outcome == Outcome.NO_CONTROLLER)
        )

    good = certified(points)
    if not weights[good].any():
        raise InputError("no certified state was found in the grid's box to start a trial from")
    inner = rng.choice(points[good], count, p=weights[good] / weights[good].sum())
    if good.all():
        return barriers.chart(inner)
    edge = bisect(certified, inner, rng.choice(points[~good], count))[0]
    near = edge + (inner - edge) * 10 ** rng.uniform(-6, -1, (count, 1))
    moved = (rng.random(count) < _BOUNDARY_SHARE) & certified(near)
    return barriers.chart(np.where(moved[:, None], near, inner))
