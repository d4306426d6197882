"""Figures for choosing backups: a comparison of runs, a sweep, and coverage against count."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap

from safecert.presentation.figures import style
from safecert.presentation.figures.overlays import draw_constraints
from safecert.presentation.figures.pictures import Picture
from safecert.presentation.figures.slices import candidate_slices
from safecert.presentation.figures.style import BLUE, VERMILION, Look, plain, stroke, swatch
from safecert.presentation.figures.views import View
from safecert.storage.map.chunks import Block
from safecert.storage.run import Run
from safecert.support.arrays import Array
from safecert.support.results import Json

# Where one point of the picture stands for several nodes, it shows the last of these that any has.
_CHANGES = {
    "certified in neither": style.PALE,
    "kept": BLUE,
    "gained": style.SKY,
    "lost": VERMILION,
}
_FAILS: Look = {"marker": "X", "color": VERMILION, "ms": 8, "ls": "none", "mec": "white"}


class _Changes(Picture):
    """The nodes that are kept, gained and lost. `Comparison.add` supplies the field `change`."""

    def __init__(self, view: View) -> None:
        self.view, self.quantifier = view, "worst change over all"
        self.reductions = [view.reduction(lambda read: read("change"), np.maximum)]

    def _draw(self, ax: Axes, *values: Array) -> list[Artist]:
        colours = ListedColormap(list(_CHANGES.values()))
        self._cells(ax, values[0], cmap=colours, vmin=-0.5, vmax=len(_CHANGES) - 0.5)
        handles = [swatch(colour, name) for name, colour in _CHANGES.items()]
        return handles + ([] if self._one_axis else draw_constraints(ax, self.view, shade=False))


class Comparison:
    """A figure of two runs: slices through the terminal sets, and projections that hide no loss."""

    def __init__(self, before: Run, after: Run) -> None:
        self._title = (
            f"Certified nodes: from {plain(before.study.name)} to {plain(after.study.name)}"
        )
        views = [option.view for option in candidate_slices(after)]
        self._slices = [_Changes(view) for view in views]
        self._projections = [
            _Changes(replace(view, hidden="some")) for view in views if view.others
        ]

    def add(self, block: Block, old: Array, new: Array) -> None:
        """Take in one block of the grid, given which of its nodes each run certifies."""
        change = np.select([old & ~new, new & ~old, old], [3, 2, 1]).astype(np.int8)
        for picture in (*self._slices, *self._projections):
            picture.reductions[0].add(block, lambda name: change)

    def save(self, path: Path) -> None:
        """Save the two slices and the two projections that show the most even mix of changes."""

        def score(picture: _Changes) -> float:
            shares = np.bincount(picture.reductions[0].values.ravel(), minlength=4)
            return float(np.sqrt(shares / shares.sum()).sum())

        slices = sorted(self._slices, key=score, reverse=True)[:2]
        shown = slices + sorted(self._projections, key=score, reverse=True)[:2]
        with style.styled():
            figure, axes = style.panels(len(shown), one_axis=len(shown[0].view.shown) == 1)
            style.legend_below(
                figure, [h for ax, part in zip(axes, shown) for h in part.draw(ax)], 6
            )
            figure.suptitle(self._title, x=0.01, ha="left", size=11)
            style.save(figure, path)


def save_sweep(summary: Json, path: Path) -> None:
    """Save the volume and the incompatible share, against a sweep's one or two parameters."""
    rows, (first, *second) = summary["rows"], summary["vary"].items()
    shape = [len(values) for values in summary["vary"].values()]
    volume = np.reshape([row["certified_volume"]["value"] for row in rows], shape)
    error = np.reshape([row["certified_volume"]["error"] for row in rows], shape)
    incompatible = np.reshape([100 * (row["incompatible_share"] or 0) for row in rows], shape)
    fails = np.reshape([row["audit"] == "fail" for row in rows], shape)
    with style.styled():
        figure, axes = style.panels(2)
        panels = (
            ("certified volume", volume),
            ("incompatible share of the safe set [%]", incompatible),
        )
        for ax, (label, values) in zip(axes, panels):
            ax.set_xlabel(plain(first[0]))
            if second:
                ((name, levels),) = second
                top = values.max() or 1
                cells = ax.pcolormesh(
                    first[1],
                    levels,
                    values.T,
                    cmap="cividis" if values is volume else "cividis_r",
                    vmin=0,
                    vmax=top,
                )
                figure.colorbar(cells, ax=ax, label=label)
                x, y = np.meshgrid(first[1], levels, indexing="ij")
                ax.plot(x[fails], y[fails], **_FAILS)
                ax.set_ylabel(plain(name))
                for axis, ticks in ((ax.xaxis, first[1]), (ax.yaxis, levels)):
                    axis.set_ticks(ticks[:: -(-len(ticks) // 7)])
            else:
                bars = error if values is volume else None
                ax.errorbar(first[1], values, bars, color=BLUE, marker="o", ms=4, clip_on=False)
                ax.plot(np.array(first[1])[fails], values[fails], zorder=5, clip_on=False, **_FAILS)
                ax.set(ylabel=label, ylim=(0, 1.08 * values.max() or 1))
        style.legend_below(figure, [stroke("fails the audit", **_FAILS)] * bool(fails.any()))
        style.save(figure, path)


def save_coverage(summary: Json, path: Path) -> None:
    """Save the volume that `select` can cover, against the number of backups."""
    counts, volumes, connected = (
        np.array([point[key] for point in summary["curve"]])
        for key in ("count", "volume", "connected")
    )
    with style.styled():
        figure = style.new_figure(6.4, 3.8)
        ax = figure.subplots()
        ax.axhline(summary["all_sound_volume"], color=style.GREY, label="all sound candidates")
        ax.plot(counts, volumes, "o-", color=BLUE, ms=5, label="best choice")
        ax.plot(
            summary["count"], summary["volume"], "o", ms=13, mfc="none", mec=BLUE, label="selected"
        )
        if not connected.all():
            ax.plot(
                counts[~connected], volumes[~connected], label="the sets do not connect", **_FAILS
            )
        ax.set(
            xlabel="number of backups",
            ylabel="volume covered",
            ylim=(0, 1.1 * summary["all_sound_volume"] or 1),
        )
        ax.locator_params(axis="x", integer=True)
        ax.legend(loc="lower right")
        style.save(figure, path)
