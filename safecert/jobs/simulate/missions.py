"""Missions for trials: hostile scripts, from certified states near the boundary."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from safecert.core.flowpipe.outcomes import Outcome
from safecert.core.model.chart import surface_dimension
from safecert.core.model.problem import Problem
from safecert.core.model.status import Status
from safecert.errors import InputError
from safecert.jobs.measure.volumes import flow_mixture, terminal_clouds
from safecert.simulation.flight import ErrorScript, Mission
from safecert.simulation.hostile import HostileScripts, kinds_of
from safecert.steering.hints import barriers_of, classifier_of
from safecert.steering.search import bisect
from safecert.support.arrays import Array

_BOUNDARY_SHARE = 0.8  # About this share of the trials start just inside the boundary.


def missions(problem: Problem, count: int, seed: int, quick: bool = False) -> Iterator[Mission]:
    """Yield the mission of each trial. The same arguments give the same missions.

    With `quick`, the starts do not come quite so near the boundary, where proofs take longest.
    """
    hostile = HostileScripts(barriers_of(problem), seed)
    on_surface = surface_dimension(problem.grid)[0] < len(problem.plant.x)
    for trial, start in enumerate(_starts(problem, count, hostile.rng, quick)):
        pilot, disturbance, error = kinds_of(trial)
        scripts = hostile.pilot(pilot), hostile.disturbance(disturbance)
        mission = Mission(start, hostile.step * hostile.steps, hostile.step, *scripts)
        mission = replace(mission, first_inputs=hostile.first_inputs(start, pilot))
        if errors := hostile.error(error):
            # The true state must be on a chart's surface, so there the first estimate is exact.
            mission = _with_errors(mission, errors(0, start) * (not on_surface), errors)
        yield mission


def _with_errors(mission: Mission, first: Array, later: ErrorScript) -> Mission:
    """Return the mission whose first estimate, which has the error `first`, is this one's start."""
    return replace(
        mission,
        start=mission.start - first,
        error=lambda time, x: later(time, x) if time else first,
    )


def _starts(problem: Problem, count: int, rng: np.random.Generator, quick: bool) -> Array:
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
        raise InputError("no certified state was found in the grid's box to start a flight from")
    inner = rng.choice(points[usable], count, p=weights[usable] / weights[usable].sum())
    if usable.all():
        return barriers.chart(inner)
    # With a delay or a state error, each test near the boundary costs far more.
    halvings = 8 if quick else 22 if problem.timing.ideal else 12
    boundary = bisect(certified, inner, rng.choice(points[~usable], count), halvings)[0]
    near = boundary + (inner - boundary) * 10 ** rng.uniform(-6, -1, (count, 1))
    moved = (rng.random(count) < _BOUNDARY_SHARE) & certified(near)
    return barriers.chart(np.where(moved[:, None], near, inner))
