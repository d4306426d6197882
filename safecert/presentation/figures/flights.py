"""Figures of closed-loop runs. All that they know of the vehicle comes from `[display]`."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from safecert.core.graph import evaluate, lower
from safecert.core.model.problem import METHODS, TIME
from safecert.presentation.figures import style
from safecert.presentation.figures.scenery import draw_constraints, draw_terminal_sets
from safecert.presentation.figures.slices import find_centres, in_plane
from safecert.presentation.figures.style import (
    BLACK,
    METHOD_COLOURS,
    ORANGE,
    VERMILION,
    plain,
    stroke,
)
from safecert.presentation.figures.views import View, plane_labels
from safecert.steering.search import project
from safecert.storage import names
from safecert.storage.flights import FlightRecord
from safecert.study import problem_of
from safecert.support.arrays import Array
from safecert.support.locks import once

HISTORIES = ("error", "constraint", "h", "omega")
_DASHES = dict(zip(METHODS, ((0, (1, 1.2)), (0, (4, 1.5)), "solid", "solid")))


class FlightFigures:
    def __init__(self, record: FlightRecord) -> None:
        self.runs, self.problem = record.arrays, (problem := problem_of(record.study))
        self.time = self.runs["time"] * problem.display["time"].scale
        self.plane = problem.display.plane or problem.plant.x[:2]
        self.labels = plane_labels(problem, self.plane)

    @once
    def view(self) -> View | None:
        return in_plane(self.problem, find_centres(self.problem), self.plane)

    def _of(self, method: str, name: str) -> Array:
        return np.asarray(self.runs[name][METHODS.index(method)])

    def _page(self, states: Array) -> list[Array]:
        places = np.moveaxis(evaluate(self.plane, self.problem.plant.x, states), -1, 0)
        return [line * label.scale for line, label in zip(places, self.labels)]

    @once
    def _goal(self) -> Array | None:
        """Where the error would be zero: the aggregate's run, projected onto that."""
        plan = self.problem.simulation
        # In a plane that the user did not choose, the error may pin down only one coordinate.
        if plan is None or plan.error is None or self.problem.display.plane is None:
            return None
        every = max(1, len(self.time) // 1000)
        states, time = self._of("aggregate", "x")[::every], self.runs["time"][::every]
        program = lower([plan.error], [*self.problem.plant.x, TIME])

        def error(points: Array) -> Array:
            return program(np.c_[points, np.resize(time, len(points))])

        scale = np.full(states.shape[1], np.nan_to_num(np.abs(states), posinf=0).max() or 1)
        goal, distance = project(error, states, scale, 8)
        return np.where((distance < 1e-3)[:, None], goal, np.nan)

    def trajectory(self, ax: Axes, method: str) -> list[Artist]:
        states, colour = self._of(method, "x"), METHOD_COLOURS[method]
        ax.set_title(method)
        if len(self.plane) < 2:
            ax.plot(self.time, self._page(states)[0], color=colour)
            ax.set(
                xlabel=plain(self.problem.display["time"].text), ylabel=plain(self.labels[0].text)
            )
            return []
        handles = []
        if self.view:
            handles += draw_constraints(ax, self.view)
            where = f", at\n{self.view.caption()}" if self.view.others else ""
            count = len(self.problem.under(method).backups)
            if draw_terminal_sets(ax, self.view, count, alpha=0.25, zorder=0.8):
                handles.append(style.swatch("#C5E7DC", f"terminal sets{where}"))
            self.view.dress(ax)
            ax.set_title(method)
        flows = self._of(method, "backup_flow")
        if np.isfinite(flows).any():
            ax.plot(*(line.T for line in self._page(flows)), color=style.SLATE, lw=0.5, zorder=3)
            handles.append(stroke("backup flows", color=style.SLATE, lw=0.5))
        if (goal := self._goal) is not None and np.isfinite(goal).any():
            ax.plot(*self._page(goal), color=ORANGE, lw=1, zorder=3.5)
            handles.append(stroke("goal", color=ORANGE, lw=1))
        ax.plot(*self._page(states), color=colour, lw=1.7, zorder=4)
        start: dict[str, Any] = {"marker": "o", "ms": 5, "mfc": "white", "mec": BLACK, "ls": "none"}
        ax.plot(*self._page(states[:1]), zorder=5, **start)
        ax.set(xlabel=plain(self.labels[0].text), ylabel=plain(self.labels[1].text))
        return [*handles, stroke("start", **start)]

    def _over_time(self, ax: Axes, label: str, lines: Array) -> list[Artist]:
        handles: list[Artist] = []
        for method, line in reversed(list(zip(METHODS, lines))):
            look: dict[str, Any] = {
                "color": METHOD_COLOURS[method],
                "ls": _DASHES[method],
                "lw": 1.1,
            }
            ax.plot(self.time, np.where(np.abs(line) < 1e100, line, np.nan), **look)
            handles.insert(0, stroke(method, **look))
        ax.set(xlabel=plain(self.problem.display["time"].text), ylabel=plain(label))
        ax.margins(x=0)
        return handles

    def _limit(self, ax: Axes, *levels: float) -> Artist:
        for level in levels:
            ax.axhline(level, color=VERMILION, lw=0.8, zorder=1)
        return stroke("bound", color=VERMILION, lw=0.8)

    def input(self, ax: Axes, index: int) -> list[Artist]:
        bounds = self.problem.input_set
        label = self.problem.display[self.problem.plant.inputs[index]]
        handles = self._over_time(ax, label.text, self.runs["u"][..., index] * label.scale)
        limits = bounds.lower[index] * label.scale, bounds.upper[index] * label.scale
        return [*handles, self._limit(ax, *limits)]

    def effort(self, ax: Axes) -> list[Artist]:
        """For a ball or polytope, whose bound no single input shows."""
        bounds, u = self.problem.input_set, self.runs["u"]
        if bounds.kind == "ball":
            share = np.linalg.norm(u, axis=-1) / bounds.radius
        else:
            room = bounds.b - bounds.A @ bounds.centre
            share = ((u - bounds.centre) @ bounds.A.T / room).max(axis=-1)
        return [*self._over_time(ax, "input, as a share of its bound", share), self._limit(ax, 1)]

    def history(self, ax: Axes, name: str) -> list[Artist]:
        if name == "error":
            label = self.problem.display["error"]
            return self._over_time(ax, label.text, self.runs["error"] * label.scale)
        if name == "omega":
            handles = self._over_time(ax, "relaxation omega", self.runs["omega"])
            if len(times := self.time[self._of("aggregate", "fallback")]):
                mark: dict[str, Any] = {"marker": "X", "color": VERMILION, "ls": "none", "ms": 5}
                ax.plot(times, 0 * times, **mark)
                handles.append(stroke("aggregate falls back", **mark))
            return handles
        least = self.runs.get("psi_least", self.runs["psi"]).min(axis=-1, initial=np.inf)
        lines, title = (self.runs["h"], "h") if name == "h" else (least, "least constraint")
        handles = [*self._over_time(ax, title, lines), self._limit(ax, 0)]
        guarded = name == "h" and self.problem.period
        if guarded and len(times := self.time[self._of("aggregate", "guard_acted")]):
            tick: dict[str, Any] = {"marker": "|", "color": ORANGE, "ls": "none", "ms": 6}
            ax.plot(times, 0 * times, **tick)
            handles.append(stroke("aggregate's guard acts", **tick))
        return handles

    def draw_trajectories(self, figure: FigureBase) -> None:
        axes = figure.subplots(2, 2, sharex=True, sharey=True)
        handles = [h for ax, m in zip(axes.flat, METHODS) for h in self.trajectory(ax, m)]
        for ax in axes.flat:
            ax.label_outer()
        style.legend_below(figure, handles)

    def draw_histories(self, figure: FigureBase) -> None:
        problem = self.problem
        inputs = range(min(6, len(problem.plant.inputs)))
        panels: list[Callable[[Axes], list[Artist]]] = [
            partial(self.input, index=i) for i in inputs
        ]
        panels += [self.effort] * (problem.input_set.kind != "box")
        skipped = {
            "error": np.isnan(self.runs["error"]).all(),
            "constraint": not problem.constraints,
        }
        panels += [partial(self.history, name=n) for n in HISTORIES if not skipped.get(n)]
        axes = figure.subplots(-(-len(panels) // 2), 2, squeeze=False).ravel()
        handles = [handle for ax, panel in zip(axes, panels) for handle in panel(ax)]
        for ax in axes[len(panels) :]:
            ax.remove()
        style.legend_below(figure, handles, 3)


def save_overview(record: FlightRecord, folder: Path) -> None:
    with style.styled(), np.errstate(all="ignore"):
        figure, figures = style.new_figure(14.5, 7.6), FlightFigures(record)
        halves = figure.add_gridspec(1, 2)
        left, right = (figure.add_subfigure(halves[i]) for i in range(2))
        figures.draw_trajectories(left)
        figures.draw_histories(right)
        style.save(figure, folder / names.SIMULATION_FIGURE)
