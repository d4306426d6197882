"""The audit's view of an uncertain plant: each uncertain entry is one more state, at rest.

A premise that holds at every state then holds for every value, and a counterexample names one.
Rates at an instant are the same for a signal as for a constant. Only a held period tells them
apart, and `loosened` serves that.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from safecert.core.graph import ONE, ZERO, Node, apply, maximum, parameter, total, variables
from safecert.core.model.grid import AXES, Axis
from safecert.core.model.plant import STATE, Plant
from safecert.core.model.problem import Problem
from safecert.support.arrays import Array


class Lift:
    """The new states are `shares` from -1 to 1. Those of a ball are drawn into it."""

    def __init__(self, problem: Problem, shares: tuple[Node, ...] = ()) -> None:
        assert problem.uncertainty and problem.exposure
        self.uncertainty = uncertainty = problem.uncertainty
        self.exposure, plant, grid = problem.exposure, problem.plant, problem.grid
        self.count = len(uncertainty.w)
        self.shares = shares or variables(STATE, self.count)
        coordinates = variables(AXES, self.count)
        self.drawn_in: dict[Node, Node] = {}  # each is its share, wherever `rooms` are not negative
        self.rooms: list[Node] = []
        drawn = list(self.shares)
        for unknown, part in uncertainty.parts():
            if unknown.ball:
                squares = total(share * share for share in self.shares[part])
                drawn[part] = [s / apply("sqrt", maximum([squares, ONE])) for s in drawn[part]]
                self.drawn_in |= zip(drawn[part], self.shares[part])
                self.rooms.append(1 - squares)
        ranges = zip(uncertainty.centre, uncertainty.half, drawn)
        self._values = [parameter(centre) + parameter(half) * s for centre, half, s in ranges]
        rates = (*uncertainty.at(self._values), *[ZERO] * self.count)
        names = (*plant.states, *uncertainty.names)
        self.problem = replace(
            problem,
            plant=Plant(names, plant.inputs, (*plant.x, *self.shares), plant.u, rates),
            grid=replace(
                grid,
                axes=(*grid.axes, *(Axis(name, -1, 1, 2) for name in uncertainty.names)),
                coordinates=(*grid.coordinates, *coordinates),
                state=(*grid.state, *coordinates),
            ),
        )

    def loosened(self) -> tuple[list[Node], dict[Node, tuple[Node, Node]]]:
        """The rates with a new variable for each signal, and the range of each of those."""
        own, fresh = self.uncertainty, variables("any value", self.count)
        values = [
            old if still else new for old, new, still in zip(self._values, fresh, own.constant)
        ]
        room = own.half + 2.0**-50 * (own.half + np.abs(own.centre))
        ends = zip(map(parameter, own.centre - room), map(parameter, own.centre + room))
        return [*own.at(values), *[ZERO] * self.count], dict(zip(fresh, ends))

    def raised(self, rows: Array, named: dict[str, Any] | None = None) -> Array:
        """States or points, with this value or else the nominal one."""
        own, shares = self.uncertainty, np.zeros(self.count)
        if named:
            offsets = own.flat(named) - own.centre
            shares = np.clip(offsets / np.where(own.half > 0, own.half, 1), -1, 1)
        return np.concatenate([rows, np.broadcast_to(shares, (*rows.shape[:-1], self.count))], -1)

    def value(self, row: Array) -> dict[str, Any]:
        """Of a lifted state or point."""
        own, shares = self.uncertainty, row[-self.count :].clip(-1, 1)
        for unknown, part in own.parts():
            shares[part] /= max(np.linalg.norm(shares[part]), 1) if unknown.ball else 1
        return own.named(own.centre + own.half * shares)
