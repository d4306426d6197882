"""What `query` returns, as arrays, as a summary and as a CSV file."""

import os
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.barrier.classify import Classified
from safecert.core.barrier.given import Given
from safecert.core.model.problem import Problem, Row
from safecert.core.model.status import STATUS_NAMES, Status
from safecert.jobs.prove.boxes import BoxAnswer
from safecert.jobs.query.divergence import Divergence, divergences
from safecert.jobs.query.entries import Entry, Limit, QuerySummary
from safecert.jobs.query.explain import limit_named
from safecert.jobs.query.reasons import reason_for
from safecert.simulation.disturbances import Disturbance, DisturbanceFinder
from safecert.steering.hints import barriers_of
from safecert.storage.csv import StateTable, write_table
from safecert.storage.outcomes import horizons_of, outcomes
from safecert.study import Study, problem_of
from safecert.support import arguments
from safecert.support.arrays import Array
from safecert.support.copying import Recomputing
from safecert.support.locks import once
from safecert.support.results import Json, jsonable


@dataclass(frozen=True, eq=False)
class Answers(Recomputing):
    """What `query` found. Each array has one entry, or row, for each state.

    Attributes:
        checks: the audit of the premises that the statuses rest on.
        states: the states that were asked about.
        omega: the least `omega` at which the filter's QP is feasible, or inf if there is none.
        proved: whether each state lies in a proved cell, or None if no run was given.
    """

    _study: Study
    _given: Given
    _limits: Array  # `explain` gives these codes, and `limit_named` reads them.
    _table: StateTable | None  # This is the CSV file that the states were read from.
    _boxes: list[BoxAnswer] | None
    checks: list[Json]
    states: Array
    omega: Array
    proved: Array | None
    _proof_flow: str | None

    @property
    def status(self) -> Array:
        """The name of each state's status."""
        return np.array(STATUS_NAMES)[self._found.status]

    @property
    def h_agg(self) -> Array:
        """The aggregate barrier. A state is inside the safe set if this is not negative."""
        return self._found.values.h_agg

    @property
    def h_nominal(self) -> Array:
        """`h_agg` on the nominal plant."""
        return self._found.values.h_nominal

    @property
    def h_backup(self) -> Array:
        """The barrier of each backup, with a column for each."""
        return self._found.values.h_backup.T

    @property
    def margin(self) -> Array:
        """The compatibility margin, which is NaN outside the safe set."""
        return self._found.margin

    @property
    def witness(self) -> Array:
        """The input that attains the margin."""
        return self._found.witness[:, : len(self._problem.plant.inputs)]

    @property
    def within(self) -> Array | None:
        """`proved`, `refuted` or `undecided` for the box about each state, if any was given."""
        return None if self._boxes is None else np.array([box.result for box in self._boxes])

    @once
    def safe_for(self) -> Array:
        """The time for which each state is safe, which is 0 if it is not certified.

        It is a horizon if the state or its proved box needs a `horizon_only` backup, and else inf.
        """
        limits = [box.safe_for or np.inf for box in self._boxes or ()]
        return np.asarray(np.minimum(self._given.safe_for, limits or np.inf))

    @property
    def period(self) -> float | None:
        """The period with which a certified state is safe, or None in continuous time."""
        return self._problem.period

    @property
    def failed_premises(self) -> list[Json]:
        """The checks that fail. If there is one, no status is a guarantee."""
        return [check for check in self.checks if check["result"] == "fail"]

    @property
    def first_exit(self) -> int | None:
        """The index of the first state that is not certified, or None if all are."""
        missed = np.flatnonzero(self.status != "certified")
        return int(missed[0]) if len(missed) else None

    @property
    def verdict(self) -> str:
        """`"pass"` if every state is certified, every box is proved, and no premise fails."""
        proved = all(box.result == "proved" for box in self._boxes or ())
        return "pass" if proved and self.first_exit is None and not self.failed_premises else "fail"

    @once
    def summary(self) -> Json:
        """What `safecert query --json` prints."""
        summary = QuerySummary(
            verdict=self.verdict,
            first_exit=self.first_exit,
            failed_premises=self.failed_premises,
            premises=outcomes(self.checks),
            period=self.period,
            horizon_only=horizons_of(self._problem),
            checks=self.checks,
            states=[self._entry(i) for i in range(len(self.states))],
        )
        return dict(jsonable(summary))

    def explain(self, index: int) -> Json:
        """Return one state's entry in `summary`."""
        return dict(jsonable(self._entry(index)))

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write a CSV file with one row for each state."""
        names, columns = self._problem.plant.states, self._result_columns()
        # A state may be called `time` or `margin`. It keeps that name, and the result gives way.
        header = [*names, *(f"[{name}]" if name in names else name for name in columns)]
        write_table(arguments.path("path", path), header, zip(*self.states.T, *columns.values()))

    @property
    def _problem(self) -> Problem:
        return problem_of(self._study)

    @property
    def _found(self) -> Classified:
        return self._given.found

    @once
    def _barriers(self) -> Barriers:
        return barriers_of(self._problem)

    @once
    def _diverged(self) -> dict[int, Divergence]:
        found = divergences(self._barriers, self.states, self._found.values)
        return {i: found[i] for i in found if self._found.status[i] == Status.OUTSIDE}

    @once
    def _finders(self) -> dict[int, DisturbanceFinder]:
        return {j: DisturbanceFinder(self._barriers, j) for j in self._barriers.robust}

    def _entry(self, i: int) -> Entry:
        problem, table, uncertain = self._problem, self._table, self._problem.plant.uncertainty
        return Entry(
            line=table.lines[i] if table else None,
            time=table.times[i] if table and table.times else None,
            state=self.states[i],
            status=STATUS_NAMES[self._found.status[i]],
            reason=self._reason(i),
            h_agg=self.h_agg[i],
            h_backup=dict(zip(problem.backup_names, self.h_backup[i])),
            limit=self._limit(i),
            margin=self.margin[i],
            witness=None if np.isnan(self.margin[i]) else self.witness[i],
            omega=self.omega[i],
            conflict=self._conflict(i),
            alpha_factor=self._found.alpha_factor[i],
            proved=None if self.proved is None else self.proved[i],
            proof_flow=self._proof_flow,
            h_nominal=self.h_nominal[i] if uncertain else None,
            disturbance=self._disturbance(i) if uncertain else None,
            within=None if self._boxes is None else self._boxes[i],
            safe_for=self.safe_for[i] if horizons_of(problem) else None,
        )

    def _reason(self, i: int) -> str | None:
        return str(self._diverged[i]) if i in self._diverged else reason_for(self._given, i)

    def _limit(self, i: int) -> Limit:
        if diverged := self._diverged.get(i):
            return Limit(diverged.backup.name, None, diverged.time)
        return limit_named(self._problem, int(self._limits[i]))

    def _conflict(self, i: int) -> list[Row]:
        return [self._problem.row(index) for index in self._found.conflict[i] if index >= 0]

    def _disturbance(self, i: int) -> Disturbance | None:
        """Look for a disturbance that defeats a state which is nominally inside, but not certified.

        Of the backups that hold the state on the nominal plant, the best `choose` are tried. The
        one that decides `h_agg` goes first.
        """
        if not self.h_nominal[i] >= 0 or self._found.status[i] == Status.CERTIFIED:
            return None
        nominal = self._barriers.nominal.values(self.states[i][None]).h_backup[:, 0]
        ranked = [j for j in np.argsort(-self.h_backup[i]) if nominal[j] >= 0]
        for j in reversed(ranked[: self._barriers.choose]):
            if j in self._finders and (found := self._finders[j](self.states[i])):
                return found
        return None

    def _result_columns(self) -> dict[str, Iterable[object]]:
        """Return the columns of the CSV file that follow the state, by their titles."""
        problem, table, indices = self._problem, self._table, range(len(self.states))
        blank = [None] * len(indices)
        limits = [self._limit(i) for i in indices]
        columns: dict[str, Iterable[object]] = {
            "line": table.lines if table else blank,
            "time": table.times if table and table.times else blank,
            "status": self.status,
            "h_agg": self.h_agg,
            **_titled("h", problem.backup_names, self.h_backup),
            "limit_backup": (limit.backup for limit in limits),
            "limit_constraint": (limit.constraint for limit in limits),
            "limit_time": (limit.time for limit in limits),
            "margin": self.margin,
            **_titled("witness", problem.plant.inputs, self.witness),
            "omega": self.omega,
            "conflict": ("; ".join(map(str, self._conflict(i))) for i in indices),
            "alpha_factor": self._found.alpha_factor,
            "proved": blank if self.proved is None else self.proved,
            "reason": map(self._reason, indices),
        }
        if problem.plant.uncertainty:
            columns["h_nominal"] = self.h_nominal
        if horizons_of(problem):
            columns["safe_for"] = self.safe_for
        if self._boxes is not None:
            counterexamples = np.full(self.states.shape, np.nan)
            for i, box in enumerate(self._boxes):
                if box.counterexample is not None:
                    counterexamples[i] = box.counterexample
            columns["within"] = (box.result for box in self._boxes)
            columns |= _titled("counterexample", problem.plant.states, counterexamples)
        return columns


def _titled(title: str, names: Iterable[str], table: Array) -> dict[str, Array]:
    """Return the columns of a table, each under the title `title[name]`."""
    return {f"{title}[{name}]": column for name, column in zip(names, table.T)}
