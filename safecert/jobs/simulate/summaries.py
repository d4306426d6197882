"""What `simulate` reports of its flights, trials and replays. Fields are in their stored order."""

from dataclasses import dataclass, replace

from safecert.simulation.flight import FlightOutcome
from safecert.storage.checks import Check
from safecert.storage.groups import FORMAT_VERSION
from safecert.support.arrays import Array
from safecert.support.results import Json, stored_fields


@dataclass(frozen=True)
class MethodSummary:
    """The study's `[simulation]`, flown under the filter of one method.

    `rms_error` is the root mean square of the study's `error`, or NaN if it gives none.
    """

    rms_error: float
    outcome: FlightOutcome

    def stored(self) -> Json:
        return stored_fields(self, inline="outcome")


@dataclass(frozen=True)
class AggregateSummary(MethodSummary):
    """The flight under the aggregate's filter, which is the only one that is diagnosed.

    `step` is that of `[simulation]`. It is not used if the study has a `period`.
    """

    period: float | None
    step: float
    checks: list[Check]


@dataclass(frozen=True)
class ReplaySummary:
    """A stored worst case, flown again."""

    outcome: FlightOutcome
    period: float | None
    checks: list[Check]

    def stored(self) -> Json:
        return stored_fields(self, inline="outcome")


@dataclass(frozen=True)
class WorstTrial:
    """The trial in which a constraint fell lowest, with all that is needed to fly it again.

    Attributes:
        trial: its index, from 0.
        pilot: the kind of its pilot.
        disturbance: each uncertain entry's value at each step. It is stored only if there is any.
        start: the true state at which it began.
        nominal: the pilot's input at each step. Only `trials.json` stores it.
        errors: the error of the estimate at each step. It is stored only if there is any.
        first_inputs: the inputs that were under way at the start, if there is a delay.
    """

    trial: int
    pilot: str
    outcome: FlightOutcome
    disturbance: dict[str, Array] | None
    start: Array
    nominal: Array | None
    errors: Array | None
    first_inputs: Array | None

    def stored(self) -> Json:
        return stored_fields(
            self, inline="outcome", optional=("disturbance", "nominal", "errors", "first_inputs")
        )


@dataclass(frozen=True)
class TrialsSummary:
    """The contents of `trials.json`: `count` hostile flights, each of `steps` steps of `step`.

    Attributes:
        broke_constraint: how many trials broke a constraint.
        decisions: how many decisions the filter made in all trials. `fallbacks`, `guard_acted`
            and `guaranteed` count those of each kind.
        min_constraint: the least value of any constraint in any trial.
        clearance: the larger clearance that was last tried, for each constraint that broke.
        clearance_confirmed: whether no trial broke a constraint with those clearances.
    """

    count: int
    seed: int
    period: float | None
    step: float
    steps: int
    broke_constraint: int
    fallbacks: int
    guard_acted: int
    guaranteed: int
    decisions: int
    min_constraint: float
    worst: WorstTrial
    checks: list[Check]
    clearance: dict[str, float]
    clearance_confirmed: bool
    format_version: int = FORMAT_VERSION

    def without_histories(self) -> TrialsSummary:
        """Return the summary without the worst trial's inputs, which are too long to print."""
        return replace(self, worst=replace(self.worst, disturbance=None, nominal=None, errors=None))
