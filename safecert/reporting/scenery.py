"""What is drawn from the study's formulas, finely, and not from the grid's nodes."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from safecert.reporting.style import BLACK, GREY, METHOD_COLOURS, PALE, plain, stroke, swatch
from safecert.reporting.views import MOST_SETS_DRAWN, View
from safecert.support.arrays import Array

_DASHES = ("solid", "dashdot", "dotted")


def _bounded(level: Array) -> Array:
    """Finite, with the same signs, for contouring."""
    finite = np.abs(level[np.isfinite(level)])
    size = float(np.percentile(finite, 90)) * 10 if finite.any() else 1.0
    size = min(size or 1.0, 1e30)
    return np.clip(np.nan_to_num(level.astype(float), nan=-size), -size, size)


def fill(ax: Axes, page: list[Array], level: Array, colour: str, **style: Any) -> None:
    """Paint where `level >= 0`."""
    if (level >= 0).any():
        level = _bounded(level)
        ax.contourf(*page, level, [-1e-300, max(level.max(), 0) * 2 + 1], colors=[colour], **style)


def outline(ax: Axes, page: list[Array], level: Array, **style: Any) -> bool:
    crossed = bool((level >= 0).any() and not (level >= 0).all())
    if crossed:
        ax.contour(*page, _bounded(level), [-1e-300], **style)
    return crossed


def draw_constraints(
    ax: Axes, view: View, shade: bool = True, points: Array | None = None
) -> list[Artist]:
    """In a projection, only those that the hidden axes do not change."""
    constraints = view.problem.constraints
    points = view.mesh(view.fine()) if points is None else points
    page, levels = view.place(points), view.evaluate(view.problem.psi, points)
    drawn = list(range(len(constraints)))
    if view.hidden:
        drawn = [i for i in drawn if not view.hides([constraints[i].value])]
    handles = []
    if shade:  # in the plane, this shows what the grid covers
        fill(ax, page, np.ones(page[0].shape), PALE, zorder=0.4)
    if shade and drawn and not (least := levels[drawn].min(axis=0)).min() >= 0:
        fill(ax, page, -np.fmax(least, -np.inf) - 1e-299, GREY, zorder=0.5)
        handles.append(swatch(GREY, "breaks a constraint"))
    named = len(constraints) <= len(_DASHES)
    for i in drawn:
        dashes = _DASHES[i * named]
        if (
            outline(ax, page, levels[i], colors=BLACK, linewidths=0.8, linestyles=[dashes])
            and named
        ):
            handles.append(stroke(plain(constraints[i].name, 28), color=BLACK, lw=0.8, ls=dashes))
    return handles


def draw_terminal_sets(
    ax: Axes, view: View, count: int | None = None, **style: Any
) -> list[Artist]:
    """The first `count` sets. One that the slice misses gets a ring where its centre is."""
    handles = []
    count = min(len(view.centres), count or MOST_SETS_DRAWN)
    for j in reversed(range(count)):
        method = "union_of_sets" if j else "single_set"
        colour, centre = METHOD_COLOURS["union_of_sets" if style else method], view.centres[j]
        if np.isnan(centre).any() or view.hidden == "every":
            continue
        if view.hidden or j in view.sets_cut:
            points = view.mesh(view.fine(centre), centre if view.hidden else None)
            page, level = view.place(points), view.terminal_level(j, points)
            if not style:  # a halo, and then a line that shows a set too small to fill
                outline(ax, page, level, colors="white", linewidths=2.6, zorder=2.5)
                outline(ax, page, level, colors=colour, linewidths=1.2, zorder=3 + (not j))
            fill(ax, page, level, colour, **({"zorder": 3 + (not j)} | style))
            handles.append(swatch(colour, method))
        elif not style:
            ring: dict[str, Any] = {
                "marker": "o",
                "ms": 4,
                "mfc": "white",
                "mec": BLACK,
                "ls": "none",
            }
            ax.plot(*view.place(centre[None]), zorder=5, clip_on=False, **ring)
            handles.append(stroke("terminal set off this slice", **ring))
    return list({handle.get_label(): handle for handle in handles}.values())
