"""One look for every figure. The colours are Okabe and Ito's, which suit colour-blind readers."""

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
import matplotlib.style
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import RendererSVG
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure, FigureBase
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from safecert.core.model.problem import Label
from safecert.errors import InputError
from safecert.presentation.figures.fonts import find_fonts
from safecert.support import arguments
from safecert.support.files import check_writable, replacing, writing
from safecert.support.locks import exclusive_settings

BLACK, ORANGE, SKY, GREEN = "#1A1A1A", "#E69F00", "#56B4E9", "#009E73"
BLUE, VERMILION, PURPLE = "#0072B2", "#D55E00", "#CC79A7"
GREY, PALE, PALE_SKY = "#B9BDC3", "#F4F5F7", "#C4E3F6"
SLATE = "#7C828B"
NAVY = "#14305A"  # In black, a large safe set would look like an obstacle.

METHOD_COLOURS = {
    "single_set": NAVY,
    "union_of_sets": GREEN,
    "single_backup": BLUE,
    "aggregate": SKY,
}
STATUS_COLOURS = {
    "pending": "#FFFFFF",
    "unsafe": GREY,
    "outside": PALE,
    "incompatible": VERMILION,
    "fragile": ORANGE,
    "certified": SKY,
    "undefined": BLACK,
    "inadmissible": PURPLE,
}
STATUS_MARKERS = {"fragile": "o", "incompatible": "X", "undefined": "s", "inadmissible": "D"}
NEGATIVE_RAMP, POSITIVE_RAMP = (VERMILION, "#FBE9DC"), (PALE_SKY, BLUE)
# This colour map steps at zero, so that the sign of a small value is always plain.
SIGNED = LinearSegmentedColormap.from_list(
    "signed", list(zip((0, 0.5, 0.5, 1), NEGATIVE_RAMP + POSITIVE_RAMP))
)

Look = dict[str, Any]  # These are keyword arguments for matplotlib.

WIDTH = 8.4  # This is the width of the report's figures, in inches.

_SETTINGS: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.edgecolor": "#6B7078",
    "axes.linewidth": 0.7,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    "text.usetex": False,
    "text.parse_math": True,  # The escapes that `plain` adds rely on this.
    "svg.fonttype": "none",
    "svg.hashsalt": "safecert",
    "pdf.fonttype": 42,
}


@contextmanager
def styled(from_defaults: bool = True) -> Iterator[None]:
    """Apply SafeCert's style, over matplotlib's defaults or else over the user's settings."""
    with (
        exclusive_settings(),
        mpl.style.context(["default"] * from_defaults),
        mpl.rc_context(_SETTINGS),
    ):
        warnings.filterwarnings("ignore", "constrained_layout")
        yield


class StyledFigure(Figure):
    """A figure that looks the same whenever it is drawn, and finds fonts for its labels."""

    def draw(self, renderer: Any) -> None:
        with styled():
            find_fonts(self, warn=not isinstance(getattr(renderer, "_renderer", 0), RendererSVG))
            for repeat in ("Glyph", "Matplotlib currently does not support"):
                warnings.filterwarnings("ignore", repeat)
            super().draw(renderer)

    def savefig(self, *args: Any, **options: Any) -> None:
        defaults: Look = {"facecolor": "auto", "edgecolor": "auto"}
        super().savefig(*args, **defaults | options)


def new_figure(width: float, height: float) -> Figure:
    return StyledFigure((width, height), layout="constrained")


def panels(count: int, one_axis: bool = False) -> tuple[Figure, list[Axes]]:
    """Return a page-wide figure and its panels: two to a row, or one if they show one axis."""
    columns = 1 if one_axis else min(count, 2)
    rows = -(-count // columns)
    figure = new_figure(WIDTH, rows * (2.1 if one_axis else 3.5 if count > 1 else 4.4) + 0.5)
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def plain(text: str, longest: int = 60) -> str:
    """Return a user's text shortened and escaped, so that matplotlib sees no formula in it."""
    text = "".join(c if c.isprintable() else " " for c in text)
    return (text if len(text) <= longest else text[: longest - 1] + "…").replace("$", r"\$")


def equation(label: Label, value: float) -> str:
    """Return `label = value unit`, with the value converted."""
    shown = float(f"{value * label.scale if abs(value) > 1e-14 else 0:.3g}")
    return plain(f"{label.label} = {shown:g} {label.unit}".strip())


def swatch(colour: str, label: str) -> Artist:
    """Return a legend's entry for a filled area."""
    return Patch(facecolor=colour, edgecolor="#8A8F98", linewidth=0.4, label=label)


def stroke(label: str, **style: Any) -> Artist:
    """Return a legend's entry for a line or a marker."""
    return Line2D([], [], label=label, **style)


def legend_beside(ax: Axes, handles: Sequence[Artist]) -> None:
    if handles:
        ax.legend(handles=handles, loc="upper left", bbox_to_anchor=(1.01, 1), borderaxespad=0)


def legend_below(figure: FigureBase, handles: Sequence[Artist], columns: int = 4) -> None:
    """Add one legend for all panels, with each label once."""
    distinct = {handle.get_label(): handle for handle in handles}
    if distinct:
        figure.legend(handles=list(distinct.values()), loc="outside lower center", ncols=columns)


def figure_path(given: str | os.PathLike[str] | None) -> Path | None:
    """Return a figure's path, or raise `InputError`. Call this before the work that it shows."""
    if given is None:
        return None
    path = arguments.path("a figure", given)
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"{path}: a figure's name must end in .png, .svg or .pdf")
    check_writable(path, new_folders=True)
    return path


def save(figure: Figure, path: Path) -> None:
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as scratch:
            figure.savefig(scratch, dpi=170)
