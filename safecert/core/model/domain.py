"""The states that a claim covers."""

import math
from dataclasses import dataclass

import numpy as np

from safecert.core.model.grid import Grid
from safecert.support.arrays import Array


@dataclass(frozen=True, eq=False)
class Domain:
    """The states whose coordinates, on the axes of `grid`, lie between `lower` and `upper`.

    A limit of `-far` or `far` stands for no limit, since enclosures need finite numbers. If the
    grid has a chart, the domain holds only the states on the chart's surface.
    """

    grid: Grid
    lower: Array
    upper: Array
    far: float = math.inf

    @property
    def on_surface(self) -> bool:
        """True if a claim over this domain assumes that no flow leaves the chart's surface."""
        return self.grid.has_chart

    @property
    def limited_axes(self) -> list[int]:
        """The indices of the axes that have a limit on one side or both."""
        ends = enumerate(zip(self.lower, self.upper))
        return [i for i, (low, high) in ends if low > -self.far or high < self.far]

    def holding(self, points: Array) -> Domain:
        """Return a domain whose grid and limits hold these finite points too.

        It is this same domain if its grid holds them already.
        """
        grid = self.grid.widened(points)
        if grid.axes == self.grid.axes:
            return self
        lower, upper = np.minimum(self.lower, grid.lower), np.maximum(self.upper, grid.upper)
        far = max(self.far, float(np.abs([lower, upper]).max()))
        lower = np.where(self.lower == -self.far, -far, lower)
        upper = np.where(self.upper == self.far, far, upper)
        return Domain(grid, lower, upper, far)
