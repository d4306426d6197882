"""The `prove` job."""

import os
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from safecert.errors import InputError
from safecert.graph import walk
from safecert.kernels.barriers import Barriers, kth_largest
from safecert.kernels.pieces import RobustRecovery
from safecert.measure.volumes import (
    flow_mixture,
    sample_count,
    sample_flows,
    terminal_centre,
    terminal_clouds,
)
from safecert.proof.refinement import Cells, Refinement
from safecert.proof.terminal import Terminal, prove_terminal
from safecert.proof.tube import Tube
from safecert.runs import names
from safecert.runs.folder import claim, edition_in, folder_for
from safecert.runs.refutations import refutations
from safecert.runs.run import open_run, reconciled
from safecert.runs.storage import load_whole, new_group, put
from safecert.study import Problem, StudyLike, load, problem_of
from safecert.support import arguments
from safecert.support.progress import Progress
from safecert.support.results import Result, jsonable
from safecert.support.threads import job_count

if TYPE_CHECKING:
    import xarray

CLAIM = (
    "From every state of a proved cell, the exact flow under its backup{} keeps every constraint "
    "at every instant, keeps the input in U, and reaches the terminal set within the horizon. "
    "Other cells are undecided, neither safe nor unsafe. Compatibility stays sampled."
)
_MOST_STATES = 16
_MOST_OPERATIONS = 3000


@dataclass(frozen=True)
class Proof(Result):
    """What `prove` found. `path` is the run folder."""

    path: Path

    @property
    def cells(self) -> "xarray.Dataset":
        """`proof.zarr`."""
        return load_whole(self.path / names.PROOF)


def prove(
    study: StudyLike,
    out: str | os.PathLike[str] | None = None,
    *,
    budget: float = 10.0,
    jobs: int | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Proof:
    """Prove that whole cells of the grid's box are recoverable, in continuous time.

    The verdict is `fail` if a premise is false or nothing is proved.

    Args:
        study: a `Study`, a path, or the name of a shipped study.
        out: the run folder; `reports/NAME` by default. A better proof that is there is kept.
        budget: seconds for the search over cells. Compiling and the premises come on top.
        jobs: threads to use; all cores by default.
        overwrite: whether to replace another study's run in `out`, or this study's proof.
        progress: whether to show progress on stderr.
    """
    study, jobs, shown = load(study), job_count(jobs), Progress(progress)
    folder = folder_for(study, out)
    study = edition_in(folder, study, shown)
    problem = problem_of(study)
    budget = arguments.positive("the budget", budget)
    _check_size(problem)
    with claim(folder, study, overwrite, own=[names.PROOF]):
        terminals, cells, sampled = _search(problem, budget, jobs, shown)
        summary = _summary(problem, terminals, cells, sampled, budget)
        stored = _stored_summary(folder)
        if stored and _worth(stored) > _worth(summary):
            shown.note("The folder already holds a better proof, which is kept.")
            summary = stored
        else:
            with new_group(folder / names.PROOF, study, summary=summary) as group:
                put(group, "axis", ["axis"], problem.grid.names)
                put(group, "lower", ["cell", "axis"], cells.lower)
                put(group, "upper", ["cell", "axis"], cells.upper)
                put(group, "backup", ["cell"], cells.backup, names=problem.backup_names)
        if refutations(summary):
            with suppress(InputError):  # with no whole map there is no verdict to overturn
                reconciled(open_run(folder))
        if (folder / names.REPORT).exists():  # or else matplotlib is not worth waiting for
            from safecert.reporting.page import refresh_page

            refresh_page(folder)
    return Proof(summary, folder)


def _search(
    problem: Problem, budget: float, jobs: int, progress: Progress
) -> tuple[list[Terminal], Cells, dict[str, float]]:
    """Each backup's premises, the proved cells, and the volume of the sampled safe set."""
    barriers, terminals, tubes = Barriers(problem), [], {}
    with progress.bar("Premises", len(problem.backups), "backups") as advance:
        for j, backup in enumerate(problem.backups):
            terminal = prove_terminal(barriers, j)
            if not terminal.refuted:
                pieces = np.empty((1, 0))
                if problem.uncertainty:
                    pieces = RobustRecovery(Barriers(replace(problem, period=None)), j).first_pieces
                tubes[j] = Tube(problem, backup, terminal.arrival, terminal.early, pieces)
            terminals.append(terminal)
            advance(1)
    clouds = terminal_clouds(barriers)
    seeds = [terminal_centre(barriers, j, clouds[j]) for j in list(tubes)[:16] if len(clouds[j])]
    with progress.bar("Proving", budget, "") as advance:
        cells = Refinement(barriers, tubes, seeds).run(time.monotonic() + budget, jobs, advance)
    mixture = flow_mixture(problem.grid, clouds, sample_count(barriers))
    inside = kth_largest(sample_flows(barriers, mixture, jobs).h_backup, barriers.choose) >= 0
    return terminals, cells, mixture.volume(inside)


def _summary(
    problem: Problem,
    terminals: list[Terminal],
    cells: Cells,
    sampled: dict[str, float],
    budget: float,
) -> dict[str, Any]:
    volume = float(cells.worth.sum())
    share = volume and min(1.0, volume / (sampled["value"] + sampled["error"]))  # errs low
    refuted = any(terminal.refuted for terminal in terminals)
    backups = [
        {
            "name": name,
            "premises": terminal.premises,
            "counterexamples": {
                fault.name: {
                    "state": fault.state,
                    "point": fault.point,
                    "uncertainty": fault.uncertainty,
                }
                for fault in terminal.faults
            },
            "box": terminal.box,
            "cells": (cells.backup == j).sum(),
        }
        for j, (name, terminal) in enumerate(zip(problem.backup_names, terminals))
    ]
    summary = {
        "verdict": "fail" if refuted or not len(cells) else "pass",
        "claim": CLAIM.format(", whatever the uncertainty does," * bool(problem.uncertainty)),
        "proved_share": share,
        "proved_volume": volume,
        "sampled_volume": sampled,
        "cells": len(cells),
        "budget": budget,
        "backups": backups,
        "assumptions": list(_assumptions(problem, terminals)),
    }
    return dict(jsonable(summary))


def _check_size(problem: Problem) -> None:
    plant = problem.plant
    size = max(len(walk([*plant.dynamics, *(b.controller or ())])) for b in problem.backups)
    if len(plant.states) > _MOST_STATES or size > _MOST_OPERATIONS:
        raise InputError(
            f"a proof is limited to {_MOST_STATES} states and {_MOST_OPERATIONS:,} operations in a "
            f"closed loop; this study has {len(plant.states)} and {size:,}"
        )


def _worth(summary: dict[str, Any]) -> tuple[int, float]:
    """A refutation must never be lost to a search that missed it, and so proved more."""
    return len(refutations(summary)), summary["proved_volume"]


def _stored_summary(folder: Path) -> dict[str, Any] | None:
    """Of the proof in the folder, if it is whole."""
    try:
        return dict(load_whole(folder / names.PROOF).attrs["summary"])
    except InputError:
        return None


def _assumptions(problem: Problem, terminals: list[Terminal]) -> Iterator[str]:
    for name, terminal in zip(problem.backup_names, terminals):
        if not terminal.refuted:
            for premise, outcome in terminal.premises.items():
                if outcome == "assumed":
                    yield f"The {premise} of {name}: neither proved nor refuted."
    if any(terminal.on_surface for terminal in terminals):
        yield "Flows stay on the chart's surface, on which alone the premises are proved."
