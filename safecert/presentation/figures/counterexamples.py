"""Where a run's findings lie: all of them on the map, and those of a backup close up."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from safecert.core.graph import evaluate, parameter
from safecert.core.model.box import Box
from safecert.presentation.figures import style
from safecert.presentation.figures.contours import Contours
from safecert.presentation.figures.overlays import draw_constraints
from safecert.presentation.figures.reductions import gather
from safecert.presentation.figures.safe_sets import Methods
from safecert.presentation.figures.style import Look
from safecert.presentation.figures.views import View
from safecert.storage.run import Run, store_of
from safecert.support.results import Json

_MOST_CLOSE_UPS = 5


def draw_counterexamples(run: Run, view: View, checks: Sequence[Json]) -> Figure:
    """Return a figure that marks each finding. Each check must have a `number` and a `point`."""
    one_axis = len(view.shown) == 1
    close = [] if one_axis else [check for check in checks if check["backup"]][:_MOST_CLOSE_UPS]
    figure, axes = style.panels(1 + len(close), one_axis)
    overview = Methods(replace(view, hidden="some"))
    gather(store_of(run), overview.reductions)
    handles = overview.draw(axes[0])
    box = Box.of(view.problem.grid)
    for check in checks:
        point = box.wrap(np.array(check["point"], dtype=float))
        beyond = np.abs(point - box.clip(point))
        # Marking a point that lies further off would shrink the map to a speck.
        if (beyond <= 3 * box.width)[[*view.shown]].all():
            _mark(axes[0], view, check)
    for ax, check in zip(axes[1:], close):
        handles += _close_up(ax, view, check)
    style.legend_below(figure, handles)
    return figure


def _close_up(ax: Axes, view: View, check: Json) -> list[Artist]:
    """Draw the terminal set and its closed-loop field, in the slice through a counterexample."""
    problem, point = view.problem, np.array(check["point"], dtype=float)
    j = problem.backup_names.index(check["backup"])
    backup = problem.backups[j]
    lines = view.fine(point)
    inside = view.evaluate([backup.level], view.mesh(lines, point))[0] >= 0
    window = []
    for k, (i, line) in enumerate(zip(view.shown, lines)):
        span = np.append(line[inside.any(axis=1 - k)], point[i])
        pad = 0.25 * np.ptp(span) or 0.1 * np.ptp(line)
        window.append(np.linspace(span.min() - pad, span.max() + pad, 161))
    points = view.mesh(window, point)
    xy, level = view.to_plot(points), view.evaluate([backup.level], points)[0]
    shape = Contours(xy, level)
    shape.fill(ax, style.GREEN, alpha=0.25)
    shape.outline(ax, style.GREEN, 1.2)
    handles = draw_constraints(ax, view, points=points)
    if backup.controller and not problem.grid.has_chart:
        plant = problem.plant
        if (uncertainty := plant.uncertainty) and check.get("uncertainty"):
            value = map(parameter, uncertainty.flat(check["uncertainty"]))
            plant = replace(plant, dynamics=tuple(uncertainty.at(list(value))))
        field = plant.closed_loop(backup.controller)
        rates = evaluate(field, problem.plant.x, problem.grid.states(points[::4, ::4]))
        arrows = np.nan_to_num(view.to_plot(problem.grid.without_chart(rates)), posinf=0, neginf=0)
        x, y = xy[0][::4, 0], xy[1][0, ::4]
        look: Look = {"color": style.SLATE, "linewidth": 0.5}
        ax.streamplot(x, y, arrows[0].T, arrows[1].T, density=0.6, arrowsize=0.7, **look)
        handles.append(style.stroke("motion under the controller", **look))
    view.label_axes(ax)
    ax.set_title(style.plain(f"{check['number']}. {check['name']} of {check['backup']}"))
    _mark(ax, view, check)
    return handles


def _mark(ax: Axes, view: View, check: Json) -> None:
    """Draw a finding's number at its point."""
    # With one axis, the mark goes on the aggregate's bar.
    x, y = [*map(float, view.to_plot(np.array(check["point"], dtype=float))), 3.0][:2]
    colour = style.VERMILION if check["result"] == "fail" else style.ORANGE
    ax.plot(x, y, "o", ms=12, mfc=colour, mec="white", zorder=20, clip_on=False)
    look: Look = {"ha": "center", "va": "center_baseline", "size": 7.5, "weight": "bold"}
    ink = "white" if check["result"] == "fail" else style.BLACK
    ax.text(x, y, str(check["number"]), color=ink, zorder=21, **look)
