"""The `verify` job: trust nothing in a stored proof but its study, and prove each cell again."""

import os
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from safecert.core.cover.cells import Cells
from safecert.core.cover.covering import Covering
from safecert.core.cover.provers import Fleet, check_size, permits
from safecert.core.cover.terminal import Terminal, prove_terminal
from safecert.core.model.problem import Problem
from safecert.errors import InputError
from safecert.jobs.prove.stored import StoredProof
from safecert.jobs.prove.summary import assumptions
from safecert.steering.cover.attempts import Attempts
from safecert.steering.cover.rounds import Budget
from safecert.steering.hints import barriers_of
from safecert.storage import names
from safecert.storage.outcomes import limit_of
from safecert.study import Study, problem_of
from safecert.support import arguments
from safecert.support.arrays import Array
from safecert.support.progress import Progress
from safecert.support.results import Result, jsonable
from safecert.support.threads import in_threads, job_count

_BLOCK, _BATCH = 2**16, 512
_MOST_PARTS = 1024  # for a cell whose own tube fails, as one from another version's may
_MOST_FAULTS = 1000  # that are listed


def verify(
    run: str | os.PathLike[str], *, jobs: int | None = None, progress: bool = False
) -> Result:
    """Check the proof in a run folder again: its premises, and a tube for each of its cells.

    The summary lists the `faults` by cell, and any `mismatches` with what the proof says of itself.
    Nothing is written.
    """
    folder, jobs, shown = arguments.path("a run", run), job_count(jobs), Progress(progress)
    stored = StoredProof(folder)
    study = Study(str(stored.attributes.get("study")), str(folder / names.PROOF))
    problem, cells = problem_of(study), stored.cells
    if cells.lower.shape != cells.upper.shape or cells.lower.shape[1:] != problem.grid.lower.shape:
        raise InputError(f"{folder / names.PROOF}: its cells do not have the axes of its study")
    check_size(problem)
    barriers = barriers_of(problem)
    terminals = [prove_terminal(barriers, j) for j in range(len(problem.backups))]
    faults = _faults(problem, terminals, cells, jobs, shown)
    unproved = len(faults)
    for i in stored.altered.tolist():
        faults[i] = "it was altered" + (
            f", and {faults[i]}" if i in faults else ", though it still holds"
        )
    mismatches = list(_mismatches(study, stored, terminals))
    summary = {
        "verdict": "fail" if faults or mismatches or not len(cells) else "pass",
        "study": study.name,
        "cells": len(cells),
        "verified": len(cells) - unproved,
        "faults": [
            {"cell": i, "fault": faults[i], "where": _where(problem, cells[i : i + 1])}
            for i in sorted(faults)[:_MOST_FAULTS]
        ],
        "mismatches": mismatches,
        "assumptions": list(assumptions(problem, terminals)),
        "limit": limit_of(problem) or None,
    }
    return Result(jsonable(summary))


def _faults(
    problem: Problem, terminals: list[Terminal], cells: Cells, jobs: int, progress: Progress
) -> dict[int, str]:
    grid, allowed = problem.grid, permits(terminals)
    ordered = (
        (grid.lower <= cells.lower) & (cells.lower <= cells.upper) & (cells.upper <= grid.upper)
    )
    inside, usable = ordered.all(axis=1), np.isin(cells.backup, [j for j, _ in allowed])
    usable &= len(allowed) >= problem.barrier.choose
    faults = dict.fromkeys(
        np.flatnonzero(~usable).tolist(), "its backup has a false premise, or is none"
    )
    faults |= dict.fromkeys(np.flatnonzero(~inside).tolist(), "it is no box within the grid's")
    left = np.flatnonzero(inside & usable)
    searched, fleet = Fleet(problem, allowed), Fleet(problem, allowed, whole=True)
    with progress.bar("Verifying", len(left), "cells") as advance:
        for j in np.unique(cells.backup[left]):
            # With `choose` above 1, the other backups of a cell are not stored.
            attempts = Attempts(fleet, only=j if problem.barrier.choose == 1 else None)
            own = left[cells.backup[left] == j]
            for block in np.array_split(own, len(own) // _BLOCK + 1):
                doubted = block[~_replayed(searched, j, cells[block], jobs)]
                failed = doubted[~_holds(attempts, cells[doubted], jobs)]
                faults |= dict.fromkeys(failed.tolist(), "it cannot be proved")
                advance(len(block))
    return faults


def _replayed(fleet: Fleet, backup: int, cells: Cells, jobs: int) -> Array:
    """Which are proved by the very tube that the search flew for them. Its steps depend on its
    slices, so a cell at the limit of what tubes can do may be proved by no other.
    """
    found = np.zeros(len(cells), dtype=bool)
    if (axis := fleet.idle) is None or fleet.problem.barrier.choose > 1:
        return found

    def fly(own: Array) -> Array:
        wide = replace(cells[own], root=own)
        wide.lower[:, axis], wide.upper[:, axis] = wide.span.T
        with np.errstate(all="ignore"):
            runs = wide.runs(axis, fleet[backup](wide.lower, wide.upper).proved)
        claimed = cells[runs.root]
        holds = (runs.lower <= claimed.lower) & (claimed.upper <= runs.upper)
        return np.asarray(runs.root[holds.all(axis=1)])

    known = np.flatnonzero(cells.span[:, 0] <= cells.span[:, 1])
    for proved in in_threads(
        fly, [known[i : i + _BATCH] for i in range(0, len(known), _BATCH)], jobs
    ):
        found[proved] = True
    return found


def _holds(attempts: Attempts, cells: Cells, jobs: int) -> Array:
    fresh = Cells.of(cells.lower, cells.upper)
    covering = Covering(attempts, replace(fresh, backup=cells.backup, sure=~fresh.sure), jobs)

    def give_up(done: object) -> None:
        covering.dropped |= covering.cells + covering.waiting > _MOST_PARTS

    covering.run(Budget(np.inf), give_up)
    return covering.proved


def _mismatches(study: Study, stored: StoredProof, terminals: list[Terminal]) -> Iterator[str]:
    summary, cells, problem = stored.summary, stored.cells, problem_of(study)
    if stored.attributes.get("study_hash") != study.hash:
        yield "its study is not the one that its hash names"
    if summary.get("cells") != len(cells):
        yield f"it holds {len(cells):,} cells, where its summary says {summary.get('cells')}"
    elif not np.isclose(
        cells.volumes(problem.grid).sum(), summary.get("proved_volume") or 0, 1e-3, 0
    ):
        yield "its cells' volume is not the one that its summary says"
    for said, name, terminal in zip(summary.get("backups", ()), problem.backup_names, terminals):
        for premise, outcome in terminal.premises.items():
            if outcome == "false" or (outcome != "proved" == said["premises"].get(premise)):
                yield f"the {premise} of {name} is {outcome.replace('assumed', 'not proved')}"


def _where(problem: Problem, cell: Cells) -> str:
    ends = zip(problem.grid.names, cell.lower[0], cell.upper[0])
    return ", ".join(f"{name} from {low:.7g} to {high:.7g}" for name, low, high in ends)
