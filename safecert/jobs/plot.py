"""The `plot` job, which draws one figure of a run."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Literal

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
lazy from matplotlib import pyplot  # Only pyplot's figures show in a notebook or a window.

from safecert.core.model.problem import METHODS
from safecert.errors import InputError, suggestion
from safecert.presentation.figures import style, views
from safecert.presentation.figures.flights import HISTORIES, Histories
from safecert.presentation.figures.node_values import Statuses, Values
from safecert.presentation.figures.pictures import Picture
from safecert.presentation.figures.reductions import gather
from safecert.presentation.figures.safe_sets import Methods, Proof, Robust
from safecert.presentation.figures.slices import requested_view
from safecert.storage import names
from safecert.storage.flights import stored_flights
from safecert.storage.groups import load_whole
from safecert.storage.run import Run, RunLike, open_run, store_of
from safecert.support import arguments
lazy from safecert.jobs.drawing import trajectories_of

_MAPS = ("methods", "status", "h_agg", "margin", "alpha_factor", "proof", "robust", "h_nominal")
_FLIGHTS = ("trajectory", *HISTORIES)


def plot(
    run: RunLike,
    show: str = "methods",
    *,
    axes: Sequence[str] | None = None,
    at: Mapping[str, float] | None = None,
    hidden: Literal["some", "every"] | None = None,
    plane: bool = False,
    ax: Axes | None = None,
    out: str | os.PathLike[str] | None = None,
) -> Axes:
    """Draw one figure of a run, and return its matplotlib axes.

    Args:
        run: a `Run` or its folder.
        show: from the map, `methods`, `status`, `h_agg`, `margin`, `alpha_factor`, `proof` or
            `h_backup:NAME`, and under uncertainty `robust` or `h_nominal`; from the simulation,
            `trajectory`, `trajectory:METHOD`, `input:NAME`, `error`, `constraint`, `h` or `omega`.
        axes: the one or two grid axes to draw. By default, those that show the most.
        at: values for the other axes, in the study's own units. By default the slice passes
            through the terminal sets. With no `axes` either, it moves if it must, to show a
            constraint.
        hidden: project instead of slicing, and show what holds for `"some"` or for `"every"`
            value of the other axes.
        plane: draw in the study's `[display]` plane.
        ax: the axes to draw on; a new figure by default.
        out: a `.png`, `.svg` or `.pdf` file to save the figure to.
    """
    out = style.figure_path(out)
    kind, _, which = arguments.text("show", show).partition(":")
    known = (*_MAPS, "h_backup", *_FLIGHTS, "input")
    if kind not in known:
        hint = suggestion(kind, known) or f" Choose from {', '.join(known)}."
        raise InputError(f"cannot show {show!r}.{hint}")
    with style.styled(from_defaults=ax is None), np.errstate(all="ignore"):
        if kind in (*_FLIGHTS, "input"):
            draw = _flight_drawing(arguments.path("a run", run), kind, which)
        else:
            run, fixed = open_run(run), arguments.by_name("at", at or {})
            picture = _picture(run, requested_view(run, axes, fixed, hidden, plane), kind, which)
            gather(store_of(run), picture.reductions)
            draw = picture.draw
        if ax is None:
            ax = _new_axes(headless=out is not None)
        style.legend_beside(ax, draw(ax))
        if out is not None and (figure := ax.get_figure(root=True)):
            style.save(figure, out)
    return ax


def _new_axes(headless: bool) -> Axes:
    if headless:
        return style.new_figure(7, 4.4).subplots()
    return pyplot.figure(
        figsize=(7, 4.4), layout="constrained", FigureClass=style.StyledFigure
    ).subplots()


def _member(name: str, known: Sequence[str], what: str) -> int:
    """Return the index of `name` among `known`, or raise `InputError` with a suggestion."""
    if name not in known:
        hint = suggestion(name, known) or f" Write one of {', '.join(known[:20])} after the colon."
        raise InputError(f"there is no {what} {name!r}.{hint}")
    return known.index(name)


def _flight_drawing(folder: Path, kind: str, which: str) -> Callable[[Axes], list[Artist]]:
    """Return a function that draws `kind:which` of the folder's simulation."""
    if not (folder / names.SIMULATION).exists():
        raise InputError(f"{folder}: holds no simulation. Run `safecert simulate` with this --out.")
    record = stored_flights(folder)
    if kind == "trajectory":
        method = METHODS[_member(which or "aggregate", METHODS, "method")]
        return lambda ax: trajectories_of(record).trajectory(ax, method)
    figures = Histories(record)
    if kind == "input":
        inputs = figures.problem.plant.inputs
        index = _member(which or inputs[0], inputs, "input")
        return lambda ax: figures.input(ax, index)
    if kind == "error" and np.isnan(figures.runs["error"]).all():
        raise InputError("the study's [simulation] has no error to show")
    return lambda ax: figures.history(ax, kind)


def _picture(run: Run, view: views.View, kind: str, which: str) -> Picture:
    """Return the picture of `kind:which` of the map. Its reductions are not yet gathered."""
    if kind == "methods":
        return Methods(view)
    if kind in ("robust", "h_nominal") and not view.problem.plant.uncertainty:
        raise InputError(f"cannot show {kind!r}: the study has no [uncertainty]")
    if kind in ("margin", "alpha_factor") and not view.problem.plant.inputs:
        raise InputError(f"cannot show {kind!r}: the plant has no inputs")
    if kind == "robust":
        return Robust(view)
    if kind == "status":
        return Statuses(view)
    if kind == "h_backup":
        backups = run.study.backups
        return Values(view, kind, _member(which or backups[0], backups, "backup"))
    if kind != "proof":
        return Values(view, kind)
    if view.hidden or not (run.path / names.PROOF).exists():
        raise InputError(
            f"showing a proof needs a slice, and `safecert prove --out {run.path}` first"
        )
    cells = load_whole(run.path / names.PROOF)
    return Proof(view, cells["lower"].values, cells["upper"].values)
