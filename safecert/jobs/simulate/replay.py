"""Fly the worst case of a `trials.json` again."""

from pathlib import Path

import numpy as np

from safecert.core.model.problem import Problem
from safecert.errors import InputError
from safecert.jobs.simulate.diagnosis import Diagnosis
from safecert.jobs.simulate.filtered_plant import FilteredPlant
from safecert.jobs.simulate.summaries import ReplaySummary
from safecert.simulation.flight import Mission
from safecert.simulation.hostile import scripted
from safecert.storage.checks import Check
from safecert.storage.groups import check_format, read_json
from safecert.study import Study, limits, problem_of
from safecert.support.arrays import Array
from safecert.support.results import Json

_BEYOND_BOUNDS = "the stored disturbance is beyond this study's bounds, and was flown all the same"


def replay_worst(study: Study, path: Path) -> ReplaySummary:
    """Fly a stored worst case again. The study may have changed, to see whether that helps."""
    record = read_json(path)
    check_format(record, path)
    try:
        step = float(record["step"])
        start = np.array(record["worst"]["start"], dtype=float).reshape(len(study.states))
        nominal = np.array(record["worst"]["nominal"], dtype=float)
        fits = nominal.shape[1:] == (len(study.inputs),) and len(nominal) and 0 < step < np.inf
    except KeyError, TypeError, ValueError:
        fits = False
    if not fits:
        raise InputError(f"{path}: not the trials of a study with these states and inputs")
    problem, duration = problem_of(study), step * (len(nominal) - 1)
    if duration / (problem.period or step) > limits.SIMULATION_STEPS:
        raise InputError(f"{path}: lasts more than {limits.SIMULATION_STEPS:,} periods")
    values = _stored_disturbance(problem, record["worst"], path)
    disturbance = None if values is None else scripted(values, step)
    mission = Mission(start, duration, step, scripted(nominal, step), disturbance)
    plant = FilteredPlant(problem)
    flight = plant.fly(mission)
    checks = list(Diagnosis(plant, mission, flight).safety())
    uncertainty = problem.plant.uncertainty
    if uncertainty and values is not None and not uncertainty.admits(values):
        checks.append(Check("bounds", None, "warn", _BEYOND_BOUNDS))
    return ReplaySummary(flight.outcome, problem.period, checks)


def _stored_disturbance(problem: Problem, worst: Json, path: Path) -> Array | None:
    """Return the value of the uncertainty at each step of a stored trial, if it had any.

    Entries are matched by name. One that the study has gained since then stays at its centre.
    """
    if not (stored := worst.get("disturbance")):
        return None
    uncertainty, count = problem.plant.uncertainty, len(worst["nominal"])
    if not (uncertainty and isinstance(stored, dict) and set(stored) <= set(uncertainty.names)):
        named = ", ".join(map(str, stored)) if isinstance(stored, dict) else "no names"
        raise InputError(
            f"{path}: its disturbance is of {named}, and this study's [uncertainty] lacks some"
        )
    centres = zip(uncertainty.names, uncertainty.centre)
    columns = [stored.get(name, [centre] * count) for name, centre in centres]
    try:
        values = np.array(columns, dtype=float).reshape(len(columns), count).T
    except TypeError, ValueError:
        values = np.full((1, 1), np.nan)
    if not np.isfinite(values).all():
        raise InputError(f"{path}: its disturbance is not a number for each step")
    return values
