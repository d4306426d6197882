"""Which part of the grid a picture shows, and where its nodes go in the plot."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from matplotlib.axes import Axes

from safecert.core.graph import Node, evaluate, minimum
from safecert.core.model.problem import Label, Problem
from safecert.presentation.figures.reductions import Reader, Reduction
from safecert.presentation.figures.style import equation, plain
from safecert.support.arrays import Array
from safecert.support.locks import once

_MOST_CELLS = 700  # A picture has at most this many cells along each side.
_FINE = 241  # Formulas are sampled at this many points along each side.
_LONGEST_LINE = 46  # A line of a panel's title has about this many characters.
MOST_SETS_DRAWN = 40


@dataclass(frozen=True, eq=False)
class View:
    """A slice or a projection of the grid. Its points have a coordinate for every axis.

    Attributes:
        centres: a point inside each terminal set, or NaN.
        shown: the one or two axes that are drawn.
        at: the index of a node on each axis. A slice passes through that node.
        hidden: None for a slice. A projection shows what holds for "some" or for "every" value of
            the other axes.
        plane: two functions of the state to use as plot coordinates, in place of the shown axes.
        topic: a line for the title, which says why the view was chosen.
    """

    problem: Problem
    centres: Array
    shown: tuple[int, ...]
    at: tuple[int, ...]
    hidden: Literal["some", "every"] | None = None
    plane: tuple[Node, ...] | None = None
    topic: str = ""

    def through(self, point: Array) -> View:
        """Return the slice through the node that is nearest to a point."""
        at = []
        for axis, value in zip(self.problem.grid.axes, point):
            index = round((value - axis.low) / (axis.spacing or np.inf))
            at.append(index % axis.points if axis.periodic else min(max(index, 0), axis.points - 1))
        return replace(self, at=tuple(at))

    @property
    def others(self) -> list[int]:
        """The axes that are neither shown nor fixed by the study."""
        axes = self.problem.grid.axes
        return [i for i, axis in enumerate(axes) if i not in self.shown and not axis.fixed]

    @once
    def origin(self) -> Array:
        """The coordinates of the node `at`."""
        return np.array([axis.values[i] for axis, i in zip(self.problem.grid.axes, self.at)])

    @property
    def strides(self) -> list[int]:
        """How many nodes one cell of the picture stands for, along each axis."""
        most = _MOST_CELLS if len(self.shown) == 2 else _MOST_CELLS * 10
        shape = self.problem.grid.shape
        return [-(-n // most) if i in self.shown else 1 for i, n in enumerate(shape)]

    def reduction(
        self, field: Callable[[Reader], Array], thin: np.ufunc, across: np.ufunc | None = None
    ) -> Reduction:
        """Return the reduction of a field to this view."""
        shape = self.problem.grid.shape
        if self.hidden:
            return Reduction(shape, field, thin, self.strides, hidden=self.others, across=across)
        return Reduction(shape, field, thin, self.strides, {i: self.at[i] for i in self.others})

    def arranged(self, values: Array) -> Array:
        """Return a reduction's values along the shown axes, with periodic ones closed."""
        axes = self.problem.grid.axes
        lead = values.ndim - len(axes)
        values = np.moveaxis(
            values, [lead + i for i in self.shown], range(lead, lead + len(self.shown))
        )
        values = values.reshape(values.shape[: lead + len(self.shown)])
        for position, i in enumerate(self.shown, lead):
            if axes[i].periodic:
                values = np.concatenate([values, values.take([0], axis=position)], axis=position)
        return values

    def nodes(self) -> list[Array]:
        """Return the coordinates of `arranged` values. A thinned group stands at its middle."""
        lines = []
        for i in self.shown:
            axis = self.problem.grid.axes[i]
            first = np.arange(0, axis.points, self.strides[i])
            last = np.minimum(first + self.strides[i], axis.points) - 1
            line = (axis.values[first] + axis.values[last]) / 2
            lines.append(np.append(line, line[0] + axis.high - axis.low) if axis.periodic else line)
        return lines

    def edges(self) -> list[Array]:
        """Return the coordinates of the cells' edges along each shown axis."""
        lines = []
        for i, line in zip(self.shown, self.nodes()):
            axis = self.problem.grid.axes[i]
            pad = 0.5 * axis.fixed
            lines.append(np.r_[axis.low - pad, (line[1:] + line[:-1]) / 2, axis.high + pad])
        return lines

    def fine(self, around: Array | None = None) -> list[Array]:
        """Return dense coordinates along each shown axis, denser still near the point `around`."""
        lines = []
        for i in self.shown:
            axis = self.problem.grid.axes[i]
            line = np.linspace(axis.low, axis.high, _FINE)
            if around is not None:
                steps = (axis.high - axis.low) * np.geomspace(1e-7, 0.05, 40)
                line = np.r_[line, around[i], around[i] - steps, around[i] + steps]
            lines.append(np.unique(line.clip(axis.low, axis.high)))
        return lines

    def mesh(self, lines: Sequence[Array], origin: Array | None = None) -> Array:
        """Return the points on these lines of the shown axes, with the others at `origin`."""
        coordinates = np.empty((len(self.at), *map(len, lines)))  # NumPy is faster in this order.
        coordinates.T[...] = self.origin if origin is None else origin
        for i, line in zip(self.shown, np.ix_(*lines)):
            coordinates[i] = line
        return np.moveaxis(coordinates, 0, -1)

    def evaluate(self, nodes: Iterable[Node], points: Array) -> Array:
        """Return functions of the state at these points, stacked along the first dimension."""
        states = self.problem.grid.states(points)
        return np.moveaxis(evaluate(nodes, self.problem.plant.x, states), -1, 0)

    def terminal_level(self, backup: int, points: Array) -> Array:
        """Return a level that is at least 0 where a terminal set keeps the constraints."""
        parts = [self.problem.backups[backup].level, *self.problem.psi]
        return np.asarray(np.fmax(self.evaluate([minimum(parts)], points)[0], -np.inf))

    @once
    def labels(self) -> list[Label]:
        display = self.problem.display
        if self.plane is None:
            return [display[self.problem.grid.names[i]] for i in self.shown]
        return plane_labels(self.problem, self.plane)

    def to_plot(self, points: Array) -> list[Array]:
        """Return the plot coordinates of points, in the units of `[display]`."""
        if self.plane is None:
            coordinates = [points[..., i] for i in self.shown]
        else:
            coordinates = list(np.nan_to_num(self.evaluate(self.plane, points), posinf=0, neginf=0))
        return [line * label.scale for line, label in zip(coordinates, self.labels)]

    def hides(self, nodes: Sequence[Node]) -> bool:
        """Return whether these functions of the state depend on an axis that is not shown."""
        used = self.problem.axes_used(nodes)
        return any(used[i] for i in self.others)

    def cuts(self, backup: int) -> bool:
        """Return whether this slice passes through a backup's terminal set."""
        centre = self.centres[backup]
        if np.isnan(centre).any():
            return False
        lines = [line[::6] for line in self.fine()]
        lines = [np.append(line, centre[i]) for line, i in zip(lines, self.shown)]
        return bool((self.terminal_level(backup, self.mesh(lines)) >= 0).any())

    @once
    def sets_cut(self) -> list[int]:
        """The backups whose terminal sets this slice passes through."""
        return [j for j in range(min(len(self.centres), MOST_SETS_DRAWN)) if self.cuts(j)]

    def caption(self, quantifier: str | None = None) -> str:
        """Return the lines of a title that say where the slice lies, or what is projected out."""
        grid, display = self.problem.grid, self.problem.display
        if self.hidden and self.others:
            names = ", ".join(display[grid.names[i]].label for i in self.others)
            parts = [f"{quantifier or f'for {self.hidden}'} {plain(names, 48)}"]
        else:
            parts = [equation(display[grid.names[i]], self.origin[i]) for i in self.others]
        parts += ["thinned, worst node shown"] * (max(self.strides) > 1)
        lines = parts[:1]
        for part in parts[1:8]:
            fits = len(lines[-1]) + len(part) <= _LONGEST_LINE
            lines[-1:] = [f"{lines[-1]}, {part}"] if fits else [lines[-1], part]
        return ",\n".join(lines)

    def label_axes(self, ax: Axes, quantifier: str | None = None) -> None:
        """Set a panel's title, axis labels, ticks and aspect."""
        ax.locator_params(nbins=6, axis="both" if len(self.shown) == 2 else "x")
        lines = filter(None, [plain(self.topic, _LONGEST_LINE + 2), self.caption(quantifier)])
        ax.set_title("\n".join(lines), color="#444A52", fontsize=8.5)
        for name, label in zip("xy", self.labels):
            ax.set(**{f"{name}label": plain(label.text)})
        if self.plane is not None and self.plane is self.problem.display.plane:
            ax.set_aspect("equal" if self.labels[0].unit == self.labels[1].unit else "auto")


def plane_labels(problem: Problem, plane: Sequence[Node]) -> list[Label]:
    """Return the label of each coordinate of a plane: `plane_x`, `plane_y`, or its state's."""
    display, names = problem.display, dict(zip(problem.plant.x, problem.plant.states))
    return [
        display.labels.get(f"plane_{key}") or display[names.get(node, key)]
        for key, node in zip("xy", plane)
    ]
