"""The content of `summary.json`. The names and the order of the fields are those of its keys."""

from dataclasses import dataclass
from typing import Literal

from safecert.jobs.audit.held import LongestPeriod
from safecert.jobs.audit.levels import LargestLevel
from safecert.jobs.audit.timing import Bearable
from safecert.jobs.audit.tolerance import Tolerance
from safecert.jobs.certify.connectedness import Connectivity
from safecert.jobs.certify.fragility import Fragility
from safecert.jobs.certify.incompatibility import Incompatibility
from safecert.jobs.certify.seams import Seam
from safecert.jobs.measure.costs import Costs
from safecert.jobs.measure.volumes import Volumes
from safecert.storage.checks import Check
from safecert.storage.outcomes import Outcomes
from safecert.support.arrays import Array
from safecert.support.message import Text
from safecert.support.results import Estimate


@dataclass(frozen=True)
class StudyIdentity:
    name: str
    hash: str


@dataclass(frozen=True)
class NodeCounts:
    """The number of nodes in the grid, and in several sets.

    Attributes:
        within_constraints: those that break no constraint.
        inside: those in the safe set, whether they are certified or not.
        in_first_set: those in the first backup's terminal set, whatever the constraints.
        in_any_set: those in any terminal set, whatever the constraints.
    """

    total: int
    within_constraints: int
    inside: int
    in_first_set: int
    in_any_set: int


@dataclass(frozen=True)
class Enlargement:
    """The aggregate's volume divided by that of each other method, or None if either is zero."""

    single_set: Estimate | None
    union_of_sets: Estimate | None
    single_backup: Estimate | None


@dataclass(frozen=True)
class BackupSummary:
    """One backup's part in the certificate.

    Attributes:
        inside: the number of nodes in its safe set.
        volume: the volume of that set.
        unique: the volume that the aggregate would lose without this backup.
        level: if a premise fails, the audit's largest level of the terminal set that passes.
        longest_period: if the study has a period, the audit's longest one that passes.
        bears: if the study has a delay or a state error, how much of each the premises bear.
        centre: the coordinates of a central point of its terminal set, if any point was found.
    """

    name: str
    inside: int
    volume: Estimate
    unique: Estimate
    level: LargestLevel | None
    longest_period: LongestPeriod | None
    bears: Bearable | None
    centre: Array | None


@dataclass(frozen=True)
class Overlap:
    """Two `backups`, and the number of `nodes` that lie in the safe sets of both."""

    backups: list[str]
    nodes: int


@dataclass(frozen=True)
class UncertaintySummary(Costs):
    """What the uncertainty costs, and how much of it the premises tolerate.

    Attributes:
        nominal_nodes: the number of nodes that are inside on the nominal plant.
        tolerance: the audit's largest factor on all bounds at which the premises hold.
        basis: which parts of the certificate are bounded, and which are only sampled.
    """

    nominal_nodes: int
    tolerance: Tolerance | None
    basis: Text


@dataclass(frozen=True)
class Certificate:
    """All that `certify` found. Storage adds the `seal`, and any premise that a proof refutes.

    Attributes:
        verdict: `fail` if any of the checks fails.
        basis: what the map and the volumes do and do not claim.
        node_basis: what the recovery of each certified node rests on. Earlier releases stored none.
        premises: how each premise of each backup was decided.
        period: the period for which the certificate holds, or None in continuous time.
        delay: the delay of each input, or 0.
        state_error: the bound on the error in each state. It is empty if estimates are exact.
        horizon_only: the horizon of each backup that claims nothing after it.
        uncertainty: None if the study has no uncertainty.
        counts: the number of nodes with each status, by its name.
        least_margin: the least margin of any inside node, or None if no node has one.
        versions: the version of SafeCert, of Python and of each numerical library.
    """

    verdict: Literal["pass", "fail"]
    basis: str
    node_basis: Literal["proved"]
    premises: Outcomes
    period: float | None
    delay: float
    state_error: tuple[float, ...]
    horizon_only: dict[str, float]
    uncertainty: UncertaintySummary | None
    study: StudyIdentity
    counts: dict[str, int]
    nodes: NodeCounts
    volumes: Volumes
    enlargement: Enlargement
    backups: list[BackupSummary]
    overlaps: list[Overlap]
    connectivity: Connectivity
    least_margin: float | None
    incompatible: list[Incompatibility]
    fragile: Fragility
    seams: list[Seam]
    checks: list[Check]
    format_version: int
    versions: dict[str, str]
