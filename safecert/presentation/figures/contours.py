"""Paint and outline where a function is not negative, at a tenth of the cost of `contourf`."""

from typing import Any

import numpy as np
from contourpy import contour_generator
from matplotlib.axes import Axes
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from safecert.presentation.figures.style import Look
from safecert.support.arrays import Array

_ZERO = -1e-300  # The contour lies just below 0, so that a level of exactly 0 is inside.


class Contours:
    """The region where `level`, sampled at the plot coordinates `xy`, is at least 0.

    A NaN counts as negative.
    """

    def __init__(self, xy: list[Array], level: Array) -> None:
        self._corners = np.array([[line.min(), line.max()] for line in xy]).T
        self._area = self._edge = None
        if (inside := level >= 0).any():
            near = tuple(slice(max(at.min() - 1, 0), at.max() + 2) for at in inside.nonzero())
            kinds: Look = dict.fromkeys(("fill_type", "line_type"), "ChunkCombinedCode")
            tracer = contour_generator(xy[0][near], xy[1][near], _bounded(level[near]), **kinds)
            self._area, self._edge = _path(tracer.filled(_ZERO, np.inf)), _path(tracer.lines(_ZERO))

    def fill(self, ax: Axes, colour: str, **style: Any) -> None:
        self._add(ax, self._area, facecolor=colour, linewidth=0, antialiased=False, **style)

    def outline(self, ax: Axes, colour: str, width: float, **style: Any) -> bool:
        """Draw the region's edge, and return whether it has one."""
        style = {"zorder": 2, "joinstyle": "round"} | style
        self._add(ax, self._edge, fill=False, edgecolor=colour, linewidth=width, **style)
        return self._edge is not None

    def _add(self, ax: Axes, path: Path | None, **style: Any) -> None:
        if path is not None:
            patch = ax.add_artist(PathPatch(path, **style))
            patch.set_in_layout(False)
            patch.sticky_edges.x[:], patch.sticky_edges.y[:] = self._corners.T
            ax.update_datalim(self._corners)
            ax.autoscale_view(tight=True)


def _path(traced: Any) -> Path | None:
    (points,), (codes,) = traced
    return None if points is None else Path(points, codes)


def _bounded(level: Array) -> Array:
    """Return the level clipped to finite values of the same signs. NaN becomes negative."""
    sample = level.ravel()[:: level.size // 2000 + 1]
    finite = np.abs(sample[np.isfinite(sample)])
    size = float(np.percentile(finite, 90)) * 10 if finite.any() else 1.0
    size = min(size or 1.0, 1e30)
    return np.fmin(np.fmax(level.astype(float), -size), size)
