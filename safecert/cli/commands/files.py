"""The commands that write one file."""

from pathlib import Path
from typing import Annotated, Any

import safecert
from safecert.cli import options
from safecert.cli.options import AsJson, RunArgument
from safecert.cli.results import written
from safecert.cli.signatures import Argument, Option


def init(
    example: Annotated[
        str, Argument(metavar="[EXAMPLE]", help="The study to copy; by default, starter.")
    ] = "starter",
    out: Annotated[Path, Option(metavar="FILE", help="Where to write it.")] = Path("study.toml"),
    as_json: AsJson = False,
) -> None:
    """Write a commented study to start from."""
    path = safecert.init(example, out)
    written(path, as_json, f"Edit it, then run: safecert certify {path}")


def report(run: RunArgument, as_json: AsJson = False) -> None:
    """Write a run's report.html again."""
    written(safecert.report(run, progress=True), as_json)


def export(
    run: RunArgument,
    out: Annotated[Path, Option(metavar="FILE", help="Where to write it.")] = Path("map.nc"),
    as_json: AsJson = False,
) -> None:
    """Write a run's maps as netCDF, for MATLAB and other tools."""
    written(safecert.export(run, out), as_json)


def plot(
    run: RunArgument,
    show: Annotated[
        str,
        Option(
            metavar="WHAT",
            help="methods, status, h_agg, h_backup:NAME, margin, alpha_factor or proof; of an "
            "uncertain plant, robust or h_nominal; or, of a simulation, trajectory:METHOD, "
            "input:NAME, error, constraint, h or omega.",
        ),
    ] = "methods",
    axes: Annotated[str | None, Option(metavar="X,Y", help="The grid axes to draw.")] = None,
    at: Annotated[
        list[str] | None,
        Option(metavar="AXIS=VALUE", help="Where to slice. May be repeated."),
    ] = None,
    hidden: Annotated[
        str | None, Option(metavar="some|every", help="Project out the other axes.")
    ] = None,
    plane: Annotated[bool, Option("--plane", help="Draw in the [display] plane.")] = False,
    out: Annotated[
        Path | None,
        Option(metavar="FILE", help=".png, .svg or .pdf; by default RUN/plot.png."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Draw one figure of a run."""
    place = {k: options.number(f"--at {k}", v) for k, v in options.assignments("--at", at).items()}
    names = [name.strip() for name in axes.split(",")] if axes else None
    out = out or run / "plot.png"
    quantifier: Any = hidden
    safecert.plot(run, show, axes=names, at=place, hidden=quantifier, plane=plane, out=out)
    written(out, as_json)
