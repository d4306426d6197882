"""An uncertain plant as an exact one: each uncertain entry becomes one more state, with rate 0.

A premise that holds at every lifted state then holds for every value of the uncertainty, and a
counterexample names one. The rates at an instant are the same for a signal as for a constant. Only
a held period tells them apart, and its proof uses `with_free_signals`.
"""

from dataclasses import replace

import numpy as np

from safecert.core.graph import ONE, ZERO, Node, apply, maximum, parameter, total, variables
from safecert.core.model.domain import Domain
from safecert.core.model.grid import AXES, Axis, Grid
from safecert.core.model.plant import STATE, Plant
from safecert.core.model.problem import Problem
from safecert.core.model.uncertainty import NamedValue
from safecert.support.arrays import Array


class Lift:
    """The lifting of one uncertain plant. The new states and axes come after the plant's own.

    Each new state is a share `s` from -1 to 1, for the value `centre + half * s`. The shares of a
    ball are first projected into the unit ball, so that every lifted state has an allowed value.

    Attributes:
        plant: the lifted plant, which is exact.
        count: the number of new states.
        ball_slacks: for each ball, a function that is negative where its shares lie outside it.
        projected: maps each projected share to the share that it equals within its ball.
    """

    def __init__(self, plant: Plant) -> None:
        assert plant.effective_uncertainty
        self.uncertainty = uncertainty = plant.effective_uncertainty
        self.count = len(uncertainty.w)
        self._coordinates, shares = variables(AXES, self.count), variables(STATE, self.count)
        self.projected: dict[Node, Node] = {}
        self.ball_slacks: list[Node] = []
        allowed = list(shares)
        for unknown, part in uncertainty.parts():
            if unknown.ball:
                squares = total(share * share for share in shares[part])
                allowed[part] = [s / apply("sqrt", maximum([squares, ONE])) for s in shares[part]]
                self.projected |= zip(allowed[part], shares[part])
                self.ball_slacks.append(1 - squares)
        ranges = zip(uncertainty.centre, uncertainty.half, allowed)
        self._values = [parameter(centre) + parameter(half) * s for centre, half, s in ranges]
        rates = (*uncertainty.at(self._values), *[ZERO] * self.count)
        names = (*plant.states, *uncertainty.names)
        self.plant = Plant(names, plant.inputs, (*plant.x, *shares), plant.u, rates)

    def grid(self, grid: Grid) -> Grid:
        """Return a grid with an axis from -1 to 1 for each new state."""
        return replace(
            grid,
            axes=(*grid.axes, *(Axis(name, -1, 1, 2) for name in self.uncertainty.names)),
            coordinates=(*grid.coordinates, *self._coordinates),
            state=(*grid.state, *self._coordinates),
        )

    def problem(self, problem: Problem) -> Problem:
        """Return the problem with the lifted plant and grid."""
        return replace(problem, plant=self.plant, grid=self.grid(problem.grid))

    def domain(self, domain: Domain) -> Domain:
        """Return the domain of the same states, with every value of the uncertainty."""
        ones = np.ones(self.count)
        lower, upper = np.r_[domain.lower, -ones], np.r_[domain.upper, ones]
        return Domain(self.grid(domain.grid), lower, upper, domain.far)

    def unlifted(self, domain: Domain) -> Domain:
        """Return a lifted domain without its new axes."""
        grid, kept = domain.grid, slice(-self.count)
        axes, coordinates, state = grid.axes[kept], grid.coordinates[kept], grid.state[kept]
        grid = replace(grid, axes=axes, coordinates=coordinates, state=state)
        return Domain(grid, domain.lower[kept], domain.upper[kept], domain.far)

    def with_free_signals(self) -> tuple[list[Node], dict[Node, tuple[Node, Node]]]:
        """Return the lifted rates with a new variable for each signal, and each variable's range.

        An uncertain constant keeps its lifted state. The ranges are widened for rounding.
        """
        uncertainty, free = self.uncertainty, variables("any value", self.count)
        choices = zip(self._values, free, uncertainty.constant)
        values = [lifted if constant else signal for lifted, signal, constant in choices]
        centre, half = uncertainty.centre, uncertainty.half
        half = half + 2.0**-50 * (half + np.abs(centre))
        ends = zip(map(parameter, centre - half), map(parameter, centre + half))
        return [*uncertainty.at(values), *[ZERO] * self.count], dict(zip(free, ends))

    def extended(self, rows: Array, value: NamedValue | None = None) -> Array:
        """Return states or coordinates with the shares of a value, by default the nominal one."""
        uncertainty, shares = self.uncertainty, np.zeros(self.count)
        if value:
            offsets = uncertainty.flat(value) - uncertainty.centre
            shares = np.clip(offsets / np.where(uncertainty.half > 0, uncertainty.half, 1), -1, 1)
        return np.concatenate([rows, np.broadcast_to(shares, (*rows.shape[:-1], self.count))], -1)

    def value(self, row: Array) -> NamedValue:
        """Return the value of the uncertainty that a lifted state or point stands for."""
        uncertainty, shares = self.uncertainty, row[-self.count :].clip(-1, 1)
        for unknown, part in uncertainty.parts():
            shares[part] /= max(np.linalg.norm(shares[part]), 1) if unknown.ball else 1
        return uncertainty.named(uncertainty.centre + uncertainty.half * shares)
