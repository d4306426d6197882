"""Fly the plant under a filter: the input is held over each step, and the step is RK4."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from safecert.control.filter import Filter
from safecert.kernels.compiler.scan import compiled
from safecert.kernels.flows import runge_kutta
from safecert.study import Problem
from safecert.support.arrays import Array

# From the step's number, the state and the filter's rows there, to the nominal input.
Pilot = Callable[[int, Array, Array], Array]


@dataclass(frozen=True)
class Flight:
    """Each array has a row for each time, the last included."""

    state: Array
    nominal: Array
    input: Array
    h: Array
    omega: Array
    fallback: Array
    backup: Array
    constraint: Array  # a column for each constraint; -inf where it is NaN
    names: list[str]  # of the constraints
    step: float

    def outcome(self) -> dict[str, Any]:
        least = self.constraint.min(initial=np.inf)
        lowest = np.argwhere(self.constraint == least)
        return {
            "min_constraint": least,
            "constraint": self.names[lowest[0, 1]] if len(lowest) else None,
            "time": lowest[0, 0] * self.step if len(lowest) else None,
            "starts_inside": bool(self.h[0] >= 0),
            "broke_constraint": bool(least < 0),
            "fallbacks": int(self.fallback.sum()),
            "min_h": self.h.min(),
        }


class Vehicle:
    def __init__(self, problem: Problem, method: str, step: float) -> None:
        self.problem, self._step = problem, step
        plant = self.problem.plant
        self._filter = Filter(problem.under(method))
        self._advance = compiled(runge_kutta(plant.dynamics, plant.x, step), plant.x + plant.u)
        self._constraints = compiled(self.problem.psi, plant.x)

    def fly(
        self,
        start: Array,
        steps: int,
        pilot: Pilot,
        advance: Callable[[float], None] = lambda amount: None,
    ) -> Flight:
        count, names = steps + 1, self.problem.backup_names
        state = np.empty((count, len(start)))
        nominal, applied = np.empty((2, count, len(self.problem.plant.inputs)))
        h, omega = np.empty((2, count))
        fallback, backup = np.empty(count, dtype=bool), np.empty(count, dtype=np.int32)
        x = np.array(start, dtype=float)[None]
        for k in range(count):
            rows = self._filter.rows(x)
            state[k], nominal[k] = x[0], pilot(k, x[0], rows)
            result = self._filter.decide(x, rows, nominal[k])
            applied[k], h[k], omega[k] = result.u, result.h, result.omega
            fallback[k], backup[k] = result.status != "ok", names.index(result.backup)
            x = self._advance(np.append(x, result.u)[None])
            if k % 100 == 99:
                advance(100)
        advance(count % 100)
        constraint = np.fmax(self._constraints(state), -np.inf)
        constraint[~np.isfinite(state).all(axis=1)] = -np.inf
        labels = [c.name for c in self.problem.constraints]
        return Flight(
            state, nominal, applied, h, omega, fallback, backup, constraint, labels, self._step
        )
