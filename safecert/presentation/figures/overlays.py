"""Constraints and terminal sets, drawn from their formulas and more finely than the grid."""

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
    Look,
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
    """Draw the constraints' boundaries, and return the entries for a legend.

    A projection shows only those that do not depend on a hidden axis. `shade` also fills where one
    is broken, and `points` replaces the view's fine mesh.
    """
    constraints = view.problem.constraints
    points = view.mesh(view.fine()) if points is None else points
    xy, levels = view.to_plot(points), view.evaluate(view.problem.psi, points)
    drawn = list(range(len(constraints)))
    if view.hidden:
        drawn = [i for i in drawn if not view.hides([constraints[i].value])]
    handles = []
    if shade:  # In a plane, this shows what the grid covers.
        Contours(xy, np.ones(xy[0].shape)).fill(ax, PALE, zorder=0.4)
    if shade and drawn and not (least := levels[drawn].min(axis=0)).min() >= 0:
        Contours(xy, -np.fmax(least, -np.inf) - 1e-299).fill(ax, GREY, zorder=0.5)
        handles.append(swatch(GREY, "breaks a constraint"))
    named = len(constraints) <= len(_DASHES)
    for i in drawn:
        dashes = _DASHES[i * named]
        if Contours(xy, levels[i]).outline(ax, BLACK, 0.8, linestyle=dashes) and named:
            handles.append(stroke(plain(constraints[i].name, 28), color=BLACK, lw=0.8, ls=dashes))
    return handles


@lru_cache(maxsize=MOST_SETS_DRAWN)  # The panels of a figure often share a view.
def _terminal_set(view: View, backup: int) -> Contours:
    centre = view.centres[backup]
    points = view.mesh(view.fine(centre), centre if view.hidden else None)
    return Contours(view.to_plot(points), view.terminal_level(backup, points))


def draw_terminal_sets(
    ax: Axes, view: View, count: int | None = None, **style: Any
) -> list[Artist]:
    """Draw the first `count` terminal sets, and return the entries for a legend.

    A set that the slice misses gets a ring at its centre. With a `style`, the sets are a
    background: they have one colour, and no outline or ring.
    """
    handles = []
    count = min(len(view.centres), count or MOST_SETS_DRAWN)
    for j in reversed(range(count)):
        method = "union_of_sets" if j else "single_set"
        colour, centre = METHOD_COLOURS["union_of_sets" if style else method], view.centres[j]
        if np.isnan(centre).any() or view.hidden == "every":
            continue
        if view.hidden or j in view.sets_cut:
            shape = _terminal_set(view, j)
            if not style:  # An outline with a white halo shows a set that is too small to fill.
                shape.outline(ax, "white", 2.6, zorder=2.5)
                shape.outline(ax, colour, 1.2, zorder=3 + (not j))
            shape.fill(ax, colour, **({"zorder": 3 + (not j)} | style))
            handles.append(swatch(colour, method))
        elif not style:
            ring: Look = {"marker": "o", "ms": 4, "mfc": "white", "mec": BLACK, "ls": "none"}
            ax.plot(*view.to_plot(centre[None]), zorder=5, clip_on=False, **ring)
            handles.append(stroke("terminal set off this slice", **ring))
    return list({handle.get_label(): handle for handle in handles}.values())
