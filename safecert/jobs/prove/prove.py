"""The `prove` job."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from safecert.core.barrier.values import kth_largest
from safecert.core.cover.cells import Cells
from safecert.core.cover.provers import Fleet, Permits, check_size, permits
from safecert.core.cover.terminal import Terminal, prove_terminal
from safecert.errors import InputError
from safecert.jobs.measure import volumes
from safecert.jobs.prove.stored import StoredProof, write_proof
from safecert.jobs.prove.summary import summary_of
from safecert.steering.cover.attempts import Attempts, Tried
from safecert.steering.cover.rounds import Budget, Runner
from safecert.steering.cover.search import Search
from safecert.steering.hints import barriers_of
from safecert.storage import names
from safecert.storage.folder import claim, edition_in, folder_for
from safecert.storage.groups import load_whole
from safecert.storage.refutations import refutations
from safecert.storage.run import open_run, reconciled
from safecert.study import Study, StudyLike, load, problem_of
from safecert.support import arguments
from safecert.support.cluster import Cluster
from safecert.support.progress import Progress
from safecert.support.results import Result
from safecert.support.threads import in_threads, job_count
from safecert.support.wording import count_of

if TYPE_CHECKING:
    import xarray

_LEAST_PAUSE, _PAUSES = 2.0, 20  # between checkpoints: in seconds, and in the time that one takes
_Seeds = tuple[tuple[float, ...], ...]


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
    work: float | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Proof:
    """Prove that whole cells of the grid's box are recoverable, in continuous time.

    The verdict is `fail` if a premise is false or nothing is proved. Calling it again goes on from
    the proof that is there, even if that was interrupted.

    Args:
        study: a `Study`, a path, or the name of a shipped study.
        out: the run folder; `reports/NAME` by default.
        budget: seconds for the search over cells. Compiling and the premises come on top.
        work: billions of operations, in place of `budget`. The cells then depend on nothing else.
        jobs: threads to use; all cores by default.
        scheduler: the address of a dask scheduler, to fly the tubes on its workers.
        overwrite: whether to replace another study's run in `out`, or this study's proof.
        progress: whether to show progress on stderr.
    """
    study, jobs, shown = load(study), job_count(jobs), Progress(progress)
    folder = folder_for(study, out)
    study = edition_in(folder, study, shown)
    budget = arguments.positive("the budget", budget)
    work = None if work is None else arguments.positive("the work", work)
    check_size(problem_of(study))
    with claim(folder, study, overwrite, own=[names.PROOF]):
        job = _Job(study, folder, jobs, shown)
        try:
            job.run(budget, work, scheduler)
        finally:
            if job.summary and refutations(job.summary):
                with suppress(InputError):  # with no whole map there is no verdict to overturn
                    reconciled(open_run(folder))
        if (folder / names.REPORT).exists():  # or else matplotlib is not worth waiting for
            from safecert.jobs.drawing import refresh_page

            refresh_page(folder)
    return Proof(job.summary, folder)


class _Job:
    """`summary` is that of the proof in the folder."""

    def __init__(self, study: Study, folder: Path, jobs: int, progress: Progress) -> None:
        self._study, self._folder, self._jobs, self._progress = study, folder, jobs, progress
        self._problem = problem = problem_of(study)
        barriers, self._terminals = barriers_of(problem), list[Terminal]()
        with progress.bar("Premises", len(problem.backups), "backups") as advance:
            for j in range(len(problem.backups)):
                self._terminals.append(prove_terminal(barriers, j))
                advance(1)
        self._permits, clouds = permits(self._terminals), volumes.terminal_clouds(barriers)
        seeded = [j for j, _ in self._permits[:16] if len(clouds[j])]
        self._seeds = tuple(tuple(volumes.terminal_centre(barriers, j, clouds[j])) for j in seeded)
        mixture = volumes.flow_mixture(problem.grid, clouds, volumes.sample_count(barriers))
        h = volumes.sample_flows(barriers, mixture, jobs).h_backup
        self._sampled = mixture.volume(kth_largest(h, barriers.choose) >= 0)
        self.summary: dict[str, Any] = {}
        self._search = self._resumed() or Search.of(problem.grid)

    def _resumed(self) -> Search | None:
        try:
            stored = StoredProof(self._folder)
        except InputError:
            return None
        if len(stored.altered):
            self._progress.note("The folder's proof has been altered, so it is made afresh.")
            return None
        self.summary = stored.summary
        premises = [backup["premises"] for backup in stored.summary["backups"]]
        if premises != [own.premises for own in self._terminals]:
            return None
        if search := stored.search(self._study):
            self._progress.note(f"Going on from {count_of(len(stored.cells), 'proved cell')}.")
        return search

    def run(self, seconds: float, work: float | None, scheduler: str | None) -> None:
        enough = len(self._permits) >= self._problem.barrier.choose
        with self._runner(scheduler) as runner, self._progress.bar("Proving", 1, "") as advance:
            budget, shown, due = Budget(seconds, work), 0.0, time.monotonic() + _LEAST_PAUSE

            def after_round() -> None:
                nonlocal shown, due
                advance((used := min(budget.used, 1)) - shown)
                shown = used
                if (began := time.monotonic()) > due and used < 1:
                    self._keep(budget)
                    due = began + max(_LEAST_PAUSE, _PAUSES * (time.monotonic() - began))

            try:
                if enough:
                    self._search.run(runner, budget, after_round)
            finally:
                kept = self._keep(budget)
        if not kept:
            self._progress.note("The folder already holds a better proof, which is kept.")

    @contextmanager
    def _runner(self, scheduler: str | None) -> Iterator[Runner]:
        """With its kernels compiled, if it is on this machine."""
        setup = self._study.text, self._permits, self._seeds
        if scheduler:
            with Cluster(arguments.text("the scheduler", scheduler)) as cluster:
                yield lambda parts: cluster.map(_attempt, ((*setup, part) for part in parts))
            return
        attempts = Attempts(Fleet(self._problem, self._permits), list(map(np.array, self._seeds)))
        attempts.prepare()
        yield lambda parts: in_threads(attempts, parts, self._jobs)

    def _keep(self, budget: Budget) -> bool:
        """A refutation must never be lost to a search that missed it, and so proved more."""
        new = summary_of(self._problem, self._terminals, self._search, self._sampled, budget)
        if self.summary and _worth(self.summary, 1) > _worth(new, 1 + 1e-9):
            return False
        write_proof(self._folder, self._study, new, self._search)
        self.summary = new
        return True


def _worth(summary: dict[str, Any], rounding: float) -> tuple[int, float]:
    return len(refutations(summary)), summary["proved_volume"] * rounding


@lru_cache(maxsize=2)
def _attempts(text: str, allowed: Permits, seeds: _Seeds) -> Attempts:
    """A remote worker's, kept between parts."""
    return Attempts(Fleet(problem_of(Study(text)), allowed), list(map(np.array, seeds)))


def _attempt(text: str, allowed: Permits, seeds: _Seeds, cells: Cells) -> Tried:
    return _attempts(text, allowed, seeds)(cells)
