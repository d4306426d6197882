"""The main job: map the safe set, check its premises, and give a verdict."""

import os

from safecert.errors import InputError
from safecert.jobs.certify.findings import MapFindings
from safecert.jobs.certify.report import Report
from safecert.jobs.certify.summary import summarise
from safecert.jobs.certify.terminal_sets import examine_terminal_sets
from safecert.jobs.mapping.estimate import require_disk_space
from safecert.jobs.mapping.evaluator import ChunkEvaluator
from safecert.jobs.mapping.mapping import fill_map
from safecert.storage import names
from safecert.storage.checks import worst_of
from safecert.storage.folder import claim, edition_in, folder_for
from safecert.storage.refutations import stored_refutations
from safecert.storage.run import Run, concluded
from safecert.study import StudyLike, load, problem_of
from safecert.support.files import write_whole
from safecert.support.progress import Progress
from safecert.support.results import jsonable, to_json
from safecert.support.threads import job_count
from safecert.support.worker import Task

# Overwriting keeps a proof of the same study, which still holds and may have refuted a premise.
_OUTPUTS = [name for name in names.OUTPUTS if name != names.PROOF]


def certify(
    study: StudyLike,
    out: str | os.PathLike[str] | None = None,
    *,
    jobs: int | None = None,
    report: bool = True,
    overwrite: bool = False,
    scheduler: str | None = None,
    shared_disk: bool = False,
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
        shared_disk: whether those workers write to `out` themselves, at the same absolute path.
        progress: whether to show progress on stderr.
    """
    if shared_disk and not scheduler:
        raise InputError("--shared-disk is for a cluster's workers, so it needs --scheduler")
    study, jobs, shown = load(study), job_count(jobs), Progress(progress)
    folder = folder_for(study, out)
    study = study if overwrite else edition_in(folder, study, shown)
    evaluator = ChunkEvaluator(problem_of(study))
    require_disk_space(evaluator, folder)
    with claim(folder, study, overwrite, outputs=_OUTPUTS):
        # If there is a worker process, it examines the sets while this one fills the map.
        sets = Task(examine_terminal_sets, study, shown)
        store, tally = fill_map(study, evaluator, folder, jobs, scheduler, shared_disk, shown)
        shown.note("Checking the premises, volumes and seams.")
        findings = MapFindings(evaluator.classify, tally)
        audited = [findings.amended(check) for check in sets().audit.checks]
        checks = worst_of(audited, stored_refutations(folder))
        page = Report(study, folder, checks, shown) if report else None
        summary = summarise(store, findings, sets(), audited, jobs)
        run = Run(store, concluded(store, jsonable(summary)))
        write_whole(folder / names.SUMMARY, to_json(run.summary))
        if page:
            page.write(run)
    return run
