"""The `verify` job: trust nothing in a stored proof but its study, and prove each cell again."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from safecert.core.cover.cells import Cells, ProvedCells
from safecert.core.cover.recheck import Fault, Recheck
from safecert.core.cover.terminal import Terminal, usable_backups
from safecert.core.model.problem import Problem
from safecert.errors import InputError
from safecert.jobs.prove.premises import assumptions, audit_backup, check_size
from safecert.jobs.prove.stored import StoredProof
from safecert.steering.cover.covering import StoredCellSearch
from safecert.steering.cover.hints import prover_of
from safecert.steering.hints import barriers_of
from safecert.storage import names
from safecert.storage.outcomes import limit_of
from safecert.study import Study, problem_of
from safecert.support import arguments
from safecert.support.message import Text
from safecert.support.progress import Progress
from safecert.support.results import Result, jsonable
from safecert.support.threads import job_count

_MOST_LISTED = 1000

_FAULT_WORDS = {
    Fault.NO_BOX: "it is no box within the grid's",
    Fault.UNUSABLE_BACKUP: "its backup has a false premise, or is none",
    Fault.UNPROVED: "it cannot be proved",
}


@dataclass(frozen=True)
class CellFault:
    """The index of a cell that was altered or does not hold, what is wrong, and its corners."""

    cell: int
    fault: str
    where: str


@dataclass(frozen=True)
class VerifySummary:
    """What `verify` returns.

    Attributes:
        verdict: `fail` if there is a fault or a mismatch, or the proof has no cell.
        period: the time for which those cells' flows hold each input, or None in continuous time.
        delay: the delay of each input, or 0.
        state_error: the bound on the error in each state. It is empty if estimates are exact.
        verified: the number of cells that were proved again, whether or not they were altered.
        faults: the first 1,000 faulty cells.
        mismatches: the ways in which the proof differs from what it says of itself.
        limit: for how long states are safe, if that is not for ever.
    """

    verdict: Literal["pass", "fail"]
    study: str
    cells: int
    period: float | None
    delay: float
    state_error: tuple[float, ...]
    verified: int
    faults: list[CellFault]
    mismatches: list[str]
    assumptions: list[str]
    limit: Text | None


def verify(
    run: str | os.PathLike[str], *, jobs: int | None = None, progress: bool = False
) -> Result:
    """Check the proof in a run folder again: its premises, and a flowpipe for each of its cells.

    The summary lists the `faults` by cell, and any `mismatches` with what the proof says of itself.
    Nothing is written.
    """
    folder, jobs, shown = arguments.path("a run", run), job_count(jobs), Progress(progress)
    stored = StoredProof(folder)
    study = Study(str(stored.attributes.get("study")), str(folder / names.PROOF))
    problem, cells = problem_of(study), stored.cells
    if cells.lower.shape != cells.upper.shape or cells.lower.shape[1:] != problem.grid.lower.shape:
        raise InputError(f"{folder / names.PROOF}: its cells do not have the axes of its study")
    if not stored.timing.held:
        problem = problem.timed(stored.timing)
    check_size(problem)
    barriers = barriers_of(problem)
    terminals = [audit_backup(barriers, j).terminal for j in range(len(problem.backups))]
    faults = _faults(problem, terminals, cells, jobs, shown)
    altered = set(stored.altered.tolist())
    listed = [
        CellFault(i, _in_words(faults.get(i), i in altered), _where(problem, cells[i : i + 1]))
        for i in sorted(faults.keys() | altered)[:_MOST_LISTED]
    ]
    mismatches = list(_mismatches(study, stored, terminals))
    summary = VerifySummary(
        verdict="fail" if listed or mismatches or not len(cells) else "pass",
        study=study.name,
        cells=len(cells),
        period=problem.period,
        delay=problem.timing.delay,
        state_error=problem.timing.state_error,
        verified=len(cells) - len(faults),
        faults=listed,
        mismatches=mismatches,
        assumptions=list(assumptions(problem, terminals)),
        limit=limit_of(problem) or None,
    )
    return Result(jsonable(summary))


def _faults(
    problem: Problem,
    terminals: Sequence[Terminal],
    cells: ProvedCells,
    jobs: int,
    progress: Progress,
) -> dict[int, Fault]:
    """Return the fault of each cell that cannot be proved again, by index."""
    usable = usable_backups(terminals)
    recheck = Recheck(prover_of(problem, usable), cells)
    search = StoredCellSearch(prover_of(problem, usable, whole=True), jobs)
    with progress.bar("Verifying", len(recheck.candidates), "cells") as advance:
        return recheck.faults(search, jobs, advance)


def _in_words(fault: Fault | None, altered: bool) -> str:
    if fault is None:
        return "it was altered, though it still holds"
    return "it was altered, and " * altered + _FAULT_WORDS[fault]


def _mismatches(study: Study, stored: StoredProof, terminals: Sequence[Terminal]) -> Iterator[str]:
    """Yield each way in which the proof differs from its stored hash and summary."""
    summary, cells, problem = stored.summary, stored.cells, problem_of(study)
    if stored.attributes.get("study_hash") != study.hash:
        yield "its study is not the one that its hash names"
    if stored.timing.held and stored.timing != problem.timing:
        yield "its period, delay or state error is not that of its study"
    if summary.get("cells") != len(cells):
        yield f"it holds {len(cells):,} cells, where its summary says {summary.get('cells')}"
    elif not np.isclose(
        cells.volumes(problem.grid).sum(), summary.get("proved_volume") or 0, 1e-3, 0
    ):
        yield "its cells' volume is not the one that its summary says"
    for said, name, terminal in zip(summary.get("backups", ()), problem.backup_names, terminals):
        for premise, verdict in terminal.premises.items():
            if not verdict.supported:
                yield f"the {premise} of {name} is false"
            elif not verdict.proved and said["premises"].get(premise) == "proved":
                yield f"the {premise} of {name} is not proved"


def _where(problem: Problem, cell: Cells) -> str:
    ends = zip(problem.grid.names, cell.lower[0], cell.upper[0])
    return ", ".join(f"{name} from {low:.7g} to {high:.7g}" for name, low, high in ends)
