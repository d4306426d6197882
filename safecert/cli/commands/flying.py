"""The commands that fly the filter, and that write it as C."""

from functools import partial
from pathlib import Path
from typing import Annotated

import safecert
from safecert.cli.options import (
    AsJson,
    Out,
    Overwrite,
    Scale,
    Seed,
    Settings,
    StudyArgument,
    study_from,
)
from safecert.cli.results import finish
from safecert.cli.signatures import Option
from safecert.presentation import terminal


def simulate(
    study: StudyArgument,
    out: Out = None,
    trials: Annotated[int, Option(metavar="N", help="Also try N times to break the filter.")] = 0,
    seed: Seed = 0,
    replay: Annotated[
        Path | None,
        Option(metavar="FILE", help="Fly only the worst case of this trials.json."),
    ] = None,
    scale: Scale = 1.0,
    settings: Settings = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Fly the study's simulation under the four methods.

    The verdict is fail if the aggregate's filter breaks a constraint.
    """
    loaded = study_from(study, settings, scale)
    result = safecert.simulate(
        loaded, out, trials=trials, seed=seed, replay=replay, overwrite=overwrite, progress=True
    )
    show = partial(terminal.flights, loaded, result.summary, result.verdict, result.path)
    finish(result, as_json, show)


def codegen(
    study: StudyArgument,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="The folder to write; by default generated/NAME.")
    ] = None,
    prefix: Annotated[
        str | None,
        Option(metavar="NAME", help="Begins the names in C; by default, from the study's name."),
    ] = None,
    max_operations: Annotated[
        int | None,
        Option(
            "--max-operations", metavar="N", help="Limit the work of a call, to fit a deadline."
        ),
    ] = None,
    settings: Settings = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Write the study's filter as C99, with test vectors, a self-test and an example.

    The study needs a period, and none of its premises may fail.
    """
    result = safecert.codegen(
        study_from(study, settings),
        out,
        prefix=prefix,
        max_operations=max_operations,
        overwrite=overwrite,
        progress=True,
    )
    finish(result, as_json, partial(terminal.generated, result.summary, result.path))
