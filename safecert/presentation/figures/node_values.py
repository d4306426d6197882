"""Pictures of what the map stores at each node: its status, or one of its numbers."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm, TwoSlopeNorm

from safecert.core.model.status import STATUS_NAMES, Status
from safecert.presentation.figures import style
from safecert.presentation.figures.overlays import draw_constraints
from safecert.presentation.figures.pictures import Picture
from safecert.presentation.figures.reductions import (
    SEVERITY,
    Reader,
    cautious_margin,
    restore_margin,
    severity,
    status_bits,
)
from safecert.presentation.figures.style import (
    STATUS_COLOURS,
    Look,
    plain,
    stroke,
    swatch,
)
from safecert.presentation.figures.views import View
from safecert.support.arrays import Array


class Statuses(Picture):
    """Each node's status. A projection shows where some, or all, hidden nodes are certified.

    A node that is inside but not certified also gets a marker, so that one among millions shows.
    """

    def __init__(self, view: View) -> None:
        self.view, self.quantifier = view, "over all"
        self.reductions = [view.reduction(status_bits, np.bitwise_or)]
        if view.hidden and view.others:
            certified = view.reduction(
                lambda read: read("status") == Status.CERTIFIED, np.logical_and, np.logical_or
            )
            self.reductions.append(certified)
        else:
            self.reductions.append(view.reduction(severity, np.maximum))

    def _draw(self, ax: Axes, *values: Array) -> list[Artist]:
        # `combined` is whether any hidden node is certified, or in a slice the rank in `SEVERITY`.
        present, combined = values
        if combined.dtype == bool:
            kinds = {
                "unsafe for every value": style.GREY,
                "certified for no value": style.PALE,
                "certified for some value": style.PALE_SKY,
                "certified for every value": style.SKY,
            }
            codes = (present != 1 << Status.UNSAFE) + combined.astype(int)
            codes += present == 1 << Status.CERTIFIED
        else:
            kinds, codes = STATUS_COLOURS, SEVERITY[combined]
        colours = ListedColormap(list(kinds.values()))
        self._cells(ax, codes, cmap=colours, vmin=-0.5, vmax=len(kinds) - 0.5)
        handles = [
            swatch(colour, name)
            for code, (name, colour) in enumerate(kinds.items())
            if (codes == code).any() and name not in style.STATUS_MARKERS
        ]
        xy = self.view.to_plot(self.view.mesh(self.view.nodes()))
        for name, marker in style.STATUS_MARKERS.items():
            marked = present & (1 << STATUS_NAMES.index(name)) > 0
            if not marked.any():
                continue
            look: Look = {
                "marker": marker,
                "ls": "none",
                "mfc": STATUS_COLOURS[name],
                "mec": "white",
            }
            look |= {"ms": 7 if marked.sum() < 150 else 3, "mew": 0.5 * (marked.sum() < 150)}
            y = np.full(marked.sum(), 0.5) if self._one_axis else xy[1][marked]
            ax.plot(
                xy[0][marked], y, zorder=6, clip_on=False, rasterized=marked.sum() > 2000, **look
            )
            handles.append(stroke(name, **(look | {"ms": 7})))
        return handles + ([] if self._one_axis else draw_constraints(ax, self.view, shade=False))


class Values(Picture):
    """A colour map of `h_agg`, `h_nominal`, `margin`, `alpha_factor`, or one backup's `h`."""

    def __init__(self, view: View, name: str, backup: int | None = None) -> None:
        self.view, self.name = view, name
        self.label = name if backup is None else f"h of {view.problem.backups[backup].name}"

        def field(read: Reader) -> Array:
            return read(name) if backup is None else np.asarray(read(name)[backup])

        some = view.hidden == "some"
        if name == "alpha_factor":
            self.reductions = [view.reduction(field, np.fmax)]
        elif name == "margin" and view.hidden:
            self.reductions = [view.reduction(field, np.fmin, np.fmax if some else np.fmin)]
        elif name == "margin":
            self.reductions = [view.reduction(cautious_margin, np.minimum)]
        else:
            self.reductions = [
                view.reduction(field, np.minimum, np.maximum if some else np.minimum)
            ]
        if name in ("margin", "alpha_factor"):
            self.quantifier = "over all"
        if view.hidden and view.others:
            self.label = f"{'greatest' if some or name == 'alpha_factor' else 'least'} {self.label}"

    def _draw(self, ax: Axes, *values: Array) -> list[Artist]:
        view, level = self.view, restore_margin(values[0]).astype(float)
        finite = level[np.isfinite(level)]
        if self._one_axis:
            ax.plot(view.to_plot(view.mesh(view.nodes()))[0], level, ".-", ms=2, color=style.BLUE)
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
            options: Look = {"cmap": "cividis_r", "norm": LogNorm(1, top)}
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
            x, y = (line[marked] for line in view.to_plot(view.mesh(view.nodes())))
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
