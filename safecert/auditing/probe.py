"""One backup's functions on the grid's coordinates, compiled."""

import numpy as np

from safecert.graph import Node, gradient, minimum, parameter, total
from safecert.kernels.barriers import Barriers
from safecert.kernels.lp.margins import solve_plain
from safecert.search import Field
from safecert.support.arrays import Array
from safecert.support.locks import once


class Flux:
    """How fast a function of the state rises, where it is about to turn negative."""

    def __init__(self, probe: "Probe", function: Node, hostile: bool = False) -> None:
        """Under the controller, or without one the best input; if `hostile`, the worst input."""
        plant = probe.problem.plant
        controller = None if hostile else probe.backup.controller
        slopes = gradient(function, plant.x)
        fields = [plant.closed_loop(controller)] if controller else plant.directions
        rates = [total(s * f for s, f in zip(slopes, field)) for field in fields]
        # Rounding in the rate is judged axis by axis, so that a fast state cannot hide a slow leak.
        bounds = probe.problem.input_set
        sizes = [1.0] if controller else [1.0, *np.maximum(-bounds.lower, bounds.upper)]
        speeds = [
            total(abs(entry) * parameter(size) for entry, size in zip(axis, sizes))
            for axis in zip(*fields)
        ]
        usual = np.nan_to_num(probe.barriers.on_grid(speeds)(probe.typical), posinf=0)
        rounding = total(
            abs(s) * parameter(1e-8 * x) for s, x in zip(slopes, np.median(usual, axis=0))
        )
        self.value = probe.barriers.field(function)
        self._scan = probe.barriers.on_grid([total(map(abs, slopes)), rounding, *rates])
        self._region, self._sign = probe.barriers.region, -1 if hostile else 1

    def rate(self, points: Array) -> Array:
        """NaN where there is no rate to go by: it is not finite, or the function is flat."""
        return self._rate_and_rounding(points)[0]

    def leaks(self, points: Array) -> Array:
        """Whether the state moves outward by more than rounding, or the rate is NaN."""
        rate, rounding = self._rate_and_rounding(points)
        return ~(rate >= -rounding)

    def _rate_and_rounding(self, points: Array) -> tuple[Array, Array]:
        columns = self._scan(points)
        slope, rate = columns[:, 0], columns[:, 2]
        if columns.shape[1] > 3:
            rows = self._sign * columns[:, None, 2:]
            rate = self._sign * solve_plain(self._region, rows[..., 0], rows[..., 1:]).margin
        return np.where((slope > 0) & np.isfinite(rate), rate, np.nan), columns[:, 1]


class Probe:
    """`typical` holds points that set the scale of rounding errors."""

    def __init__(self, barriers: Barriers, index: int) -> None:
        self.barriers, self.problem, self.index = barriers, barriers.problem, index
        self.backup = self.problem.backups[index]
        self.level = barriers.field(self.backup.level)
        self._least_constraint = minimum(self.problem.psi)
        self.constraint = barriers.field(self._least_constraint)
        self.typical = self.problem.grid.lower[None]

    @once
    def excess(self) -> Field:
        controller = self.backup.controller or ()
        return self.barriers.field(self.problem.input_set.excess(controller), np.inf)

    @once
    def boundary(self) -> Flux:
        return Flux(self, self.backup.level)

    @once
    def wall(self) -> Flux:
        """At the constraints. Nothing but a controller holds an explicit set back from them."""
        return Flux(self, self._least_constraint, hostile=not self.backup.controller)

    @once
    def unguarded_wall(self) -> Flux:
        return Flux(self, self._least_constraint, hostile=True)

    def nearest_constraint(self, point: Array) -> str:
        values = self.barriers.on_grid(self.problem.psi)(point[None])
        return self.problem.constraints[int(np.argmin(values))].name
