"""The `prove` job: prove as many cells of the grid's box as a budget allows, and store them."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
lazy import xarray

from safecert.core.barrier.values import kth_largest
from safecert.core.cover.terminal import UsableBackup, usable_backups
from safecert.core.model.problem import Problem
from safecert.errors import InputError
from safecert.jobs.measure import volumes
from safecert.jobs.prove.premises import Audited, audit_backup, check_size, premise_words
from safecert.jobs.prove.stored import StoredProof, write_proof
from safecert.jobs.prove.summary import summary_of
from safecert.steering.cover.attempts import Attempts, Tried
from safecert.steering.cover.hints import prover_of
from safecert.steering.cover.queue import Queue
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
from safecert.support.results import Json, Result, jsonable
from safecert.support.threads import in_threads, job_count
from safecert.support.wording import count_of
lazy from safecert.jobs.drawing import refresh_page

# Checkpoints are at least this many seconds apart, and this many times as long as one takes.
_LEAST_PAUSE, _PAUSES = 2.0, 20
_MOST_SEEDS = 16  # The search is led to the terminal sets of this many backups.

_Seeds = tuple[tuple[float, ...], ...]
_Usable = tuple[UsableBackup, ...]


@dataclass(frozen=True)
class Proof(Result):
    """What `prove` found. `path` is the run folder."""

    path: Path

    @property
    def cells(self) -> xarray.Dataset:
        """The proved cells, read from `proof.zarr`."""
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
    """Prove that whole cells of the grid's box are recoverable.

    With a period, that is about the held flow. The verdict is `fail` if a premise is false or
    nothing is proved. Calling it again goes on from the proof that is there, even if that was
    interrupted.

    Args:
        study: a `Study`, a path, or the name of a shipped study.
        out: the run folder; `reports/NAME` by default.
        budget: seconds for the search over cells. Compiling and the premises come on top.
        work: billions of operations, in place of `budget`. The cells then depend on nothing else.
        jobs: threads to use; all cores by default.
        scheduler: the address of a dask scheduler, to compute the flowpipes on its workers.
        overwrite: whether to replace another study's run in `out`, or this study's proof.
        progress: whether to show progress on stderr.
    """
    study, jobs, shown = load(study), job_count(jobs), Progress(progress)
    folder = folder_for(study, out)
    study = edition_in(folder, study, shown)
    budget = arguments.positive("the budget", budget)
    work = None if work is None else arguments.positive("the work", work)
    check_size(problem_of(study))
    with claim(folder, study, overwrite, outputs=[names.PROOF]):
        job = _Job(study, folder, jobs, shown)
        try:
            job.run(budget, work, scheduler)
        finally:
            if job.summary and refutations(job.summary):
                with suppress(InputError):  # With no whole map there is no verdict to overturn.
                    reconciled(open_run(folder))
        if (folder / names.REPORT).exists():  # Otherwise matplotlib is not worth importing.
            refresh_page(folder)
    return Proof(job.summary, folder)


class _Job:
    """One run of `prove` in a folder that it has claimed.

    Attributes:
        summary: that of the proof which the folder holds. It is empty while there is none.
    """

    def __init__(self, study: Study, folder: Path, jobs: int, progress: Progress) -> None:
        self._study, self._folder, self._jobs, self._progress = study, folder, jobs, progress
        self._problem = problem = problem_of(study)
        barriers, self._audits = barriers_of(problem), list[Audited]()
        with progress.bar("Premises", len(problem.backups), "backups") as advance:
            for j in range(len(problem.backups)):
                self._audits.append(audit_backup(barriers, j))
                advance(1)
        self._usable = usable_backups([audit.terminal for audit in self._audits])
        clouds = volumes.terminal_clouds(barriers)
        seeded = [j for j, _ in self._usable[:_MOST_SEEDS] if len(clouds[j])]
        self._seeds = tuple(tuple(volumes.terminal_centre(barriers, j, clouds[j])) for j in seeded)
        mixture = volumes.flow_mixture(problem.grid, clouds, volumes.sample_count(barriers))
        h = volumes.sample_flows(barriers, mixture, jobs).h_backup
        self._sampled = mixture.volume(kth_largest(h, barriers.choose) >= 0)
        self.summary: Json = {}
        self._search = self._resumed() or Search(problem.grid)

    def _resumed(self) -> Search | None:
        """Return the folder's search, unless it is altered or has other verdicts on premises."""
        try:
            stored = StoredProof(self._folder)
        except InputError:
            return None
        if len(stored.altered):
            self._progress.note("The folder's proof has been altered, so it is made afresh.")
            return None
        self.summary = stored.summary
        if stored.timing != self._problem.timing:
            self._progress.note("The folder's proof is for continuous time, so a new one begins.")
            return None
        premises = [backup["premises"] for backup in stored.summary["backups"]]
        if premises != [premise_words(audit.terminal) for audit in self._audits]:
            return None
        if search := stored.search(self._problem.grid):
            self._progress.note(f"Going on from {count_of(len(stored.cells), 'proved cell')}.")
        return search

    def run(self, seconds: float, work: float | None, scheduler: str | None) -> None:
        """Search within the budget. The proof is stored now and then, and however the run ends."""
        enough = len(self._usable) >= self._problem.barrier.choose
        with self._runner(scheduler) as runner, self._progress.bar("Proving", 1, "") as advance:
            budget, shown, due = Budget(seconds, work), 0.0, time.monotonic() + _LEAST_PAUSE

            def after_round() -> None:
                nonlocal shown, due
                advance((used := min(budget.used, 1)) - shown)
                shown = used
                if (began := time.monotonic()) > due and used < 1:
                    self._store(budget)
                    due = began + max(_LEAST_PAUSE, _PAUSES * (time.monotonic() - began))

            try:
                if enough:
                    self._search.run(runner, budget, after_round)
            finally:
                stored = self._store(budget)
        if not stored:
            self._progress.note("The folder already holds a better proof, which is kept.")

    @contextmanager
    def _runner(self, scheduler: str | None) -> Iterator[Runner]:
        """Yield what attempts the batches. On this machine, its kernels are compiled already."""
        if scheduler:
            setup = self._study.text, self._usable, self._seeds
            with Cluster(arguments.text("the scheduler", scheduler)) as cluster:
                yield lambda batches: cluster.map(_on_worker, ((*setup, b) for b in batches))
            return
        attempts = _attempts(self._problem, self._usable, self._seeds)
        attempts.prepare()
        yield lambda batches: in_threads(attempts, batches, self._jobs)

    def _store(self, budget: Budget) -> bool:
        """Store the search, unless the folder's proof is better. Return whether it was stored."""
        new = jsonable(summary_of(self._problem, self._audits, self._search, self._sampled, budget))
        if self.summary and _merit(self.summary, 1) > _merit(new, 1 + 1e-9):
            return False
        write_proof(self._folder, self._study, new, self._search)
        self.summary = new
        return True


def _merit(summary: Json, rounding: float) -> tuple[int, bool, float]:
    """Return a key that ranks proofs: by refuted premises, by cells of the held flow, by volume.

    A refutation must never be lost to a search that missed it, and so proved more.
    """
    held = summary.get("period") is not None and summary["cells"] > 0
    return len(refutations(summary)), held, summary["proved_volume"] * rounding


def _attempts(problem: Problem, usable: _Usable, seeds: _Seeds) -> Attempts:
    return Attempts(prover_of(problem, usable), list(map(np.array, seeds)))


@lru_cache(maxsize=2)
def _worker_attempts(text: str, usable: _Usable, seeds: _Seeds) -> Attempts:
    return _attempts(problem_of(Study(text)), usable, seeds)


def _on_worker(text: str, usable: _Usable, seeds: _Seeds, batch: Queue) -> Tried:
    """Attempt a batch on a dask worker, which keeps its kernels from one batch to the next."""
    return _worker_attempts(text, usable, seeds)(batch)
