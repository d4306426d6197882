"""The commands for choosing backups."""

from pathlib import Path
from typing import Annotated

import safecert
from safecert.cli import options
from safecert.cli.options import (
    AsJson,
    FigureOut,
    Jobs,
    Overwrite,
    Scale,
    Seed,
    Settings,
    StudyArgument,
    StudyOut,
    study_from,
)
from safecert.cli.results import finish
from safecert.cli.signatures import Argument, Option
from safecert.presentation import terminal
lazy from safecert import Study
lazy from safecert.study import default_folder


def _beside(study: Study, ending: str) -> Path:
    """Return the default path of a figure or a new study, beside the study's run folder."""
    folder = default_folder(study)
    return folder.with_name(folder.name + ending)


def compare(
    before: Annotated[Path, Argument(metavar="RUN", help="The earlier run.")],
    after: Annotated[Path, Argument(metavar="RUN", help="The later run.")],
    figure: FigureOut = None,
    as_json: AsJson = False,
) -> None:
    """Show the certified states gained and lost between two runs.

    The verdict is that of the later run.
    """
    later = safecert.open_run(after)
    figure = figure or _beside(later.study, "-compare.png")
    result = safecert.compare(before, later, figure, progress=True)
    finish(result, as_json, lambda: terminal.comparison(result.summary, figure))


def sweep(
    study: StudyArgument,
    vary: Annotated[
        list[str],
        Option(metavar="NAME=...", help="V1,V2,... or LOW:HIGH:COUNT. Once or twice."),
    ],
    figure: FigureOut = None,
    jobs: Jobs = None,
    settings: Settings = None,
    as_json: AsJson = False,
) -> None:
    """Judge the study against one or two parameters."""
    loaded = study_from(study, settings)
    values = {k: options.sweep_values(k, v) for k, v in options.assignments("--vary", vary).items()}
    figure = figure or _beside(loaded, "-sweep.png")
    result = safecert.sweep(loaded, values, figure, jobs=jobs, progress=True)
    finish(result, as_json, lambda: terminal.sweep(result.summary, figure))


def select(
    study: StudyArgument,
    count: Annotated[int, Option(metavar="K", help="How many backups to keep.")],
    out: StudyOut = None,
    figure: FigureOut = None,
    jobs: Jobs = None,
    scale: Scale = 1.0,
    settings: Settings = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Keep the K backups that cover most.

    The new study goes to NAME-selected.toml by default.
    """
    loaded = study_from(study, settings, scale)
    out = out or Path(_beside(loaded, "-selected.toml").name)
    figure = figure or _beside(loaded, "-select.png")
    result = safecert.select(
        loaded, count, out, figure, jobs=jobs, overwrite=overwrite, progress=True
    )
    finish(result, as_json, lambda: terminal.selection(result.summary, out, figure))


def tune(
    study: StudyArgument,
    vary: Annotated[
        list[str],
        Option(metavar="NAME=LOW:HIGH", help="A parameter's range. May be repeated."),
    ],
    more: Annotated[
        list[str] | None, Argument(metavar="[NAME=LOW:HIGH]", help="Further ranges.")
    ] = None,
    out: StudyOut = None,
    evaluations: Annotated[int, Option(metavar="N", help="Designs to try.")] = 1000,
    seed: Seed = 0,
    jobs: Jobs = None,
    scale: Scale = 1.0,
    settings: Settings = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Maximise the certified volume over some parameters.

    The new study goes to NAME-tuned.toml by default.
    """
    loaded = study_from(study, settings, scale)
    given = options.assignments("--vary", [*vary, *(more or ())])
    ranges = {name: options.tune_range(name, text) for name, text in given.items()}
    out = out or Path(_beside(loaded, "-tuned.toml").name)
    result = safecert.tune(
        loaded,
        ranges,
        out,
        evaluations=evaluations,
        seed=seed,
        jobs=jobs,
        overwrite=overwrite,
        progress=True,
    )
    finish(result, as_json, lambda: terminal.tuning(result.summary, out))
