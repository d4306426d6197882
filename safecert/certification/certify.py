"""The main job: map the safe set, check its premises, and give a verdict."""

import os
from pathlib import Path

from safecert.certification.summary import summarise
from safecert.maps.estimate import check_room
from safecert.maps.mapping import fill_map
from safecert.maps.survey import Surveyor
from safecert.runs import names
from safecert.runs.folder import claim, edition_in, folder_for
from safecert.runs.run import Run, RunLike, open_run, reconciled
from safecert.study import StudyLike, load, problem_of
from safecert.support.files import write_whole
from safecert.support.progress import Progress
from safecert.support.results import Check, to_json
from safecert.support.threads import job_count

# A proof of the same study still holds, and it may have refuted a premise.
_OUTPUTS = [name for name in names.OUTPUTS if name != names.PROOF]


def certify(
    study: StudyLike,
    out: str | os.PathLike[str] | None = None,
    *,
    jobs: int | None = None,
    report: bool = True,
    overwrite: bool = False,
    scheduler: str | None = None,
    progress: bool = False,
) -> Run:
    """Evaluate every node of the study's grid, audit its backups, and write a run folder.

    Calling it again resumes an unfinished run and mends a damaged one.

    Args:
        study: a `Study`, a path, or the name of a shipped study.
        out: the run folder; `reports/NAME` by default.
        jobs: threads to use; all cores by default. The results do not depend on it.
        report: whether to write `report.html`.
        overwrite: whether to replace the run that is in `out`. A proof of this study is kept.
        scheduler: the address of a dask scheduler, to map on its workers.
        progress: whether to show progress on stderr.
    """
    study, jobs, shown = load(study), job_count(jobs), Progress(progress)
    folder = folder_for(study, out)
    study = study if overwrite else edition_in(folder, study, shown)
    surveyor = Surveyor(problem_of(study))
    check_room(surveyor, folder)
    with claim(folder, study, overwrite, own=_OUTPUTS):
        store, tally = fill_map(study, surveyor, folder, jobs, scheduler, shown)
        run = Run(store, summarise(store, surveyor.classify, tally, jobs, shown))
        write_whole(folder / names.SUMMARY, to_json(run.summary))
        if report:
            _write_report(run, shown)
    return run


def report(run: RunLike, *, progress: bool = False) -> Path:
    """Write a run's `report.html` again, and return its path."""
    run = open_run(run)
    with claim(run.path, run.study):
        return _write_report(reconciled(run), Progress(progress))


def _write_report(run: Run, progress: Progress) -> Path:
    # Imported here, so that a run without a report does not wait for matplotlib.
    from safecert.control.assurance import Assurance
    from safecert.control.methods import fly_and_store
    from safecert.reporting.page import write_page

    problem = problem_of(run.study)
    if problem.simulation and not (run.path / names.SIMULATION).exists():
        checks = [Check(**check) for check in run.summary["checks"]]
        assurance = Assurance(problem, checks) if problem.period else None
        fly_and_store(run.study, run.path, assurance, progress)
    progress.note("Writing the report.")
    return write_page(run)
