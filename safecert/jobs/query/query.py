"""Evaluate and explain given states exactly, on the grid or off it."""

import os
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safecert.core.barrier.barriers import Barriers
from safecert.core.barrier.given import classify_given
from safecert.core.barrier.values import Values
from safecert.core.model.problem import Problem, box_ends, unfit_widths
from safecert.errors import InputError
from safecert.jobs.audit.audit import check_premises, unchecked
from safecert.jobs.audit.offsets import offset_verdict
from safecert.jobs.prove.boxes import decide_boxes
from safecert.jobs.prove.lookup import proved_at
from safecert.jobs.query.answers import Answers
from safecert.jobs.query.explain import explain
from safecert.steering.hints import classifier_of
from safecert.storage.checks import Check, worst_of
from safecert.storage.csv import read_states
from safecert.storage.refutations import stored_refutations
from safecert.study import StudyLike, load, problem_of
from safecert.support import arguments
from safecert.support.arrays import Array, numbers_of
from safecert.support.results import jsonable


def query(
    study: StudyLike,
    states: ArrayLike | str | os.PathLike[str],
    *,
    run: str | os.PathLike[str] | None = None,
    within: ArrayLike | None = None,
    budget: float = 10.0,
) -> Answers:
    """Give the status of states, and the reasons for it.

    Args:
        study: a `Study`, a path, or the name of a shipped study.
        states: one state, or a row for each of several; or a CSV file, DataFrame or dict with a
            column for each name.
        run: a folder with a proof of this study, to look the states up in.
        within: one half-width, or one for each state. Every state that near to a given one is then
            asked about too, and the answer is `proved`, `refuted` or `undecided`.
        budget: seconds for all those boxes. Compiling and the premises come on top.
    """
    study = load(study)
    problem, table = problem_of(study), None
    if isinstance(states, str | os.PathLike):
        table = read_states(arguments.path("states", states), study.states, _units(problem))
        states = table.states
    points = _state_array(states, study.states)
    widths = None if within is None else _half_widths(within, study.states)
    budget = arguments.positive("the budget", budget)
    folder = None if run is None else arguments.path("run", run)
    proved = (None, None) if folder is None else proved_at(folder, study, points)
    classify = classifier_of(problem)
    given = classify_given(classify, points, partial(offset_verdict, classify.barriers))
    values, on_surface = given.found.values, given.on_surface
    limits, omega = explain(classify.barriers, points, values)
    corners = points[:0] if widths is None else box_ends(points[on_surface], widths)
    checks = _premises(classify.barriers, points[on_surface], values.at(on_surface), corners)
    if folder:
        checks = worst_of(checks, stored_refutations(folder))
    boxes = None if widths is None else decide_boxes(problem, checks, points, widths, budget)
    return Answers(study, given, limits, table, boxes, jsonable(checks), points, omega, *proved)


def _units(problem: Problem) -> dict[str, str]:
    """Return the unit in which the study computes each state, where `[display]` tells it."""
    labels = {name: problem.display[name] for name in problem.plant.states}
    return {name: label.unit for name, label in labels.items() if label.unit and label.scale == 1}


def _half_widths(within: Any, names: tuple[str, ...]) -> Array:
    """Return a half-width for each state's name, or raise an error that says what is wrong."""
    widths = numbers_of(within, names)
    widths = np.empty(0) if widths is None else widths
    if cause := unfit_widths(widths, names):
        raise InputError(f"within: {cause}")
    return np.zeros(len(names)) + widths


def _premises(barriers: Barriers, states: Array, values: Values, corners: Array) -> list[Check]:
    """Audit the premises near the grid, and as far out as the inside states and box `corners`.

    A backup fails if it holds one of the states, although the audit found its terminal set empty.
    """
    problem = barriers.problem
    covered = np.vstack([states[values.h_agg >= 0], corners])
    checks = check_premises(barriers, states=covered).checks
    holding = [name for name, h in zip(problem.backup_names, values.h_backup) if (h >= 0).any()]
    return [
        unchecked(c.backup) if c.name == "empty_set" and c.backup in holding else c for c in checks
    ]


def _state_array(states: Any, names: tuple[str, ...]) -> Array:
    """Return the states as rows of finite numbers, or raise an error that says what is wrong."""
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
