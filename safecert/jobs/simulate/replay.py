"""Fly the worst case of a `trials.json` again."""

from pathlib import Path

import numpy as np

from safecert.core.model.problem import Problem
from safecert.errors import InputError
from safecert.jobs.simulate.diagnosis import Diagnosis
from safecert.jobs.simulate.filtered_plant import FilteredPlant
from safecert.jobs.simulate.summaries import ReplaySummary
from safecert.simulation.flight import Mission
from safecert.simulation.hostile import scripted, scripted_errors
from safecert.storage.checks import Check
from safecert.storage.groups import check_format, read_json
from safecert.study import Study, limits, problem_of
from safecert.support.arrays import Array
from safecert.support.results import Json
from safecert.support.wording import count_of

_BEYOND_BOUNDS = "the stored disturbance is beyond this study's bounds, and was flown all the same"
_BEYOND_STATE_ERROR = "the stored errors are beyond this study's state_error, and were flown too"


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
    errors = _stored_rows(record["worst"], "errors", len(study.states), path)
    first_inputs = _stored_rows(record["worst"], "first_inputs", len(study.inputs), path)
    error = None if errors is None else scripted_errors(errors, step)
    pilot = scripted(nominal, step)
    mission = Mission(start, duration, step, pilot, disturbance, error, first_inputs)
    plant = FilteredPlant(problem)
    flight = plant.fly(mission)
    checks = list(Diagnosis(plant, mission, flight).safety())
    uncertainty = problem.plant.uncertainty
    if uncertainty and values is not None and not uncertainty.admits(values):
        checks.append(Check("bounds", None, "warn", _BEYOND_BOUNDS))
    if errors is not None and (np.abs(errors) > (problem.timing.state_error or 0)).any():
        checks.append(Check("bounds", None, "warn", _BEYOND_STATE_ERROR))
    return ReplaySummary(flight.outcome, problem.period, checks)


def _stored_rows(worst: Json, key: str, width: int, path: Path) -> Array | None:
    """Return the rows of numbers that a stored trial has under this key, or None if it has none."""
    if worst.get(key) is None:
        return None
    try:
        rows = np.array(worst[key], dtype=float)
    except TypeError, ValueError:
        rows = np.empty(0)
    if rows.shape[1:] != (width,) or not np.isfinite(rows).all():
        raise InputError(f"{path}: its {key} are not rows of {count_of(width, 'number')}")
    return rows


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
