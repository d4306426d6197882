"""The summary of a proof: what it claims, and what it assumes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from safecert.core.model.problem import Problem
from safecert.core.model.uncertainty import NamedValue
from safecert.jobs.prove.premises import Audited, PremiseWord, assumptions, premise_words
from safecert.steering.cover.rounds import WORK, Budget
from safecert.steering.cover.search import Search
from safecert.storage.outcomes import flow_of, horizons_of
from safecert.support.arrays import Array
from safecert.support.results import Estimate


@dataclass(frozen=True)
class PremiseCounterexample:
    """Where a premise is false. The fields are those of the `Check` that found it."""

    state: Array | None
    point: Array | None
    uncertainty: NamedValue | None


@dataclass(frozen=True)
class BackupSummary:
    """One backup's part in a proof.

    Attributes:
        counterexamples: one for each premise that is false, by its name.
        box: the limits, on each axis, of the states that the premises speak for.
        cells: the number of proved cells that are stored with this backup.
    """

    name: str
    premises: dict[str, PremiseWord]
    counterexamples: dict[str, PremiseCounterexample]
    box: dict[str, tuple[float, float]]
    cells: int


@dataclass(frozen=True)
class ProofSummary:
    """What `prove` returns and stores.

    Attributes:
        verdict: `fail` if a premise is false or no cell is proved.
        period: the time for which the proved flows hold each input, or None in continuous time.
        delay: the delay of each input, or 0.
        state_error: the bound on the error in each state. It is empty if estimates are exact.
        flow: `held` if there is a period, and otherwise `continuous`.
        proved_share: the proved volume over the sampled one plus its error, so that it errs low.
        sampled_volume: the volume of the safe set, by samples.
        budget: the seconds that the last run was given, or None if it was given work.
        work: the billions of operations of all runs so far.
        finished: whether more work would add next to nothing.
        horizon_only: the horizon of each backup that claims nothing after it, by name.
    """

    verdict: Literal["pass", "fail"]
    claim: str
    period: float | None
    delay: float
    state_error: tuple[float, ...]
    flow: str
    proved_share: float
    proved_volume: float
    sampled_volume: Estimate
    cells: int
    budget: float | None
    work: float
    finished: bool
    backups: list[BackupSummary]
    assumptions: list[str]
    horizon_only: dict[str, float]


def summary_of(
    problem: Problem, audits: Sequence[Audited], search: Search, sampled: Estimate, budget: Budget
) -> ProofSummary:
    """Return the summary of the search so far."""
    proved_by, volume = search.cells.backup, search.volume
    terminals = [audit.terminal for audit in audits]
    sound = all(terminal.usable for terminal in terminals)
    return ProofSummary(
        verdict="pass" if sound and len(proved_by) else "fail",
        claim=_claim(problem),
        period=problem.period,
        delay=problem.timing.delay,
        state_error=problem.timing.state_error,
        flow=problem.timing.flow,
        proved_share=volume and min(1.0, volume / (sampled.value + sampled.error or volume)),
        proved_volume=volume,
        sampled_volume=sampled,
        cells=len(proved_by),
        budget=budget.seconds if budget.work is None else None,
        work=search.rounds.work / WORK,
        finished=search.finished,
        backups=[
            _backup_summary(name, audit, int((proved_by == j).sum()))
            for j, (name, audit) in enumerate(zip(problem.backup_names, audits))
        ],
        assumptions=list(assumptions(problem, terminals)),
        horizon_only=horizons_of(problem),
    )


def _backup_summary(name: str, audit: Audited, cells: int) -> BackupSummary:
    domain = audit.terminal.domain
    box = dict(zip(domain.grid.names, zip(domain.lower, domain.upper))) if domain else {}
    counterexamples = {
        fault.name: PremiseCounterexample(fault.state, fault.point, fault.uncertainty)
        for fault in audit.faults
    }
    return BackupSummary(name, premise_words(audit.terminal), counterexamples, box, cells)


def _claim(problem: Problem) -> str:
    robustly = ", whatever the uncertainty does" * bool(problem.uncertainty)
    ends = "reaches the terminal set within the horizon"
    if horizons_of(problem):
        ends = "reaches its terminal set, if it has one, within the horizon"
    return (
        f"From every state of a proved cell, the exact flow under its backup, "
        f"{flow_of(problem.timing)!s}{robustly}, keeps every constraint at every instant, "
        f"keeps the input in U, and {ends}. "
        "Other cells are undecided, neither safe nor unsafe. Compatibility stays sampled."
    )
