"""What `compare`, `sweep`, `select` and `tune` report. Fields are in their stored order."""

from dataclasses import dataclass

from safecert.support.arrays import Array
from safecert.support.results import Estimate, Json, stored_fields


@dataclass(frozen=True)
class RunOutline:
    """One of two compared runs, with its counts of nodes and its `aggregate` volume as stored."""

    name: str
    verdict: str
    certified: int
    inside: int
    aggregate: Json


@dataclass(frozen=True)
class NodeSet:
    """Some nodes of a grid. An empty set has neither `extent` nor `state`.

    Attributes:
        extent: the least and the largest coordinate on each axis.
        state: the state of one of the nodes, as an example.
    """

    nodes: int
    volume: float
    extent: dict[str, tuple[float, float]] | None
    state: Array | None


@dataclass(frozen=True)
class ChangedCheck:
    """A check's result in two runs, or None where it was not made, and its latest `message`."""

    name: str
    backup: str | None
    before: str | None
    after: str | None
    message: str


@dataclass(frozen=True)
class CompareSummary:
    """The certified nodes that were `gained`, `lost` and `kept`. The `verdict` is of `after`."""

    verdict: str
    before: RunOutline
    after: RunOutline
    gained: NodeSet
    lost: NodeSet
    kept: NodeSet
    loses_certified_states: bool
    changed_checks: list[ChangedCheck]
    changed_tables: list[str]


@dataclass(frozen=True)
class Assessment:
    """What a sample of states shows of one design.

    Attributes:
        volume: the volume of the inside states.
        certified_share: the certified share of that volume, or None if the volume is 0.
        incompatible_share: the incompatible share of that volume, likewise.
        least_margin: the least margin in the sample, or infinity if no state has one.
        leaves_input_bounds: whether some backup's flow leaves `U` from a state of its safe set.
    """

    volume: Estimate
    certified_volume: Estimate
    certified_share: float | None
    incompatible_share: float | None
    least_margin: float
    leaves_input_bounds: bool


@dataclass(frozen=True)
class Finding:
    """A check that a swept design does not pass, without its message."""

    name: str
    backup: str | None
    result: str


@dataclass(frozen=True)
class SweepRow:
    """One design of a sweep. `audit` is "fail" if any of the `findings` is a failure."""

    parameters: dict[str, float]
    assessment: Assessment
    audit: str
    findings: list[Finding]

    def stored(self) -> Json:
        return stored_fields(self, inline="assessment")


@dataclass(frozen=True)
class SweepSummary:
    """A row for each combination of the values in `vary`. The last name varies fastest."""

    verdict: str
    vary: dict[str, list[float]]
    rows: list[SweepRow]


@dataclass(frozen=True)
class Selection:
    """The best `count` backups that were found, and the `volume` and `nodes` that they cover.

    Attributes:
        exact: whether no other choice of as many backups can cover more.
        connected: whether chains of overlaps join all their safe sets.
    """

    count: int
    backups: list[str]
    volume: float
    nodes: int
    exact: bool
    connected: bool


@dataclass(frozen=True)
class SelectSummary:
    """The `best` selection of the count that was asked for, and a `curve` over other counts.

    Attributes:
        renamed: the name that each selected backup has in the new study.
        rejected: the check that ruled it out, for each backup that was no candidate.
        all_sound_volume: the volume that all the candidates cover together.
        share_of_nodes_used: the size of the sample as a share of the grid, or 1 for the whole grid.
    """

    verdict: str
    best: Selection
    renamed: dict[str, str]
    rejected: dict[str | None, str]
    all_sound_volume: float
    share_of_nodes_used: float
    curve: list[Selection]

    def stored(self) -> Json:
        return stored_fields(self, inline="best")


@dataclass(frozen=True)
class Fault:
    """A check that rules a tuned design out."""

    name: str
    backup: str | None


@dataclass(frozen=True)
class Confirmation:
    """What `certify` finds of a design on the full grid. It is `sound` if it has no `faults`.

    `inside` and `certified` count nodes, and `volume` is the aggregate's, as the run stores it.
    """

    sound: bool
    faults: list[Fault]
    inside: int
    certified: int
    volume: Json


@dataclass(frozen=True)
class TuneSummary:
    """The study `before` and `after` it took the new `parameters`.

    If no design was confirmed, `parameters` is None and `after` is not stored.
    """

    verdict: str
    evaluations: int
    parameters: dict[str, float] | None
    before: Confirmation
    after: Confirmation | None = None

    def stored(self) -> Json:
        return stored_fields(self, optional=("after",))
