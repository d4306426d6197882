"""Evaluate and explain given states exactly, on the grid or off it."""

import os
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safecert.auditing import check_premises, unchecked
from safecert.certification.answers import Answers
from safecert.certification.explain import explain
from safecert.certification.given import classify_given
from safecert.errors import InputError
from safecert.kernels.barriers import Barriers, Values
from safecert.maps.classify import Classifier
from safecert.proof.lookup import proved_at
from safecert.runs.refutations import stored_refutations
from safecert.study import StudyLike, load, problem_of
from safecert.support import arguments
from safecert.support.arrays import Array, numbers_of
from safecert.support.results import Check, jsonable, worst_of
from safecert.tables import read_states


def query(
    study: StudyLike,
    states: ArrayLike | str | os.PathLike[str],
    *,
    run: str | os.PathLike[str] | None = None,
) -> Answers:
    """Give the status of states, and the reasons for it.

    Args:
        study: a `Study`, a path, or the name of a shipped study.
        states: one state, or a row for each of several; or a CSV file, DataFrame or dict with a
            column for each name.
        run: a folder with a proof of this study, to look the states up in.
    """
    study = load(study)
    problem, plan = problem_of(study), None
    if isinstance(states, str | os.PathLike):
        labels = {name: problem.display[name] for name in study.states}
        units = {
            name: label.unit for name, label in labels.items() if label.unit and label.scale == 1
        }
        plan = read_states(arguments.path("states", states), study.states, units)
        states = plan.states
    points = _checked(states, study.states)
    folder = None if run is None else arguments.path("run", run)
    proved = None if folder is None else proved_at(folder, study, points)
    classify = Classifier(problem)
    given = classify_given(classify, points)
    found = given.found
    limits, omega = explain(classify.barriers, points, found.values)
    checks = _premises(
        classify.barriers, points[given.on_surface], found.values.at(given.on_surface)
    )
    if folder:
        checks = worst_of(checks, stored_refutations(folder))
    return Answers(classify.barriers, given, limits, plan, jsonable(checks), points, omega, proved)


def _premises(barriers: Barriers, states: Array, values: Values) -> list[Check]:
    """The audit near the grid, and also near any inside states that lie beyond it."""
    problem = barriers.problem
    checks = check_premises(barriers, states=states[values.h_agg >= 0]).checks
    holding = [name for name, h in zip(problem.backup_names, values.h_backup) if (h >= 0).any()]
    return [
        unchecked(c.backup) if c.name == "empty_set" and c.backup in holding else c for c in checks
    ]


def _checked(states: Any, names: tuple[str, ...]) -> Array:
    wanted = f"a state has {len(names)} numbers ({', '.join(names)})"
    points = numbers_of(states, names)
    if points is None or points.ndim > 2:
        raise InputError(f"states: not a row or a table of real numbers; {wanted}")
    points = np.atleast_2d(points)
    if points.shape[1] != len(names):
        raise InputError(f"states: {wanted}, not {points.shape[1]}")
    if not np.isfinite(points).all():
        row, column = np.argwhere(~np.isfinite(points))[0]
        raise InputError(f"states: {names[column]} is {points[row, column]} in state {row}")
    return points
