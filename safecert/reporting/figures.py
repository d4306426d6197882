"""The report's figures, from one pass over the map."""

import base64
import io
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from safecert.arrays import Array
from safecert.graph import evaluate
from safecert.maps.run import Run, store_of
from safecert.reporting import pictures, style, views
from safecert.reporting.explorer import Explorer
from safecert.reporting.flights import FlightFigures
from safecert.reporting.plot import candidate_slices, centres_of
from safecert.reporting.reductions import gather
from safecert.reporting.scenery import draw_constraints, fill, outline
from safecert.study import problem_of

MOST_COUNTEREXAMPLES = 6


def as_image(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=150, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def _sheet(parts: Sequence[pictures.Picture]) -> str:
    figure, axes = style.panels(len(parts), len(parts[0].view.shown) == 1)
    style.legend_below(
        figure, [handle for ax, part in zip(axes, parts) for handle in part.draw(ax)]
    )
    return as_image(figure)


class ReportFigures:
    def __init__(self, run: Run) -> None:
        self.run, self.problem = run, problem_of(run.study)
        slices, self.explorer = candidate_slices(run), Explorer(self.problem)
        gather(store_of(run), [*self.explorer.needs, *(part.needs[0] for part in slices)])
        self.in_plane = views.in_plane(self.problem, centres_of(run), self.problem.display.plane)
        others = [s for s in slices if not self.in_plane or s.view.shown != self.in_plane.shown]
        self.slices = sorted(others or slices, key=pictures.Methods.interest, reverse=True)
        self.view = self.slices[0].view

    def of_map(self, cells: tuple[Array, Array] | None) -> dict[str, str]:
        shown = [part.view for part in self.slices[: 3 if self.in_plane else 4]]
        sheets: dict[str, list[pictures.Picture]] = {"methods": list(self.slices[: len(shown)])}
        if self.in_plane:
            shown.insert(1, self.in_plane)
            sheets["methods"].insert(1, pictures.Methods(self.in_plane))
        # A plane that a hidden axis moves has no projection.
        steady = [view for view in shown if not view.hides(view.plane or ())]
        sheets["status"] = [pictures.Statuses(replace(view, hidden="some")) for view in steady[:2]]
        worst = replace(self.view, hidden="every")
        sheets["margin"] = [pictures.Values(worst, "margin")]
        if self.run.summary["counts"]["incompatible"]:
            sheets["margin"].append(pictures.Values(replace(worst, hidden="some"), "alpha_factor"))
        if cells:
            sheets["proof"] = [pictures.Proof(view, *cells) for view in shown[:2]]
        fresh = [part for parts in sheets.values() for part in parts if part not in self.slices]
        gather(store_of(self.run), [need for part in fresh for need in part.needs])
        return {name: _sheet(parts) for name, parts in sheets.items()}

    def counterexamples(self, checks: Sequence[dict[str, Any]]) -> str | None:
        """Checks that carry a `number` and a `point`: premises close up, the rest on the map."""
        if not checks:
            return None
        close = [c for c in checks if c["backup"] and len(self.view.shown) == 2][
            : MOST_COUNTEREXAMPLES - 1
        ]
        figure, axes = style.panels(1 + len(close), len(self.view.shown) == 1)
        overview = pictures.Methods(replace(self.view, hidden="some"))
        gather(store_of(self.run), overview.needs)
        handles = overview.draw(axes[0])
        for check in checks:
            _mark(axes[0], self.view, check)
        for ax, check in zip(axes[1:], close):
            handles += self._close_up(ax, check)
        style.legend_below(figure, handles)
        return as_image(figure)

    def _close_up(self, ax: Axes, check: dict[str, Any]) -> list[Artist]:
        """The terminal set in the slice through the counterexample, with its closed-loop field."""
        problem, point = self.problem, np.array(check["point"], dtype=float)
        j = problem.backup_names.index(check["backup"])
        backup, view = problem.backups[j], self.view
        lines = view.fine(point)
        inside = view.evaluate([backup.level], view.mesh(lines, point))[0] >= 0
        window = []
        for k, (i, line) in enumerate(zip(view.shown, lines)):
            span = np.append(line[inside.any(axis=1 - k)], point[i])
            pad = 0.25 * np.ptp(span) or 0.1 * np.ptp(line)
            window.append(np.linspace(span.min() - pad, span.max() + pad, 161))
        points = view.mesh(window, point)
        page, level = view.place(points), view.evaluate([backup.level], points)[0]
        fill(ax, page, level, style.GREEN, alpha=0.25)
        outline(ax, page, level, colors=style.GREEN, linewidths=1.2)
        handles = draw_constraints(ax, view, points=points)
        if backup.controller and not problem.grid.has_chart:
            field = problem.plant.closed_loop(backup.controller)
            rates = evaluate(field, problem.plant.x, problem.grid.states(points[::4, ::4]))
            arrows = np.nan_to_num(
                view.place(problem.grid.without_chart(rates)), posinf=0, neginf=0
            )
            x, y = page[0][::4, 0], page[1][0, ::4]
            look: dict[str, Any] = {"color": "#7C828B", "linewidth": 0.5}
            ax.streamplot(x, y, arrows[0].T, arrows[1].T, density=0.6, arrowsize=0.7, **look)
            handles.append(style.stroke("motion under the controller", **look))
        view.dress(ax)
        ax.set_title(style.plain(f"{check['number']}. {check['name']} of {check['backup']}"))
        _mark(ax, view, check)
        return handles


def _mark(ax: Axes, view: views.View, check: dict[str, Any]) -> None:
    # With one axis, it goes on the aggregate's bar.
    x, y = [*map(float, view.place(np.array(check["point"], dtype=float))), 3.0][:2]
    colour = style.VERMILION if check["result"] == "fail" else style.ORANGE
    ax.plot(x, y, "o", ms=12, mfc=colour, mec="white", zorder=20, clip_on=False)
    look: dict[str, Any] = {"ha": "center", "va": "center_baseline", "size": 7.5, "weight": "bold"}
    ink = "white" if check["result"] == "fail" else style.BLACK
    ax.text(x, y, str(check["number"]), color=ink, zorder=21, **look)


def flight_images(figures: FlightFigures) -> dict[str, str]:
    paths, histories = style.new_figure(style.WIDTH, 8), style.new_figure(style.WIDTH, 7.4)
    figures.draw_trajectories(paths)
    figures.draw_histories(histories)
    return {"trajectories": as_image(paths), "histories": as_image(histories)}
