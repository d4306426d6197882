"""The command that explains states."""

from pathlib import Path
from typing import Annotated

import safecert
from safecert.cli import options
from safecert.cli.options import (
    AsJson,
    Overwrite,
    Scale,
    Settings,
    StudyArgument,
    study_from,
)
from safecert.cli.results import finish
from safecert.cli.signatures import Option
from safecert.errors import InputError
from safecert.presentation import terminal
from safecert.support.files import check_writable


def query(
    study: StudyArgument,
    state: Annotated[
        list[str] | None,
        Option(metavar="V1,V2,...", help="One state, in order or as NAME=V,... May be repeated."),
    ] = None,
    states: Annotated[
        Path | None, Option(metavar="FILE.csv", help="A plan, with a column for each state.")
    ] = None,
    out: Annotated[Path | None, Option(metavar="FILE.csv", help="Write a row per state.")] = None,
    run: Annotated[
        Path | None, Option("--run", metavar="RUN", help="Look the states up in its proof.")
    ] = None,
    within: Annotated[
        str | None,
        Option(
            metavar="W", help="Ask about every state this near: one half-width, or one for each."
        ),
    ] = None,
    budget: Annotated[
        float, Option(metavar="SECONDS", help="For all the boxes; compiling is extra.")
    ] = 10.0,
    scale: Scale = 1.0,
    settings: Settings = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Evaluate and explain given states exactly.

    The verdict is pass if all of them are certified and no premise fails. With --within, each
    box must be proved too.
    """
    if bool(state) == bool(states):
        raise InputError("give either --state V1,V2,... or --states FILE.csv")
    if out:
        _check_out(out, states, overwrite)
    loaded = study_from(study, settings, scale)
    given = [options.state(text, loaded.states) for text in state or ()]
    widths = None if within is None else options.state(within, loaded.states, "--within")
    answers = safecert.query(loaded, states or given, run=run, within=widths, budget=budget)
    if out:
        answers.to_csv(out)
    finish(answers, as_json, lambda: terminal.answers(loaded, answers, out))


def _check_out(out: Path, plan: Path | None, overwrite: bool) -> None:
    """Refuse an `--out` that would replace the plan, or any file without `--overwrite`."""
    check_writable(out)
    if out.exists() and (not overwrite or (plan and plan.exists() and out.samefile(plan))):
        raise InputError(
            f"{out}: already exists. Choose another --out; --overwrite replaces any but the plan."
        )
