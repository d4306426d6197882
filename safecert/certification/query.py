"""Evaluate and explain given states exactly, on the grid or off it."""

import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safecert.arrays import Array, in_order
from safecert.errors import InputError
from safecert.kernels.barriers import kth_largest
from safecert.kernels.classify import Classifier, Findings
from safecert.kernels.columns import ALPHA, LF, VALUE
from safecert.kernels.compiler.scan import compiled
from safecert.kernels.lp.margins import RowTable
from safecert.premises import check_premises
from safecert.proof.lookup import proved_at
from safecert.results import jsonable
from safecert.status import STATUS_NAMES
from safecert.study import Problem, StudyLike, load, problem_of
from safecert.study.model import H
from safecert.tables import Plan, read_states, write_table


@dataclass(frozen=True, eq=False)
class Answers:
    """What `query` found. Each array has one entry, or row, for each state."""

    _problem: Problem
    _findings: Findings
    _limits: Array  # the index of the limiting row; or -1 - i for constraint i at the state itself
    _plan: Plan | None
    failed_premises: list[dict[str, Any]]
    """The checks of the audit that fail. With any, no status is a guarantee."""
    states: Array
    omega: Array
    """The least `omega` at which the filter's QP is feasible; inf if there is none."""
    proved: Array | None
    """Whether each state lies in a proved cell, if a run was given."""

    @property
    def status(self) -> Array:
        """The statuses' names."""
        return np.array(STATUS_NAMES)[self._findings.status]

    @property
    def h_agg(self) -> Array:
        return self._findings.values.h_agg

    @property
    def h_backup(self) -> Array:
        return self._findings.values.h_backup.T

    @property
    def margin(self) -> Array:
        return self._findings.margin

    @property
    def witness(self) -> Array:
        return self._findings.witness

    @property
    def first_exit(self) -> int | None:
        """The index of the first state that is not certified."""
        missed = np.flatnonzero(self.status != "certified")
        return int(missed[0]) if len(missed) else None

    @property
    def verdict(self) -> str:
        """`"pass"` if every state is certified and no premise of the study fails."""
        return "pass" if self.first_exit is None and not self.failed_premises else "fail"

    @cached_property
    def summary(self) -> dict[str, Any]:
        """What `safecert query --json` prints."""
        return {
            "verdict": self.verdict,
            "first_exit": self.first_exit,
            "failed_premises": self.failed_premises,
            "states": [self.explain(i) for i in range(len(self.states))],
        }

    def explain(self, index: int) -> dict[str, Any]:
        """One state's entry in `summary`."""
        return dict(jsonable(self._explain(index)))

    def _explain(self, i: int) -> dict[str, Any]:
        problem, found, limit = self._problem, self._findings, int(self._limits[i])
        if limit < 0:
            row = {"backup": None, "constraint": problem.constraints[-1 - limit].name, "time": 0.0}
        else:
            row = vars(problem.row(limit))
        return {
            "line": self._plan.lines[i] if self._plan else None,
            "time": self._plan.times[i] if self._plan and self._plan.times else None,
            "state": self.states[i],
            "status": STATUS_NAMES[found.status[i]],
            "h_agg": self.h_agg[i],
            "h_backup": dict(zip(problem.backup_names, self.h_backup[i])),
            "limit": row,
            "margin": self.margin[i],
            "witness": None if np.isnan(self.margin[i]) else self.witness[i],
            "omega": self.omega[i],
            "conflict": [vars(problem.row(index)) for index in found.conflict[i] if index >= 0],
            "alpha_factor": found.alpha_factor[i],
            "proved": None if self.proved is None else self.proved[i],
        }

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write one row for each state."""
        problem = self._problem
        results = [
            "line",
            "time",
            "status",
            "h_agg",
            *(f"h[{name}]" for name in problem.backup_names),
        ]
        results += ["limit_backup", "limit_constraint", "limit_time", "margin"]
        results += [f"witness[{name}]" for name in problem.plant.inputs]
        results += ["omega", "conflict", "alpha_factor", "proved"]
        header = [f"[{name}]" if name in problem.plant.states else name for name in results]

        def row(i: int) -> list[Any]:
            entry = self._explain(i)
            conflict = "; ".join(str(problem.row(r)) for r in self._findings.conflict[i] if r >= 0)
            cells = [
                *self.states[i],
                entry["line"],
                entry["time"],
                entry["status"],
                entry["h_agg"],
                *self.h_backup[i],
            ]
            cells += [*entry["limit"].values(), entry["margin"], *self.witness[i], entry["omega"]]
            return [*cells, conflict, entry["alpha_factor"], entry["proved"]]

        write_table(Path(path), [*problem.plant.states, *header], map(row, range(len(self.states))))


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
        plan = read_states(Path(states), study.states, units)
        states = plan.states
    points = _checked(states, study.states)
    proved = None if run is None else proved_at(Path(run), study, points)
    classify = Classifier(problem)
    found = classify(points)
    limits, omega = np.empty(len(points), dtype=int), np.empty(len(points))
    for start in range(0, len(points), classify.barriers.batch):
        part = slice(start, start + classify.barriers.batch)
        limits[part], omega[part] = _limits_and_omega(classify, points[part], found, part)
    failed = [check for check in check_premises(classify.barriers)[0] if check.result == "fail"]
    return Answers(problem, found, limits, plan, jsonable(failed), points, omega, proved)


def _checked(states: Any, names: tuple[str, ...]) -> Array:
    wanted = f"a state has {len(names)} numbers ({', '.join(names)})"
    states = in_order(states, names)
    try:
        points = np.array(states, dtype=float, ndmin=2)
    except (TypeError, ValueError):
        raise InputError(f"states: not an array of numbers; {wanted}") from None
    if points.ndim != 2 or points.shape[1] != len(names):
        raise InputError(f"states: {wanted}, not {points.shape[-1]}")
    if not np.isfinite(points).all():
        row, column = np.argwhere(~np.isfinite(points))[0]
        raise InputError(f"states: {names[column]} is {points[row, column]} in state {row}")
    return points


def _limits_and_omega(
    classify: Classifier, states: Array, found: Findings, part: slice
) -> tuple[Array, Array]:
    barriers, problem, values = classify.barriers, classify.problem, found.values.at(part)
    rows, count = barriers.rows(states), len(states)
    owner = np.repeat(np.arange(len(problem.backups)), barriers.row_counts)
    deciding = np.argsort(-values.h_backup, axis=0, kind="stable")[barriers.choose - 1]
    least = values.least_row[deciding, np.arange(count)]
    pivot = kth_largest(values.least_row, barriers.choose)
    with np.errstate(invalid="ignore"):
        distance = np.nan_to_num(np.abs(rows[..., VALUE] - least[:, None]), nan=-1, posinf=1e308)
        gaps = rows[..., VALUE] - pivot[:, None]
        limits = np.where(owner == deciding[:, None], distance, np.inf).argmin(axis=1)
        if problem.constraints:
            now = compiled([c.value for c in problem.constraints], problem.plant.x)(states)
            at_once = (values.constraint < 0) | (values.constraint < least)
            limits = np.where(at_once, -1 - now.argmin(axis=1), limits)
        # The filter's rows, with omega where the gain on alpha would be.
        gaps[np.abs(gaps) <= 1e-11 * (1 + np.abs(pivot[:, None]))] = 0
        rows[..., LF] += rows[..., ALPHA]
    rows[..., ALPHA] = compiled([problem.barrier.rho], [H])(gaps.reshape(-1, 1)).reshape(gaps.shape)
    far = (values.least_row < pivot).T[:, owner]
    diverged = (values.least_row == -np.inf).T[:, owner]
    rows[..., VALUE] = -1.0 * (far & (diverged | ~np.isfinite(rows).all(axis=2)))
    omega = RowTable.whole(rows).least_gain(barriers.region, 0.0)
    return limits, np.where(pivot > -np.inf, omega, np.inf)
