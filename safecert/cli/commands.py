"""Each command is a thin wrapper over the public function of the same name."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NoReturn

import typer

import safecert
from safecert.cli import display, options
from safecert.cli.options import (
    FigureOut,
    Jobs,
    Json,
    Out,
    Overwrite,
    RunArgument,
    Scale,
    Seed,
    Settings,
    StudyArgument,
    StudyOut,
    study_from,
)
from safecert.errors import InputError

if TYPE_CHECKING:
    from safecert import Study

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Exit status: 0 passed, 1 the verdict is fail, 2 bad input, 3 failure, 130 interrupted.",
)


def _finish(result: Any, as_json: bool, show: Callable[[], None]) -> NoReturn:
    from safecert.results import to_json

    if as_json:
        sys.stdout.write(to_json(result.summary))
    else:
        show()
    raise typer.Exit(int(result.verdict != "pass"))


def _beside(study: "Study", ending: str) -> Path:
    """A default name for a figure or a new study, in `reports/`."""
    from safecert.study import default_folder

    folder = default_folder(study)
    return folder.with_name(folder.name + ending)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"safecert {safecert.__version__}")
        raise typer.Exit


@app.callback()
def overview(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Certify and map the safe set that several backup controllers give together."""


@app.command()
def certify(
    study: StudyArgument,
    out: Out = None,
    jobs: Jobs = None,
    scale: Scale = 1.0,
    settings: Settings = None,
    no_report: Annotated[
        bool, typer.Option("--no-report", help="Do not write report.html.")
    ] = False,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Map on this dask scheduler's workers.")
    ] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Map the safe set, check it, and give a verdict.

    Run the same command again to resume an unfinished run.
    """
    run = safecert.certify(
        study_from(study, settings, scale),
        out,
        jobs=jobs,
        report=not no_report,
        overwrite=overwrite,
        scheduler=scheduler,
        progress=True,
    )
    _finish(run, as_json, lambda: display.certificate(run))


@app.command()
def init(
    example: Annotated[str, typer.Argument(help="The shipped study to copy.")] = "starter",
    out: Annotated[Path, typer.Option(metavar="FILE", help="Where to write it.")] = Path(
        "study.toml"
    ),
    as_json: Json = False,
) -> None:
    """Write a commented study to start from."""
    path = safecert.init(example, out)
    display.written(path, as_json, f"Edit it, then run: safecert certify {path}")


@app.command()
def audit(study: StudyArgument, settings: Settings = None, as_json: Json = False) -> None:
    """Check each backup's premises, with no grid run."""
    loaded = study_from(study, settings)
    result = safecert.audit(loaded, progress=True)
    _finish(result, as_json, lambda: display.audit(loaded, result.summary))


@app.command()
def query(
    study: StudyArgument,
    state: Annotated[
        list[str] | None, typer.Option(metavar="V1,V2,...", help="One state. May be repeated.")
    ] = None,
    states: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="A plan, with a column for each state.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="Write a row per state.")
    ] = None,
    run: Annotated[
        Path | None, typer.Option("--run", metavar="RUN", help="Look the states up in its proof.")
    ] = None,
    scale: Scale = 1.0,
    settings: Settings = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Evaluate and explain given states exactly.

    The verdict is pass if all of them are certified and no premise fails.
    """
    if bool(state) == bool(states):
        raise InputError("give either --state V1,V2,... or --states FILE.csv")
    if (
        out
        and out.exists()
        and (not overwrite or (states and states.exists() and out.samefile(states)))
    ):
        raise InputError(
            f"{out}: already exists. Choose another --out; --overwrite replaces any but the plan."
        )
    loaded = study_from(study, settings, scale)
    given = [options.numbers("--state", text) for text in state or ()]
    answers = safecert.query(loaded, states or given, run=run)
    if out:
        answers.to_csv(out)
    _finish(answers, as_json, lambda: display.answers(loaded, answers, out))


@app.command()
def simulate(
    study: StudyArgument,
    out: Out = None,
    trials: Annotated[
        int, typer.Option(metavar="N", help="Also try N times to break the filter.")
    ] = 0,
    seed: Seed = 0,
    replay: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Fly only the worst case of this trials.json."),
    ] = None,
    scale: Scale = 1.0,
    settings: Settings = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Fly the study's simulation under the four methods.

    The verdict is fail if the aggregate's filter breaks a constraint.
    """
    loaded = study_from(study, settings, scale)
    flights = safecert.simulate(
        loaded, out, trials=trials, seed=seed, replay=replay, overwrite=overwrite, progress=True
    )
    _finish(
        flights, as_json, lambda: display.flights(flights.verdict, flights.summary, flights.path)
    )


@app.command()
def report(run: RunArgument, as_json: Json = False) -> None:
    """Write a run's report.html again."""
    display.written(safecert.report(run, progress=True), as_json)


@app.command()
def plot(
    run: RunArgument,
    show: Annotated[
        str,
        typer.Option(
            metavar="WHAT",
            help="methods, status, h_agg, h_backup:NAME, margin, alpha_factor or proof; or, of a "
            "simulation, trajectory:METHOD, input:NAME, error, constraint, h or omega.",
        ),
    ] = "methods",
    axes: Annotated[str | None, typer.Option(metavar="X,Y", help="The grid axes to draw.")] = None,
    at: Annotated[
        list[str] | None,
        typer.Option(metavar="AXIS=VALUE", help="Where to slice. May be repeated."),
    ] = None,
    hidden: Annotated[
        str | None, typer.Option(metavar="some|every", help="Project out the other axes.")
    ] = None,
    plane: Annotated[bool, typer.Option("--plane", help="Draw in the [display] plane.")] = False,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help=".png, .svg or .pdf; by default RUN/plot.png."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Draw one figure of a run."""
    place = {k: options.number(f"--at {k}", v) for k, v in options.assignments("--at", at).items()}
    names = [name.strip() for name in axes.split(",")] if axes else None
    out = out or run / "plot.png"
    quantifier: Any = hidden
    safecert.plot(run, show, axes=names, at=place, hidden=quantifier, plane=plane, out=out)
    display.written(out, as_json)


@app.command()
def compare(
    before: Annotated[Path, typer.Argument(metavar="RUN", help="The earlier run.")],
    after: Annotated[Path, typer.Argument(metavar="RUN", help="The later run.")],
    figure: FigureOut = None,
    as_json: Json = False,
) -> None:
    """Show the certified states gained and lost between two runs.

    The verdict is that of the later run.
    """
    later = safecert.open_run(after)
    figure = figure or _beside(later.study, "-compare.png")
    result = safecert.compare(before, later, figure, progress=True)
    _finish(result, as_json, lambda: display.comparison(result.summary, figure))


@app.command()
def sweep(
    study: StudyArgument,
    vary: Annotated[
        list[str],
        typer.Option(metavar="NAME=...", help="V1,V2,... or LOW:HIGH:COUNT. Once or twice."),
    ],
    figure: FigureOut = None,
    jobs: Jobs = None,
    settings: Settings = None,
    as_json: Json = False,
) -> None:
    """Judge the study against one or two parameters."""
    loaded = study_from(study, settings)
    values = {k: options.sweep_values(k, v) for k, v in options.assignments("--vary", vary).items()}
    figure = figure or _beside(loaded, "-sweep.png")
    result = safecert.sweep(loaded, values, figure, jobs=jobs, progress=True)
    _finish(result, as_json, lambda: display.sweep(result.summary, figure))


@app.command()
def select(
    study: StudyArgument,
    count: Annotated[int, typer.Option(metavar="K", help="How many backups to keep.")],
    out: StudyOut = None,
    figure: FigureOut = None,
    jobs: Jobs = None,
    scale: Scale = 1.0,
    settings: Settings = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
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
    _finish(result, as_json, lambda: display.selection(result.summary, out, figure))


@app.command()
def tune(
    study: StudyArgument,
    vary: Annotated[
        list[str],
        typer.Option(metavar="NAME=LOW:HIGH", help="A parameter's range. May be repeated."),
    ],
    more: Annotated[
        list[str] | None, typer.Argument(metavar="[NAME=LOW:HIGH]", help="Further ranges.")
    ] = None,
    out: StudyOut = None,
    evaluations: Annotated[int, typer.Option(metavar="N", help="Designs to try.")] = 1000,
    seed: Seed = 0,
    jobs: Jobs = None,
    scale: Scale = 1.0,
    settings: Settings = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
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
    _finish(result, as_json, lambda: display.tuning(result.summary, out))


@app.command()
def prove(
    study: StudyArgument,
    out: Out = None,
    budget: Annotated[
        float,
        typer.Option(metavar="SECONDS", help="For the search; compiling and premises are extra."),
    ] = 10.0,
    jobs: Jobs = None,
    scale: Scale = 1.0,
    settings: Settings = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Prove whole cells recoverable, in continuous time.

    The verdict is fail if a premise is false or nothing is proved.
    """
    loaded = study_from(study, settings, scale)
    proof = safecert.prove(
        loaded, out, budget=budget, jobs=jobs, overwrite=overwrite, progress=True
    )
    _finish(proof, as_json, lambda: display.proof(loaded, proof.summary, proof.path))
