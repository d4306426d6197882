"""Pictures of sets: those of the four methods, the robust one, and the proved cells."""

from abc import abstractmethod

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap

from safecert.core.model.problem import METHODS
from safecert.presentation.figures import style
from safecert.presentation.figures.contours import Contours
from safecert.presentation.figures.overlays import draw_constraints, draw_terminal_sets
from safecert.presentation.figures.pictures import Picture
from safecert.presentation.figures.reductions import (
    Reader,
)
from safecert.presentation.figures.style import (
    METHOD_COLOURS,
    swatch,
)
from safecert.presentation.figures.views import MOST_SETS_DRAWN, View
from safecert.support.arrays import Array


class _Nested(Picture):
    """A picture of two sets, each of which lies where its level is at least 0.

    Thinning keeps the least level, so that it never makes a set look larger.
    """

    def __init__(self, view: View) -> None:
        across = np.maximum if view.hidden == "some" else np.minimum
        self.view = view
        self.reductions = [view.reduction(self._levels, np.minimum, across)]

    @staticmethod
    @abstractmethod
    def _levels(read: Reader) -> Array:
        """Return the two levels, stacked."""


class Methods(_Nested):
    """The safe sets of the four methods."""

    @staticmethod
    def _levels(read: Reader) -> Array:
        return np.stack([read("h_agg"), read("h_backup")[0]])

    def score(self) -> tuple[bool, bool, float]:
        """Return a key by which the better slice sorts later.

        A good slice crosses the safe set's boundary, then cuts the first terminal set, and then
        shows much that the aggregate adds to the first backup's set.
        """
        aggregate, single = self.reductions[0].values >= 0
        gain = np.mean(aggregate & ~single) + 0.1 * np.mean(aggregate) * np.mean(~aggregate)
        return (
            0 < aggregate.mean() < 1,
            0 in self.view.sets_cut,
            float(gain * (1 + len(self.view.sets_cut))),
        )

    def _draw(self, ax: Axes, *values: Array) -> list[Artist]:
        view = self.view
        levels = dict(zip(("aggregate", "single_backup"), values[0]))
        if self._one_axis:
            return self._bars(ax, levels)
        xy = view.to_plot(view.mesh(view.nodes()))
        if view.plane:
            lines = view.fine()
            for name, level in levels.items():
                levels[name] = _resampled(level, view.nodes(), lines)
            xy = view.to_plot(view.mesh(lines))
        # With `choose` above 1 the aggregate is the smaller, and must not be painted over.
        order = list(levels)[:: 1 if view.problem.barrier.choose == 1 else -1]
        for layer, name in enumerate(order):
            on_top = 10 * (view.problem.barrier.choose > 1 and name == "aggregate")
            shape = Contours(xy, levels[name])
            shape.fill(ax, METHOD_COLOURS[name], zorder=1 + layer / 10 + on_top)
        alone = len(view.problem.backups) == 1  # Then one set covers the other.
        handles = [swatch(METHOD_COLOURS[name], name) for name in (order[1:] if alone else levels)]
        handles += [*draw_terminal_sets(ax, view), swatch(style.PALE, "outside")]
        return handles + draw_constraints(ax, view)

    def _bars(self, ax: Axes, levels: dict[str, Array]) -> list[Artist]:
        """Draw each method's set as a bar, for a view with one axis."""
        view = self.view
        spans = {name: [(view.nodes(), level)] for name, level in levels.items()}
        terminal = []
        for j, centre in enumerate(view.centres[:MOST_SETS_DRAWN]):
            lines = view.fine(None if np.isnan(centre).any() else centre)
            terminal.append((lines, view.terminal_level(j, view.mesh(lines))))
        spans |= {"single_set": terminal[:1], "union_of_sets": terminal}
        for row, name in enumerate(METHODS):
            for lines, level in spans[name]:
                x = view.to_plot(view.mesh(lines))[0]
                ax.fill_between(x, row - 0.3, row + 0.3, level >= 0, color=METHOD_COLOURS[name])
        ax.set_yticks(range(len(METHODS)), METHODS)
        ax.set_xlim(*view.to_plot(view.mesh(view.edges()))[0][[0, -1]])
        ax.set_ylim(-0.6, len(METHODS) - 0.4)
        points = view.mesh(view.fine())
        broken = ~(view.evaluate(view.problem.psi, points) >= 0).all(axis=0)
        if not broken.any() or (view.hidden and view.hides(view.problem.psi)):
            return []
        ax.fill_between(
            view.to_plot(points)[0], *ax.get_ylim(), broken, color=style.GREY, zorder=0.5
        )
        return [swatch(style.GREY, "breaks a constraint")]


class Robust(_Nested):
    """The robust set within the nominal one."""

    @staticmethod
    def _levels(read: Reader) -> Array:
        return np.stack([read("h_nominal"), read("h_agg")])

    def _draw(self, ax: Axes, *values: Array) -> list[Artist]:
        view, colours = self.view, {"nominal only": style.ORANGE, "robust": style.SKY}
        handles = [swatch(colour, name) for name, colour in colours.items()][::-1]
        if self._one_axis:
            palette = ListedColormap([style.PALE, *colours.values()])
            self._cells(ax, (values[0] >= 0).sum(axis=0), cmap=palette, vmin=0, vmax=2)
            return handles
        lines = view.fine() if view.plane else view.nodes()
        for layer, (level, colour) in enumerate(zip(values[0], colours.values())):
            level = _resampled(level, view.nodes(), lines) if view.plane else level
            Contours(view.to_plot(view.mesh(lines)), level).fill(ax, colour, zorder=1 + layer / 10)
        handles += [*draw_terminal_sets(ax, view), swatch(style.PALE, "outside")]
        return handles + draw_constraints(ax, view)


def _resampled(level: Array, coarse: list[Array], fine: list[Array]) -> Array:
    """Return a level on finer lines, by linear interpolation along each axis in turn."""
    level = np.clip(level, -1e3 * np.abs(level[level >= 0]).max(initial=1e-30), 1e30)
    for axis, (old, new) in enumerate(zip(coarse, fine)):
        level = np.apply_along_axis(lambda line, a=new, b=old: np.interp(a, b, line), axis, level)
    return level


class Proof(Picture):
    """The proved cells, within the sampled safe set."""

    def __init__(self, view: View, lower: Array, upper: Array) -> None:
        self.view, self.lower, self.upper = view, lower, upper
        self.reductions = [view.reduction(lambda read: read("h_agg"), np.minimum)]

    def _draw(self, ax: Axes, *values: Array) -> list[Artist]:
        view = self.view
        self._cells(
            ax,
            values[0] >= 0,
            cmap=ListedColormap([style.PALE, style.PALE_SKY]),
            vmin=0,
            vmax=1,
            zorder=0.45,
        )
        spans = (self.lower <= view.origin) & (view.origin <= self.upper)
        through = spans[:, view.others].all(axis=1)
        # Each cell adds +1 and -1 at alternate corners. Cumulative sums along each axis then count
        # the cells that cover each pixel.
        edges = [np.linspace(line[0], line[-1], 641) for line in view.edges()]
        ends = [
            [
                np.searchsorted((line[1:] + line[:-1]) / 2, corner[through, i])
                for corner in (self.lower, self.upper)
            ]
            for line, i in zip(edges, view.shown)
        ]
        image = np.zeros([len(line) for line in edges], dtype=int)
        for sides in np.ndindex(*[2] * len(edges)):
            np.add.at(image, tuple(end[side] for end, side in zip(ends, sides)), (-1) ** sum(sides))
        for axis in range(image.ndim):
            image = image.cumsum(axis).take(range(len(edges[axis]) - 1), axis)
        proved, xy = np.ma.masked_less(image, 1), view.to_plot(view.mesh(edges))
        arguments = (xy[0], [0, 1], proved[None]) if self._one_axis else (*xy, proved)
        ax.pcolormesh(*arguments, cmap=ListedColormap([style.BLUE]), rasterized=True)
        handles = [swatch(style.BLUE, "proved"), swatch(style.PALE_SKY, "inside, sampled only")]
        return handles + ([] if self._one_axis else draw_constraints(ax, view))
