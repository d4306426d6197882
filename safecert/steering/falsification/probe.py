"""One backup's functions, compiled for the points of a search space."""

from collections.abc import Sequence

import numpy as np

from safecert.core.compiler.scan import compiled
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
from safecert.core.graph.structure import without_sontag_branches
from safecert.core.premises.terminal_set import set_barriers
from safecert.steering.falsification.errors import Harm, WorstInput
from safecert.steering.falsification.space import SearchSpace
from safecert.steering.search import Field
from safecert.steering.simplex.dual import solve_plain
from safecert.support.arrays import Array
from safecert.support.locks import once

_GROWING = ("mul", "exp", "expm1", "pow", "sinh", "cosh")
# A leak that is slower than this share of a state's usual speed is rounding in the study's numbers.
_NEGLIGIBLE = 1e-8
_NEAR = 1e-10  # A point within this share of the set's size from a surface is on it.


class Flux:
    """The rate at which a function of the state rises, near the surface where it is zero.

    The rate is under the controller, or under the best input if there is none. With `worst_input`
    it is under the worst input in `U`. A state *leaks* where that rate is negative.
    """

    def __init__(self, probe: Probe, function: Node, worst_input: bool = False) -> None:
        plant, bounds = probe.problem.plant, probe.problem.input_set
        controlled = probe.backup.controller and not worst_input
        slopes = gradient(function, plant.x)
        fields = [probe.field] if controlled else plant.directions
        self.rates = [total(s * f for s, f in zip(slopes, field)) for field in fields]
        self._sizes = [1.0] if controlled else [1.0, *np.maximum(-bounds.lower, bounds.upper)]
        # Speeds are taken state by state, so that a fast one cannot hide a slow leak.
        speeds = [
            total(abs(entry) * parameter(size) for entry, size in zip(axis, self._sizes))
            for axis in zip(*fields)
        ]
        usual = np.nan_to_num(probe.barriers.on_grid(speeds)(probe.typical), posinf=0)
        allowance, near = (
            total(abs(s) * parameter(size) for s, size in zip(slopes, sizes))
            for sizes in (_NEGLIGIBLE * np.median(usual, axis=0), _NEAR * probe.spread)
        )
        self.function, self._probe = function, probe
        self.value = probe.where_charted(function, np.inf)
        self._scan = probe.barriers.on_grid([near, allowance, *self.rates])
        self._sign = -1 if worst_input else 1

    def rate(self, points: Array) -> Array:
        """Return the rate at each point, or NaN where it is not finite or the function is flat."""
        return self._rate_and_allowance(points)[0]

    def leaks(self, points: Array) -> Array:
        """Return whether each state seems to move outward, or has a rate that is NaN."""
        rate, allowance = self._rate_and_allowance(points)
        return ~(rate >= -allowance)

    def surely_leaks(self, points: Array) -> Array:
        """Return whether each state moves outward faster than rounding could explain."""
        rate, allowance = self._rate_and_allowance(points)
        if not (leaks := rate < -allowance).any():
            return np.asarray(leaks)
        return np.asarray(rate < -allowance - 16 * self._rounding(points)[:, 1:] @ self._sizes)

    def near(self, points: Array) -> Array:
        """Return for each point the size of value below which it counts as on the surface."""
        return np.nan_to_num(self._scan(points)[:, 0], posinf=0)

    def on_surface(self, points: Array) -> Array:
        """Return whether the function is zero at each point, and not at a jump or a pole."""
        size = np.abs(self.value(points))
        excess = size - 10 * self.near(points)
        if (excess > 0).any():
            excess = excess - 64 * self.rounding(points)
        # At a pole the slope and the rounding are vast too.
        usual = np.median(np.abs(self.value(self._probe.typical)))
        return np.asarray((excess <= 0) & ~((size > 1e6 * usual) & (usual > 0)))

    def rounding(self, points: Array) -> Array:
        """Return an estimate of the rounding error in the function's value at each point."""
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
    """The functions that searches evaluate for the backup with this `index`.

    Attributes:
        problem: the lifted problem, whose grid gives the coordinates of a point.
        set_barriers: the functions that are all non-negative exactly on the terminal set.
        field: the rate of each state under the controller. With none, the inputs stay free.
        switches: whether that field can jump.
        level: the one function that is non-negative exactly on the set.
        constraint: the least of the state constraints.
        typical: points that set the scale of sizes, speeds and rounding errors.
    """

    def __init__(self, space: SearchSpace, index: int) -> None:
        self.space, self.barriers, self.index = space, space.barriers, index
        self.problem = problem = space.barriers.problem
        self.backup = backup = problem.backups[index]
        self.set_barriers = set_barriers(backup)
        self.field = problem.plant.closed_loop(backup.controller or problem.plant.u)
        self.switches = can_jump(without_sontag_branches(self.field))
        self.level = self.where_charted(backup.level, -np.inf)
        self.constraint = self.where_charted(minimum(problem.psi), -np.inf)
        self.typical = problem.grid.lower[None]
        self._fluxes: dict[tuple[Node, bool], Flux] = {}

    def where_charted(self, function: Node, elsewhere: float) -> Field:
        """Compile a function, with -inf for NaN, and `elsewhere` where the chart gives no state."""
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
    def speeds(self) -> Array:
        """How fast each state usually moves on the set, under the controller."""
        rates = np.abs(self.barriers.on_grid(self.field)(self.typical))
        return np.asarray(np.median(np.nan_to_num(rates, posinf=0), axis=0))

    @once
    def worst_input(self) -> WorstInput:
        loop = self.space.problem.loop(self.backup)
        return WorstInput(loop, self.barriers, self.speeds, self.spread)

    @once
    def _excess(self) -> Harm:
        u = self.problem.plant.u
        excess = compiled([self.problem.input_set.excess(u)], u)
        return lambda states, inputs: np.fmin(excess(inputs)[:, 0], np.inf)

    def largest_input(self, points: Array) -> Array:
        """Return the controller's input under the error that takes it furthest out of `U`."""
        return self.worst_input(points, self._excess)

    def excess(self, points: Array) -> Array:
        """Return a value that is positive where the controller leaves `U`, or is NaN."""
        return self._excess(points, self.largest_input(points))

    def worst_rates(self, function: Node) -> list[list[Node]]:
        """Return a function's `Lf` and `Lg`, in as many variants as one input must serve."""
        plant, exposure = self.problem.plant, self.space.problem.exposure
        if not exposure:
            return [plant.lie_derivatives(function)]
        return exposure.rates(gradient(function, plant.x))

    def flux(self, function: Node, worst_input: bool = False) -> Flux:
        if (function, worst_input) not in self._fluxes:
            self._fluxes[function, worst_input] = Flux(self, function, worst_input)
        return self._fluxes[function, worst_input]

    def constraint_flux(self, constraint: Node) -> Flux:
        """Return the flux at a state constraint.

        With no controller it is under the worst input, since nothing then holds the state back from
        the constraint.
        """
        return self.flux(constraint, worst_input=not self.backup.controller)

    def resolved(self, points: Array) -> Array:
        """Return whether each point is near enough to the set's samples for a jump to be real.

        Far out, any function seems to jump from one double to the next.
        """
        spread = self.typical.std(axis=0)
        unit = np.where(spread > 0, spread, np.maximum(np.abs(self.typical[0]), 1))
        return np.asarray(
            (np.abs(points) <= 1e10 * unit + np.abs(self.typical).max(axis=0)).all(axis=1)
        )

    def overflows(self, functions: Sequence[Node], points: Array) -> Array:
        """Return whether evaluating these functions overflows at each point, which is no fault."""
        steps = walk(self.problem.on_grid(functions))
        growing = [step for step in steps if step.groups and step.op in _GROWING]
        parts = [part for step in growing for part in (step, step.args[0], step.args[-1])]
        values = evaluate(parts, self.problem.grid.coordinates, points)
        result, first, last = np.moveaxis(values.reshape(len(points), len(growing), 3), 2, 0)
        return np.asarray((np.isinf(result) & np.isfinite(first) & np.isfinite(last)).any(axis=1))
