"""What `query` returns: arrays, a summary, and a CSV file."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.barrier.classify import Classified
from safecert.core.barrier.given import Given
from safecert.core.model.problem import Problem, Row
from safecert.core.model.status import STATUS_NAMES, Status
from safecert.jobs.prove.boxes import BoxAnswer
from safecert.jobs.query.reasons import reason_for
from safecert.simulation.disturbances import Disturbance, DisturbanceFinder
from safecert.steering.hints import barriers_of
from safecert.storage.csv import Plan, write_table
from safecert.storage.outcomes import horizons_of, outcomes
from safecert.study import Study, problem_of
from safecert.support import arguments
from safecert.support.arrays import Array
from safecert.support.copying import Recomputing
from safecert.support.locks import once
from safecert.support.results import jsonable


@dataclass(frozen=True, eq=False)
class Answers(Recomputing):
    """What `query` found. Each array has one entry, or row, for each state."""

    _study: Study
    _given: Given
    _limits: Array  # the index of the limiting row; or -1 - i for constraint i at the state itself
    _plan: Plan | None
    _boxes: list[BoxAnswer] | None
    checks: list[dict[str, Any]]
    """The audit of the premises that the statuses rest on."""
    states: Array
    omega: Array
    """The least `omega` at which the filter's QP is feasible; inf if there is none."""
    proved: Array | None
    """Whether each state lies in a proved cell, if a run was given."""

    @property
    def _problem(self) -> Problem:
        return problem_of(self._study)

    @once
    def _barriers(self) -> Barriers:
        return barriers_of(self._problem)

    @once
    def _breakers(self) -> dict[int, DisturbanceFinder]:
        return {j: DisturbanceFinder(self._barriers, j) for j in self._barriers.robust}

    @property
    def _found(self) -> Classified:
        return self._given.found

    @property
    def status(self) -> Array:
        """The statuses' names."""
        return np.array(STATUS_NAMES)[self._found.status]

    @property
    def h_agg(self) -> Array:
        return self._found.values.h_agg

    @property
    def h_nominal(self) -> Array:
        """`h_agg` on the nominal plant."""
        return self._found.values.h_nominal

    @property
    def h_backup(self) -> Array:
        return self._found.values.h_backup.T

    @property
    def margin(self) -> Array:
        return self._found.margin

    @property
    def witness(self) -> Array:
        return self._found.witness

    @property
    def within(self) -> Array | None:
        """`proved`, `refuted` or `undecided` for the box about each state, if any was given."""
        return None if self._boxes is None else np.array([box.result for box in self._boxes])

    @once
    def safe_for(self) -> Array:
        """inf; or a horizon, if a `horizon_only` backup is needed by the state or its proved box;
        or 0, if not certified.
        """
        limits = [box.safe_for or np.inf for box in self._boxes or ()]
        return np.asarray(np.minimum(self._given.safe_for, limits or np.inf))

    @property
    def period(self) -> float | None:
        """For which a certified state is safe with a held input. None means continuous time."""
        return self._problem.period

    @property
    def failed_premises(self) -> list[dict[str, Any]]:
        """The checks that fail. With any, no status is a guarantee."""
        return [check for check in self.checks if check["result"] == "fail"]

    @property
    def first_exit(self) -> int | None:
        """The index of the first state that is not certified."""
        missed = np.flatnonzero(self.status != "certified")
        return int(missed[0]) if len(missed) else None

    @property
    def verdict(self) -> str:
        """`"pass"` if every state is certified, every box is proved, and no premise fails."""
        proved = all(box.result == "proved" for box in self._boxes or ())
        return "pass" if proved and self.first_exit is None and not self.failed_premises else "fail"

    @once
    def summary(self) -> dict[str, Any]:
        """What `safecert query --json` prints."""
        return {
            "verdict": self.verdict,
            "first_exit": self.first_exit,
            "failed_premises": self.failed_premises,
            "premises": outcomes(self.checks),
            "period": self.period,
            "horizon_only": horizons_of(self._problem),
            "checks": self.checks,
            "states": [self.explain(i) for i in range(len(self.states))],
        }

    def explain(self, index: int) -> dict[str, Any]:
        """One state's entry in `summary`."""
        entry = self._explain(index) | self._robust(index)
        if self._boxes is not None:
            entry["within"] = self._boxes[index]
        if horizons_of(self._problem):
            entry["safe_for"] = self.safe_for[index] or None
        return dict(jsonable(entry))

    def _robust(self, i: int) -> dict[str, Any]:
        """Of the backups that recover it on the nominal plant, the one that decides is tried."""
        if not self._problem.plant.uncertainty:
            return {}
        found: Iterator[Disturbance | None] = iter(())
        if self.h_nominal[i] >= 0 and self._found.status[i] != Status.CERTIFIED:
            nominal = self._barriers.nominal.values(self.states[i : i + 1]).h_backup[:, 0]
            order = [j for j in np.argsort(-self.h_backup[i]) if nominal[j] >= 0]
            tried = order[: self._barriers.choose][::-1]
            found = (self._breakers[j](self.states[i]) for j in tried if j in self._breakers)
        return {"h_nominal": self.h_nominal[i], "disturbance": next(filter(None, found), None)}

    def _explain(self, i: int) -> dict[str, Any]:
        problem, found, limit = self._problem, self._found, int(self._limits[i])
        if limit < 0:
            row = {"backup": None, "constraint": problem.constraints[-1 - limit].name, "time": 0.0}
        else:
            row = vars(problem.row(limit))
        return {
            "line": self._plan.lines[i] if self._plan else None,
            "time": self._plan.times[i] if self._plan and self._plan.times else None,
            "state": self.states[i],
            "status": STATUS_NAMES[found.status[i]],
            "reason": reason_for(self._given, i),
            "h_agg": self.h_agg[i],
            "h_backup": dict(zip(problem.backup_names, self.h_backup[i])),
            "limit": row,
            "margin": self.margin[i],
            "witness": None if np.isnan(self.margin[i]) else self.witness[i],
            "omega": self.omega[i],
            "conflict": list(map(vars, self._conflict(i))),
            "alpha_factor": found.alpha_factor[i],
            "proved": None if self.proved is None else self.proved[i],
        }

    def _conflict(self, i: int) -> list[Row]:
        return [self._problem.row(index) for index in self._found.conflict[i] if index >= 0]

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write one row for each state."""
        states = self._problem.plant.states
        # A state may be called `time` or `margin`, and its column keeps that name.
        results = [f"[{name}]" if name in states else name for name in self._columns()]
        rows = map(self._cells, range(len(self.states)))
        write_table(arguments.path("path", path), [*states, *results], rows)

    def _columns(self) -> list[str]:
        return [
            *("line", "time", "status", "h_agg"),
            *(f"h[{name}]" for name in self._problem.backup_names),
            *("limit_backup", "limit_constraint", "limit_time", "margin"),
            *(f"witness[{name}]" for name in self._problem.plant.inputs),
            *("omega", "conflict", "alpha_factor", "proved", "reason"),
            *self._further,
        ]

    @once
    def _further(self) -> dict[str, Array]:
        """The columns that only some studies and questions have."""
        problem, found = self._problem, {}
        if problem.plant.uncertainty:
            found["h_nominal"] = self.h_nominal
        if horizons_of(problem):
            found["safe_for"] = self.safe_for
        if self._boxes is not None and (within := self.within) is not None:
            nothing = [np.nan] * len(problem.plant.states)
            states = [
                nothing if box.counterexample is None else box.counterexample for box in self._boxes
            ]
            names = (f"counterexample[{name}]" for name in problem.plant.states)
            found |= {"within": within} | dict(zip(names, np.array(states).T))
        return found

    def _cells(self, i: int) -> list[Any]:
        entry, conflict = self._explain(i), "; ".join(map(str, self._conflict(i)))
        return [
            *self.states[i],
            *(entry["line"], entry["time"], entry["status"], entry["h_agg"]),
            *self.h_backup[i],
            *(*entry["limit"].values(), entry["margin"]),
            *self.witness[i],
            *(entry["omega"], conflict, entry["alpha_factor"], entry["proved"], entry["reason"]),
            *(column[i] for column in self._further.values()),
        ]
