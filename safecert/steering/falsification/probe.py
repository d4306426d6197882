"""One backup's functions on the audit's coordinates, compiled."""

from collections.abc import Sequence

import numpy as np

from safecert.core.graph import (
    Node,
    Program,
    can_jump,
    evaluate,
    gradient,
    if_less,
    lower,
    maximum,
    minimum,
    or_else,
    parameter,
    rounding,
    total,
    walk,
)
from safecert.core.graph.calculus import past_sontag
from safecert.core.premises.space import Space
from safecert.steering.search import Field
from safecert.steering.simplex.dual import solve_plain
from safecert.support.arrays import Array
from safecert.support.locks import once

_GROWING = ("mul", "exp", "expm1", "pow", "sinh", "cosh")
_STILL = 1e-8  # of a state's usual speed. A slower leak is rounding in the study's constants
_NEAR = 1e-10  # of the set's size. A point that near a surface is on it


class Flux:
    """How fast a function of the state rises, where it is about to turn negative."""

    def __init__(self, probe: "Probe", function: Node, hostile: bool = False) -> None:
        """Under the controller, or without one the best input; if `hostile`, the worst input."""
        plant, bounds = probe.problem.plant, probe.problem.input_set
        controlled = probe.backup.controller and not hostile
        slopes = gradient(function, plant.x)
        fields = [probe.field] if controlled else plant.directions
        self.rates = [total(s * f for s, f in zip(slopes, field)) for field in fields]
        self._sizes = [1.0] if controlled else [1.0, *np.maximum(-bounds.lower, bounds.upper)]
        # Axis by axis, so that a fast state cannot hide a slow leak.
        speeds = [
            total(abs(entry) * parameter(size) for entry, size in zip(axis, self._sizes))
            for axis in zip(*fields)
        ]
        usual = np.nan_to_num(probe.barriers.on_grid(speeds)(probe.typical), posinf=0)
        still, near = (
            total(abs(s) * parameter(size) for s, size in zip(slopes, sizes))
            for sizes in (_STILL * np.median(usual, axis=0), _NEAR * probe.spread)
        )
        self.function, self._probe = function, probe
        self.value = probe.where_charted(function, np.inf)
        self._scan = probe.barriers.on_grid([near, still, *self.rates])
        self._sign = -1 if hostile else 1

    def rate(self, points: Array) -> Array:
        """NaN where there is no rate to go by: it is not finite, or the function is flat."""
        return self._rate_and_allowance(points)[0]

    def leaks(self, points: Array) -> Array:
        """Whether the state seems to move outward, or the rate is NaN."""
        rate, allowance = self._rate_and_allowance(points)
        return ~(rate >= -allowance)

    def surely_leaks(self, points: Array) -> Array:
        """By more than rounding could explain, as far out it may."""
        rate, allowance = self._rate_and_allowance(points)
        if not (leaks := rate < -allowance).any():
            return np.asarray(leaks)
        return np.asarray(rate < -allowance - 16 * self._rounding(points)[:, 1:] @ self._sizes)

    def near(self, points: Array) -> Array:
        """The value below which a point counts as on the surface."""
        return np.nan_to_num(self._scan(points)[:, 0], posinf=0)

    def on_surface(self, points: Array) -> Array:
        """False where the function jumps, or passes through a pole."""
        size = np.abs(self.value(points))
        excess = size - 10 * self.near(points)
        if (excess > 0).any():
            excess = excess - 64 * self.rounding(points)
        # At a pole the slope and the rounding are vast too.
        usual = np.median(np.abs(self.value(self._probe.typical)))
        return np.asarray((excess <= 0) & ~((size > 1e6 * usual) & (usual > 0)))

    def rounding(self, points: Array) -> Array:
        """In the value."""
        return self._rounding(points)[:, 0]

    @once
    def _rounding(self) -> Program:
        problem = self._probe.problem
        errors = rounding(problem.on_grid([self.function, *self.rates]))
        return lower(errors, problem.grid.coordinates)

    def _rate_and_allowance(self, points: Array) -> tuple[Array, Array]:
        columns = self._scan(points)
        slope, rate = columns[:, 0], columns[:, 2]
        if columns.shape[1] > 3:
            rows, region = self._sign * columns[:, None, 2:], self._probe.barriers.region
            rate = self._sign * solve_plain(region, rows[..., 0], rows[..., 1:]).margin
        return np.where((slope > 0) & np.isfinite(rate), rate, np.nan), columns[:, 1]


class Probe:
    """`faces` are the set's own: each is non-negative on all of it. `field` is the closed loop, or
    with no controller the plant. `typical` holds points that set the scale of rounding errors.
    """

    def __init__(self, space: Space, index: int) -> None:
        self.space, self.barriers, self.index = space, space.barriers, index
        self.problem = problem = space.barriers.problem
        self.backup = backup = problem.backups[index]
        whole = backup.choose == len(backup.components)
        self.faces = list(dict.fromkeys(backup.components)) if whole else [backup.level]
        self.field = problem.plant.closed_loop(backup.controller or problem.plant.u)
        self.switches = can_jump(past_sontag(self.field))
        self.level = self.where_charted(backup.level, -np.inf)
        self.constraint = self.where_charted(minimum(problem.psi), -np.inf)
        self.typical = problem.grid.lower[None]
        self._fluxes: dict[tuple[Node, bool], Flux] = {}

    def where_charted(self, function: Node, elsewhere: float) -> Field:
        """-inf for NaN; and `elsewhere` where the chart is undefined, which is no state."""
        if self.problem.grid.has_chart:
            size = or_else(maximum(map(abs, self.problem.plant.x)), np.inf)
            function = if_less(size, np.inf, function, elsewhere)
        return self.barriers.field(function)

    @once
    def spread(self) -> Array:
        """The set's size along each state."""
        states = self.barriers.chart(self.typical)
        return np.asarray(np.maximum(states.std(axis=0), 1e-9 * np.abs(states).max(axis=0)) + 1e-30)

    @once
    def excess(self) -> Field:
        controller = self.backup.controller or ()
        return self.barriers.field(self.problem.input_set.excess(controller), np.inf)

    def worst_rates(self, function: Node) -> list[list[Node]]:
        """`Lf` and `Lg`, in as many variants as one input must serve."""
        plant, lift = self.problem.plant, self.space.lift
        if not lift:
            return [plant.lie_derivatives(function)]
        return lift.exposure.rates(gradient(function, plant.x))

    def flux(self, function: Node, hostile: bool = False) -> Flux:
        if (function, hostile) not in self._fluxes:
            self._fluxes[function, hostile] = Flux(self, function, hostile)
        return self._fluxes[function, hostile]

    def wall(self, constraint: Node) -> Flux:
        """Nothing but a controller holds an explicit set back from a constraint."""
        return self.flux(constraint, hostile=not self.backup.controller)

    def resolved(self, points: Array) -> Array:
        """False so far out that any function seems to jump from one double to the next."""
        spread = self.typical.std(axis=0)
        unit = np.where(spread > 0, spread, np.maximum(np.abs(self.typical[0]), 1))
        return np.asarray(
            (np.abs(points) <= 1e10 * unit + np.abs(self.typical).max(axis=0)).all(axis=1)
        )

    def overflows(self, functions: Sequence[Node], points: Array) -> Array:
        """Whether a value on the way to these is too large for a double, which is no fault."""
        steps = walk(self.problem.on_grid(functions))
        growing = [step for step in steps if step.groups and step.op in _GROWING]
        parts = [part for step in growing for part in (step, step.args[0], step.args[-1])]
        values = evaluate(parts, self.problem.grid.coordinates, points)
        result, first, last = np.moveaxis(values.reshape(len(points), len(growing), 3), 2, 0)
        return np.asarray((np.isinf(result) & np.isfinite(first) & np.isfinite(last)).any(axis=1))
