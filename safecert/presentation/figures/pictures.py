"""Pictures of a map. Each names the reductions that it needs, and draws once they are gathered."""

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
