"""Figures of closed-loop runs. All that they know of the vehicle comes from `[display]`.

Each method that draws on one matplotlib axes returns the entries for its legend.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from safecert.core.graph import evaluate
from safecert.core.model.problem import METHODS
from safecert.presentation.figures import style
from safecert.presentation.figures.overlays import draw_constraints, draw_terminal_sets
from safecert.presentation.figures.slices import in_plane
from safecert.presentation.figures.style import (
    BLACK,
    METHOD_COLOURS,
    ORANGE,
    VERMILION,
    Look,
    plain,
    stroke,
)
from safecert.presentation.figures.views import plane_labels
from safecert.storage.flights import FlightRecord
from safecert.study import problem_of
from safecert.support.arrays import Array

HISTORIES = ("error", "constraint", "h", "omega")
_DASHES = dict(zip(METHODS, ((0, (1, 1.2)), (0, (4, 1.5)), "solid", "solid")))


class _FlightFigures:
    def __init__(self, record: FlightRecord) -> None:
        self.runs, self.problem = record.arrays, problem_of(record.study)
        self.time = self.runs["time"] * self.problem.display["time"].scale

    def _of(self, method: str, name: str) -> Array:
        return np.asarray(self.runs[name][METHODS.index(method)])


class Trajectories(_FlightFigures):
    """Each method's path, in the `[display]` plane or else in that of the first two states.

    Args:
        centres: a point inside each terminal set, on the grid's axes, or NaN.
        goal: the states that the pilot aims for, if they are to be drawn.
    """

    height = 8.0  # This is the height of the report's figure, in inches.

    def __init__(self, record: FlightRecord, centres: Array, goal: Array | None) -> None:
        super().__init__(record)
        self._plane = self.problem.display.plane or self.problem.plant.x[:2]
        self._labels = plane_labels(self.problem, self._plane)
        self._view = in_plane(self.problem, centres, self._plane)
        self._goal = goal

    def draw(self, figure: FigureBase) -> None:
        """Draw a panel for each method."""
        axes = figure.subplots(2, 2, sharex=True, sharey=True)
        handles = [h for ax, m in zip(axes.flat, METHODS) for h in self.trajectory(ax, m)]
        for ax in axes.flat:
            ax.label_outer()
        style.legend_below(figure, handles)

    def trajectory(self, ax: Axes, method: str) -> list[Artist]:
        """Draw one method's path. A plant with one state has it drawn against time."""
        states, colour = self._of(method, "x"), METHOD_COLOURS[method]
        labels = [plain(label.text) for label in self._labels]
        ax.set_title(method)
        if len(self._plane) < 2:
            ax.plot(self.time, self._to_plot(states)[0], color=colour)
            ax.set(xlabel=plain(self.problem.display["time"].text), ylabel=labels[0])
            return []
        handles = []
        if view := self._view:
            handles += draw_constraints(ax, view)
            where = f", at\n{view.caption()}" if view.others else ""
            count = len(self.problem.under(method).backups)
            if draw_terminal_sets(ax, view, count, alpha=0.25, zorder=0.8):
                handles.append(style.swatch("#C5E7DC", f"terminal sets{where}"))
            view.label_axes(ax)
            ax.set_title(method)
        flows = self._of(method, "backup_flow")
        if np.isfinite(flows).any():
            ax.plot(*(line.T for line in self._to_plot(flows)), color=style.SLATE, lw=0.5, zorder=3)
            handles.append(stroke("backup flows", color=style.SLATE, lw=0.5))
        if self._goal is not None and np.isfinite(self._goal).any():
            ax.plot(*self._to_plot(self._goal), color=ORANGE, lw=1, zorder=3.5)
            handles.append(stroke("goal", color=ORANGE, lw=1))
        ax.plot(*self._to_plot(states), color=colour, lw=1.7, zorder=4)
        start: Look = {"marker": "o", "ms": 5, "mfc": "white", "mec": BLACK, "ls": "none"}
        ax.plot(*self._to_plot(states[:1]), zorder=5, **start)
        ax.set(xlabel=labels[0], ylabel=labels[1])
        return [*handles, stroke("start", **start)]

    def _to_plot(self, states: Array) -> list[Array]:
        """Return the plot coordinates of states, in the units of `[display]`."""
        places = np.moveaxis(evaluate(self._plane, self.problem.plant.x, states), -1, 0)
        return [line * label.scale for line, label in zip(places, self._labels)]


class Histories(_FlightFigures):
    """Inputs and other signals against time, with a line for each method."""

    height = 7.4  # This is the height of the report's figure, in inches.

    def draw(self, figure: FigureBase) -> None:
        """Draw a panel for each of the first six inputs, and for each signal that the study has."""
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

    def input(self, ax: Axes, index: int) -> list[Artist]:
        """Draw one input, between its bounds."""
        bounds = self.problem.input_set
        label = self.problem.display[self.problem.plant.inputs[index]]
        handles = self._over_time(ax, label.text, self.runs["u"][..., index] * label.scale)
        limits = bounds.lower[index] * label.scale, bounds.upper[index] * label.scale
        return [*handles, _draw_bounds(ax, *limits)]

    def effort(self, ax: Axes) -> list[Artist]:
        """Draw the input as a share of a ball or polytope, whose bound no single input shows."""
        bounds, u = self.problem.input_set, self.runs["u"]
        if bounds.kind == "ball":
            share = np.linalg.norm(u, axis=-1) / bounds.radius
        else:
            slack = bounds.b - bounds.A @ bounds.centre
            share = ((u - bounds.centre) @ bounds.A.T / slack).max(axis=-1)
        return [*self._over_time(ax, "input, as a share of its bound", share), _draw_bounds(ax, 1)]

    def history(self, ax: Axes, name: str) -> list[Artist]:
        """Draw one of `HISTORIES`."""
        if name == "error":
            label = self.problem.display["error"]
            return self._over_time(ax, label.text, self.runs["error"] * label.scale)
        if name == "omega":
            handles = self._over_time(ax, "relaxation omega", self.runs["omega"])
            if len(times := self.time[self._of("aggregate", "fallback")]):
                mark: Look = {"marker": "X", "color": VERMILION, "ls": "none", "ms": 5}
                ax.plot(times, 0 * times, **mark)
                handles.append(stroke("aggregate falls back", **mark))
            return handles
        # `psi_least` is the least value within each step. Earlier releases did not store it.
        least = self.runs.get("psi_least", self.runs["psi"]).min(axis=-1, initial=np.inf)
        lines, title = (self.runs["h"], "h") if name == "h" else (least, "least constraint")
        handles = [*self._over_time(ax, title, lines), _draw_bounds(ax, 0)]
        guarded = name == "h" and self.problem.period
        if guarded and len(times := self.time[self._of("aggregate", "guard_acted")]):
            tick: Look = {"marker": "|", "color": ORANGE, "ls": "none", "ms": 6}
            ax.plot(times, 0 * times, **tick)
            handles.append(stroke("aggregate's guard acts", **tick))
        return handles

    def _over_time(self, ax: Axes, label: str, lines: Array) -> list[Artist]:
        """Draw a line for each method. Values of 1e100 or more in size are left out."""
        handles: list[Artist] = []
        for method, line in reversed(list(zip(METHODS, lines))):
            look: Look = {"color": METHOD_COLOURS[method], "ls": _DASHES[method], "lw": 1.1}
            ax.plot(self.time, np.where(np.abs(line) < 1e100, line, np.nan), **look)
            handles.insert(0, stroke(method, **look))
        ax.set(xlabel=plain(self.problem.display["time"].text), ylabel=plain(label))
        ax.margins(x=0)
        return handles


def _draw_bounds(ax: Axes, *levels: float) -> Artist:
    for level in levels:
        ax.axhline(level, color=VERMILION, lw=0.8, zorder=1)
    return stroke("bound", color=VERMILION, lw=0.8)


def overview(trajectories: Trajectories, histories: Histories) -> Figure:
    """Return one wide figure, with the paths on the left and the signals on the right."""
    figure = style.new_figure(14.5, 7.6)
    halves = figure.add_gridspec(1, 2)
    left, right = (figure.add_subfigure(halves[i]) for i in range(2))
    trajectories.draw(left)
    histories.draw(right)
    return figure
