"""Pictures of a map. Each names the reductions that it needs, and draws once they are gathered."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import ListedColormap, LogNorm, TwoSlopeNorm

from safecert.core.model.problem import METHODS
from safecert.core.model.status import STATUS_NAMES, Status
from safecert.presentation.figures import style
from safecert.presentation.figures.contours import Contours
from safecert.presentation.figures.reductions import (
    SEVERITY,
    Reader,
    Reduction,
    cautious_margin,
    restore_margin,
    severity,
    status_bits,
)
from safecert.presentation.figures.scenery import draw_constraints, draw_terminal_sets
from safecert.presentation.figures.style import (
    METHOD_COLOURS,
    STATUS_COLOURS,
    plain,
    stroke,
    swatch,
)
from safecert.presentation.figures.views import MOST_SETS_DRAWN, View
from safecert.support.arrays import Array


class Picture(ABC):
    view: View
    needs: list[Reduction]
    # How a projection's title begins, if not with "for some" or "for every".
    quantifier: str | None = None

    def draw(self, ax: Axes) -> list[Artist]:
        """Returns the entries for a legend."""
        with np.errstate(all="ignore"):
            handles = self._draw(ax, *(self.view.arranged(need.values) for need in self.needs))
        self.view.dress(ax, self.quantifier)
        return handles

    @abstractmethod
    def _draw(self, ax: Axes, *values: Array) -> list[Artist]: ...

    @property
    def _flat(self) -> bool:
        return len(self.view.shown) == 1

    def _cells(self, ax: Axes, values: Array, **options: Any) -> QuadMesh:
        """One patch of colour for each node. In the plane, cells are split so that they curve."""
        view, edges = self.view, self.view.edges()
        if self._flat:
            ax.set_yticks([])
            return ax.pcolormesh(view.place(view.mesh(edges))[0], [0, 1], values[None], **options)
        for axis, line in enumerate(edges if view.plane else ()):
            parts = max(1, 200 // len(line))
            edges[axis] = np.interp(
                np.arange(parts * (len(line) - 1) + 1) / parts, range(len(line)), line
            )
            values = values.repeat(parts, axis=axis)
        return ax.pcolormesh(*view.place(view.mesh(edges)), values, rasterized=True, **options)


class _Nested(Picture):
    """Two sets, each where its level is not negative."""

    def __init__(self, view: View) -> None:
        across = np.maximum if view.hidden == "some" else np.minimum
        self.view = view
        self.needs = [view.reduction(self._levels, np.minimum, across)]

    @staticmethod
    @abstractmethod
    def _levels(read: Reader) -> Array: ...


class Methods(_Nested):
    """The four methods' sets."""

    @staticmethod
    def _levels(read: Reader) -> Array:
        return np.stack([read("h_agg"), read("h_backup")[0]])

    def interest(self) -> tuple[bool, bool, float]:
        """For choosing a slice: through the terminal sets, and showing the enlargement."""
        aggregate, single = self.needs[0].values >= 0
        gain = np.mean(aggregate & ~single) + 0.1 * np.mean(aggregate) * np.mean(~aggregate)
        return (
            0 < aggregate.mean() < 1,
            0 in self.view.sets_cut,
            float(gain * (1 + len(self.view.sets_cut))),
        )

    def _draw(self, ax: Axes, *values: Array) -> list[Artist]:
        view = self.view
        levels = dict(zip(("aggregate", "single_backup"), values[0]))
        if self._flat:
            return self._bars(ax, levels)
        page = view.place(view.mesh(view.nodes()))
        if view.plane:
            lines = view.fine()
            for name, level in levels.items():
                levels[name] = _resampled(level, view.nodes(), lines)
            page = view.place(view.mesh(lines))
        # With `choose` above 1 the aggregate is the smaller, and must not be painted over.
        order = list(levels)[:: 1 if view.problem.barrier.choose == 1 else -1]
        for layer, name in enumerate(order):
            on_top = 10 * (view.problem.barrier.choose > 1 and name == "aggregate")
            shape = Contours(page, levels[name])
            shape.fill(ax, METHOD_COLOURS[name], zorder=1 + layer / 10 + on_top)
        alone = len(view.problem.backups) == 1  # then one set covers the other
        handles = [swatch(METHOD_COLOURS[name], name) for name in (order[1:] if alone else levels)]
        handles += [*draw_terminal_sets(ax, view), swatch(style.PALE, "outside")]
        return handles + draw_constraints(ax, view)

    def _bars(self, ax: Axes, levels: dict[str, Array]) -> list[Artist]:
        view = self.view
        spans = {name: [(view.nodes(), level)] for name, level in levels.items()}
        terminal = []
        for j, centre in enumerate(view.centres[:MOST_SETS_DRAWN]):
            lines = view.fine(None if np.isnan(centre).any() else centre)
            terminal.append((lines, view.terminal_level(j, view.mesh(lines))))
        spans |= {"single_set": terminal[:1], "union_of_sets": terminal}
        for row, name in enumerate(METHODS):
            for lines, level in spans[name]:
                x = view.place(view.mesh(lines))[0]
                ax.fill_between(x, row - 0.3, row + 0.3, level >= 0, color=METHOD_COLOURS[name])
        ax.set_yticks(range(len(METHODS)), METHODS)
        ax.set_xlim(*view.place(view.mesh(view.edges()))[0][[0, -1]])
        ax.set_ylim(-0.6, len(METHODS) - 0.4)
        points = view.mesh(view.fine())
        broken = ~(view.evaluate(view.problem.psi, points) >= 0).all(axis=0)
        if not broken.any() or (view.hidden and view.hides(view.problem.psi)):
            return []
        ax.fill_between(view.place(points)[0], *ax.get_ylim(), broken, color=style.GREY, zorder=0.5)
        return [swatch(style.GREY, "breaks a constraint")]


class Robust(_Nested):
    """The robust set within the nominal one."""

    @staticmethod
    def _levels(read: Reader) -> Array:
        return np.stack([read("h_nominal"), read("h_agg")])

    def _draw(self, ax: Axes, *values: Array) -> list[Artist]:
        view, colours = self.view, {"nominal only": style.ORANGE, "robust": style.SKY}
        handles = [swatch(colour, name) for name, colour in colours.items()][::-1]
        if self._flat:
            palette = ListedColormap([style.PALE, *colours.values()])
            self._cells(ax, (values[0] >= 0).sum(axis=0), cmap=palette, vmin=0, vmax=2)
            return handles
        lines = view.fine() if view.plane else view.nodes()
        for layer, (level, colour) in enumerate(zip(values[0], colours.values())):
            level = _resampled(level, view.nodes(), lines) if view.plane else level
            Contours(view.place(view.mesh(lines)), level).fill(ax, colour, zorder=1 + layer / 10)
        handles += [*draw_terminal_sets(ax, view), swatch(style.PALE, "outside")]
        return handles + draw_constraints(ax, view)


def _resampled(level: Array, coarse: list[Array], fine: list[Array]) -> Array:
    level = np.clip(level, -1e3 * np.abs(level[level >= 0]).max(initial=1e-30), 1e30)
    for axis, (old, new) in enumerate(zip(coarse, fine)):
        level = np.apply_along_axis(lambda line, a=new, b=old: np.interp(a, b, line), axis, level)
    return level


class Statuses(Picture):
    """A slice's statuses, or where some and where every hidden value is certified.

    Excluded nodes also get a marker, so that one among millions shows.
    """

    def __init__(self, view: View) -> None:
        self.view, self.quantifier = view, "over all"
        self.needs = [view.reduction(status_bits, np.bitwise_or)]
        if view.hidden and view.others:
            certified = view.reduction(
                lambda read: read("status") == Status.CERTIFIED, np.logical_and, np.logical_or
            )
            self.needs.append(certified)
        else:
            self.needs.append(view.reduction(severity, np.maximum))

    def _draw(self, ax: Axes, *values: Array) -> list[Artist]:
        present, second = values
        if second.dtype == bool:
            kinds = {
                "unsafe for every value": style.GREY,
                "certified for no value": style.PALE,
                "certified for some value": style.PALE_SKY,
                "certified for every value": style.SKY,
            }
            codes = (present != 1 << Status.UNSAFE) + second.astype(int)
            codes += present == 1 << Status.CERTIFIED
        else:
            kinds, codes = STATUS_COLOURS, SEVERITY[second]
        colours = ListedColormap(list(kinds.values()))
        self._cells(ax, codes, cmap=colours, vmin=-0.5, vmax=len(kinds) - 0.5)
        handles = [
            swatch(colour, name)
            for code, (name, colour) in enumerate(kinds.items())
            if (codes == code).any() and name not in style.STATUS_MARKERS
        ]
        page = self.view.place(self.view.mesh(self.view.nodes()))
        for name, marker in style.STATUS_MARKERS.items():
            marked = present & (1 << STATUS_NAMES.index(name)) > 0
            if not marked.any():
                continue
            look: dict[str, Any] = {
                "marker": marker,
                "ls": "none",
                "mfc": STATUS_COLOURS[name],
                "mec": "white",
            }
            look |= {"ms": 7 if marked.sum() < 150 else 3, "mew": 0.5 * (marked.sum() < 150)}
            y = np.full(marked.sum(), 0.5) if self._flat else page[1][marked]
            ax.plot(
                page[0][marked], y, zorder=6, clip_on=False, rasterized=marked.sum() > 2000, **look
            )
            handles.append(stroke(name, **(look | {"ms": 7})))
        return handles + ([] if self._flat else draw_constraints(ax, self.view, shade=False))


class Values(Picture):
    """`h_agg`, `margin`, `alpha_factor`, or one backup's `h`."""

    def __init__(self, view: View, name: str, backup: int | None = None) -> None:
        self.view, self.name = view, name
        self.label = name if backup is None else f"h of {view.problem.backups[backup].name}"

        def field(read: Reader) -> Array:
            return read(name) if backup is None else np.asarray(read(name)[backup])

        some = view.hidden == "some"
        if name == "alpha_factor":
            self.needs = [view.reduction(field, np.fmax)]
        elif name == "margin" and view.hidden:
            self.needs = [view.reduction(field, np.fmin, np.fmax if some else np.fmin)]
        elif name == "margin":
            self.needs = [view.reduction(cautious_margin, np.minimum)]
        else:
            self.needs = [view.reduction(field, np.minimum, np.maximum if some else np.minimum)]
        if name in ("margin", "alpha_factor"):
            self.quantifier = "over all"
        if view.hidden and view.others:
            self.label = f"{'greatest' if some or name == 'alpha_factor' else 'least'} {self.label}"

    def _draw(self, ax: Axes, *values: Array) -> list[Artist]:
        view, level = self.view, restore_margin(values[0]).astype(float)
        finite = level[np.isfinite(level)]
        if self._flat:
            ax.plot(view.place(view.mesh(view.nodes()))[0], level, ".-", ms=2, color=style.BLUE)
            ax.axhline(0, color=style.GREY, lw=0.8)
            ax.set_ylabel(plain(self.label))
            return []
        if np.isnan(level).all():
            absent = "incompatible node" if self.name == "alpha_factor" else self.name
            self._cells(ax, np.zeros(level.shape), cmap=ListedColormap([style.PALE]))
            draw_constraints(ax, view, shade=False)
            return [swatch(style.PALE, f"no {absent} here")]
        if self.name == "alpha_factor":
            top = max(finite.max(initial=1), 1.5)
            options: dict[str, Any] = {"cmap": "cividis_r", "norm": LogNorm(1, top)}
            shown, ticks = np.minimum(level, top), np.geomspace(1, top, 4)
            extend = "max" if np.isinf(level).any() else "neither"
        else:
            top = finite.max(initial=0) or 1.0
            bottom = max(min(finite.min(initial=0), -1e-3 * top), -2 * top)
            options = {"cmap": style.SIGNED, "norm": TwoSlopeNorm(0, bottom, top)}
            # A margin of exactly 0 is incompatible, while an h of exactly 0 is inside.
            bad = level <= 0 if self.name == "margin" else level < 0
            shown = np.where(bad, level.clip(bottom, 0.01 * bottom), level.clip(0.01 * top, top))
            ticks = np.array([bottom, bottom / 2, 0, top / 2, top])[0 if bad.any() else 2 :]
            extend = "min" if (level < bottom).any() else "neither"
        ax.set_facecolor(style.PALE if view.plane is None else "white")
        cells = self._cells(ax, np.ma.masked_invalid(shown), **options)
        marked = level <= 0 if self.name == "margin" else level > 0
        # A few bad nodes would be lost among the rest.
        if self.name in ("margin", "alpha_factor") and 0 < marked.sum() < 60:
            x, y = (line[marked] for line in view.place(view.mesh(view.nodes())))
            ax.scatter(
                x, y, 45, shown[marked], edgecolors=style.BLACK, zorder=6, clip_on=False, **options
            )
        stretched = self.name != "alpha_factor" and ticks[0] < 0 and not 0.5 <= -ticks[0] / top <= 2
        label = plain(self.label) + " (each sign on its own scale)" * bool(stretched)
        bar = ax.figure.colorbar(cells, ax=ax, label=label, extend=extend, shrink=0.9)
        bar.set_ticks(list(ticks), labels=[f"{tick:.3g}" for tick in ticks])
        bar.minorticks_off()
        bar.ax.set_ylim(ticks[0], ticks[-1])
        draw_constraints(ax, view, shade=False)
        return []


class Proof(Picture):
    """The proved cells, within the sampled safe set."""

    def __init__(self, view: View, lower: Array, upper: Array) -> None:
        self.view, self.lower, self.upper = view, lower, upper
        self.needs = [view.reduction(lambda read: read("h_agg"), np.minimum)]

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
        # Cells as a difference image: +1 at one corner and -1 at its neighbours, then summed.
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
        proved, page = np.ma.masked_less(image, 1), view.place(view.mesh(edges))
        arguments = (page[0], [0, 1], proved[None]) if self._flat else (*page, proved)
        ax.pcolormesh(*arguments, cmap=ListedColormap([style.BLUE]), rasterized=True)
        handles = [swatch(style.BLUE, "proved"), swatch(style.PALE_SKY, "inside, sampled only")]
        return handles + ([] if self._flat else draw_constraints(ax, view))
