"""The commands that give a study's verdict."""

from typing import Annotated

import safecert
from safecert.cli.options import (
    AsJson,
    Jobs,
    Out,
    Overwrite,
    RunArgument,
    Scale,
    Scheduler,
    Settings,
    StudyArgument,
    study_from,
)
from safecert.cli.results import finish
from safecert.cli.signatures import Option
from safecert.presentation import terminal
from safecert.support.worker import worker


def certify(
    study: StudyArgument,
    out: Out = None,
    jobs: Jobs = None,
    scale: Scale = 1.0,
    settings: Settings = None,
    no_report: Annotated[bool, Option("--no-report", help="Do not write report.html.")] = False,
    scheduler: Scheduler = None,
    shared_disk: Annotated[
        bool, Option("--shared-disk", help="Those workers write to the run folder themselves.")
    ] = False,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Map the safe set, check it, and give a verdict.

    Run the same command again to resume an unfinished run.
    """
    with worker("safecert.jobs.certify.terminal_sets", wanted=jobs != 1):
        run = safecert.certify(
            study_from(study, settings, scale),
            out,
            jobs=jobs,
            report=not no_report,
            overwrite=overwrite,
            scheduler=scheduler,
            shared_disk=shared_disk,
            progress=True,
        )
    finish(run, as_json, lambda: terminal.certificate(run))


def audit(study: StudyArgument, settings: Settings = None, as_json: AsJson = False) -> None:
    """Prove or refute each backup's premises, with no grid run."""
    loaded = study_from(study, settings)
    result = safecert.audit(loaded, progress=True)
    finish(result, as_json, lambda: terminal.audit(loaded, result.summary))


def prove(
    study: StudyArgument,
    out: Out = None,
    budget: Annotated[
        float,
        Option(metavar="SECONDS", help="For the search; compiling and premises are extra."),
    ] = 10.0,
    work: Annotated[
        float | None,
        Option(
            metavar="N",
            help="Billions of operations, in place of seconds. Every run gives the same cells.",
        ),
    ] = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    scale: Scale = 1.0,
    settings: Settings = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Prove whole cells recoverable, under the held input if there is a period.

    The verdict is fail if a premise is false or nothing is proved. Run the same command again to
    go on from the proof that is there.
    """
    loaded = study_from(study, settings, scale)
    proof = safecert.prove(
        loaded,
        out,
        budget=budget,
        work=work,
        jobs=jobs,
        scheduler=scheduler,
        overwrite=overwrite,
        progress=True,
    )
    finish(proof, as_json, lambda: terminal.proof(loaded, proof.summary, proof.path))


def verify(run: RunArgument, jobs: Jobs = None, as_json: AsJson = False) -> None:
    """Check a stored proof again, cell by cell, with no search.

    The verdict is fail if a cell was altered or is not proved, or a premise is not as stored.
    """
    result = safecert.verify(run, jobs=jobs, progress=True)
    finish(result, as_json, lambda: terminal.verification(result.summary))
