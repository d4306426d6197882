"""What is drawn from the study's formulas, finely, and not from the grid's nodes."""

from functools import lru_cache
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from safecert.presentation.figures.contours import Contours
from safecert.presentation.figures.style import (
    BLACK,
    GREY,
    METHOD_COLOURS,
    PALE,
    plain,
    stroke,
    swatch,
)
from safecert.presentation.figures.views import MOST_SETS_DRAWN, View
from safecert.support.arrays import Array

_DASHES = ("solid", "dashdot", "dotted")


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
        Contours(page, np.ones(page[0].shape)).fill(ax, PALE, zorder=0.4)
    if shade and drawn and not (least := levels[drawn].min(axis=0)).min() >= 0:
        Contours(page, -np.fmax(least, -np.inf) - 1e-299).fill(ax, GREY, zorder=0.5)
        handles.append(swatch(GREY, "breaks a constraint"))
    named = len(constraints) <= len(_DASHES)
    for i in drawn:
        dashes = _DASHES[i * named]
        if Contours(page, levels[i]).outline(ax, BLACK, 0.8, linestyle=dashes) and named:
            handles.append(stroke(plain(constraints[i].name, 28), color=BLACK, lw=0.8, ls=dashes))
    return handles


@lru_cache(maxsize=MOST_SETS_DRAWN)  # the panels of a sheet often share a view
def _terminal_set(view: View, backup: int) -> Contours:
    centre = view.centres[backup]
    points = view.mesh(view.fine(centre), centre if view.hidden else None)
    return Contours(view.place(points), view.terminal_level(backup, points))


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
            shape = _terminal_set(view, j)
            if not style:  # a halo, and then a line that shows a set too small to fill
                shape.outline(ax, "white", 2.6, zorder=2.5)
                shape.outline(ax, colour, 1.2, zorder=3 + (not j))
            shape.fill(ax, colour, **({"zorder": 3 + (not j)} | style))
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
