"""The base class of all pictures of a map."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh

from safecert.presentation.figures.reductions import (
    Reduction,
)
from safecert.presentation.figures.views import View
from safecert.support.arrays import Array


class Picture(ABC):
    """One panel that shows a map. It can be drawn once its reductions have been gathered.

    Attributes:
        view: the slice or projection that it shows.
        reductions: what it needs to read from the map.
        quantifier: how a projection's title begins, if not with "for some" or "for every".
    """

    view: View
    reductions: list[Reduction]
    quantifier: str | None = None

    def draw(self, ax: Axes) -> list[Artist]:
        """Draw the panel, and return the entries for its legend."""
        with np.errstate(all="ignore"):
            handles = self._draw(
                ax, *(self.view.arranged(reduction.values) for reduction in self.reductions)
            )
        self.view.label_axes(ax, self.quantifier)
        return handles

    @abstractmethod
    def _draw(self, ax: Axes, *values: Array) -> list[Artist]:
        """Draw the values of each reduction, which are arranged along the shown axes."""

    @property
    def _one_axis(self) -> bool:
        return len(self.view.shown) == 1

    def _cells(self, ax: Axes, values: Array, **options: Any) -> QuadMesh:
        """Draw a patch of colour for each node. In a plane, patches are split, to curve."""
        view, edges = self.view, self.view.edges()
        if self._one_axis:
            ax.set_yticks([])
            return ax.pcolormesh(view.to_plot(view.mesh(edges))[0], [0, 1], values[None], **options)
        for axis, line in enumerate(edges if view.plane else ()):
            parts = max(1, 200 // len(line))
            edges[axis] = np.interp(
                np.arange(parts * (len(line) - 1) + 1) / parts, range(len(line)), line
            )
            values = values.repeat(parts, axis=axis)
        return ax.pcolormesh(*view.to_plot(view.mesh(edges)), values, rasterized=True, **options)
