"""The summary of a query. The names and the order of the fields are those of its JSON keys."""

from dataclasses import dataclass

from safecert.core.model.problem import Row
from safecert.jobs.prove.boxes import BoxAnswer
from safecert.simulation.disturbances import Disturbance
from safecert.storage.outcomes import Outcomes
from safecert.support.arrays import Array
from safecert.support.results import Json


@dataclass(frozen=True)
class Limit:
    """The row that sets a state's `h_agg`. With no `backup`, it is a constraint at the state.

    With no `constraint`, the backup's integration has diverged by that time.
    """

    backup: str | None
    constraint: str | None
    time: float


@dataclass(frozen=True)
class Entry:
    """The answer for one state.

    Attributes:
        line: the state's line in the CSV file that it was read from, if any.
        time: its cell in that file's time column, if there is one.
        reason: why it has its status, where the status does not say it all.
        h_backup: the barrier of each backup, by name.
        witness: the input that attains the margin, or None if there is no margin.
        omega: the least `omega` at which the filter's QP is feasible.
        conflict: for an incompatible state, the rows that no input meets together.
        alpha_factor: for an incompatible state, the factor on alpha that it needs.
        proved: whether it lies in a proved cell, or None if no run was given.
        proof_flow: `held` or `continuous`, for the flow that this run's proof covers.
        h_nominal: `h_agg` on the nominal plant, or None if the study has no uncertainty.
        disturbance: one that defeats a backup, if the state is nominally inside but not certified.
        within: the answer for the box about the state, or None if no box was given.
        safe_for: as in `Answers.safe_for`, or None if every backup has a terminal set.
    """

    line: int | None
    time: float | str | None
    state: Array
    status: str
    reason: str | None
    h_agg: float
    h_backup: dict[str, float]
    limit: Limit
    margin: float
    witness: Array | None
    omega: float
    conflict: list[Row]
    alpha_factor: float
    proved: bool | None
    proof_flow: str | None
    h_nominal: float | None
    disturbance: Disturbance | None
    within: BoxAnswer | None
    safe_for: float | None

    def stored(self) -> Json:
        """Return the fields, without those of the last four that do not apply to the query."""
        stored = vars(self) | {"safe_for": self.safe_for or None}
        if self.h_nominal is None:
            del stored["h_nominal"], stored["disturbance"]
        if self.within is None:
            del stored["within"]
        if self.safe_for is None:
            del stored["safe_for"]
        return stored


@dataclass(frozen=True)
class QuerySummary:
    """What `safecert query --json` prints. `Answers` documents the fields that it shares.

    Attributes:
        premises: how each premise of each backup was decided.
        horizon_only: the horizon of each backup that claims nothing after it.
        states: the answer for each state.
    """

    verdict: str
    first_exit: int | None
    failed_premises: list[Json]
    premises: Outcomes
    period: float | None
    horizon_only: dict[str, float]
    checks: list[Json]
    states: list[Entry]
