"""Fly the plant under a filter whose input is held over each step."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.flowpipe.estimated.recovery import state_scale
from safecert.core.guard.assurance import Assurance
from safecert.core.model.problem import Problem
from safecert.jobs.filter.filter import Filter, FilterResult
from safecert.simulation.held_plant import HeldPlant
from safecert.support.arrays import Array

# From the time, the state and the filter's rows there, to the nominal input or the disturbance.
Script = Callable[[float, Array, Array], Array]


@dataclass(frozen=True)
class Mission:
    """`step` is how often the filter runs, unless the study has a period."""

    start: Array
    duration: float
    step: float
    pilot: Script
    disturbance: Script | None = None  # with none, the plant is the nominal one


@dataclass(frozen=True)
class Flight:
    """Each array has a row for each time, the last included."""

    step: float
    names: list[str]  # of the constraints
    state: Array
    nominal: Array
    input: Array
    disturbance: Array
    h: Array
    omega: Array
    backup: Array
    guard_acted: Array
    guaranteed: Array
    reasons: Array  # for each fallback; empty text where there was none
    caveats: Array
    constraint: Array  # a column for each constraint; -inf where it is NaN
    lowest: Array  # the same, but the least over the step that ends there

    @property
    def fallback(self) -> Array:
        return np.asarray(self.reasons != "")

    def outcome(self) -> dict[str, Any]:
        least = self.lowest.min(initial=np.inf)
        lowest = np.argwhere(self.lowest == least)
        return {
            "min_constraint": least,
            "constraint": self.names[lowest[0, 1]] if len(lowest) else None,
            "time": lowest[0, 0] * self.step if len(lowest) else None,
            "starts_inside": bool(self.h[0] >= 0),
            "broke_constraint": bool(least < 0),
            "fallbacks": int(self.fallback.sum()),
            "guard_acted": int(self.guard_acted.sum()),
            "guaranteed": int(self.guaranteed.sum()),
            "decisions": len(self.h),
            "min_h": self.h.min(),
        }


class Vehicle:
    def __init__(
        self, problem: Problem, method: str = "aggregate", assurance: Assurance | None = None
    ) -> None:
        self.problem = problem
        self.assurance = assurance or (Assurance(problem) if problem.period else None)
        self.filter = Filter(problem.under(method), assurance=self.assurance)
        plant, self.calm = problem.plant, np.empty(0)
        if real := plant.uncertainty:  # a disturbance is held over each period too
            plant = replace(plant, u=(*plant.u, *real.w), dynamics=real.dynamics)
            self.calm = real.centre
        self.plant = HeldPlant(plant, problem.psi, state_scale(Barriers(problem), 0))

    def step(self, mission: Mission) -> float:
        return self.problem.period or mission.step

    def decisions(self, mission: Mission) -> int:
        return round(mission.duration / self.step(mission)) + 1

    def fly(
        self, mission: Mission, advance: Callable[[float], None] = lambda amount: None
    ) -> Flight:
        return fly_abreast([self], mission, advance)[0]


def fly_abreast(
    vehicles: Sequence[Vehicle], mission: Mission, advance: Callable[[float], None]
) -> list[Flight]:
    """Vehicles of one problem. A period of the plant costs no more for several than for one."""
    first, fleet = vehicles[0], len(vehicles)
    problem, step, count = first.problem, first.step(mission), first.decisions(mission)
    n, m = len(problem.plant.x), len(problem.plant.u)
    state, nominal = np.empty((count + 1, fleet, n)), np.empty((count, fleet, m))
    constraint, lowest = np.empty((2, count + 1, fleet, len(problem.constraints)))
    held = np.tile(np.r_[np.zeros(m), first.calm], (count, fleet, 1))
    results: list[list[FilterResult]] = [[] for _ in vehicles]
    state[0] = mission.start
    constraint[0] = lowest[0] = first.plant(state[0], held[0], 0).last
    for k in range(count):
        for i, (vehicle, x) in enumerate(zip(vehicles, state[k])):
            rows = vehicle.filter.proposer.rows(x)
            nominal[k, i] = mission.pilot(k * step, x, rows)
            results[i].append(result := vehicle.filter.decide(x, rows, nominal[k, i]))
            held[k, i, :m] = result.u
            if mission.disturbance:
                held[k, i, m:] = mission.disturbance(k * step, x, rows)
        flown = first.plant(state[k], held[k], step)
        state[k + 1], constraint[k + 1], lowest[k + 1] = flown.end, flown.last, flown.least
        if k % 100 == 99:
            advance(100 * fleet)
    advance(count % 100 * fleet)
    lost = ~np.isfinite(state).all(axis=2)
    constraint[lost] = lowest[lost] = -np.inf
    index = {name: j for j, name in enumerate(problem.backup_names)}
    return [
        Flight(
            step=step,
            names=[c.name for c in problem.constraints],
            state=state[:-1, i],
            nominal=nominal[:, i],
            input=held[:, i, :m],
            disturbance=held[:, i, m:],
            h=np.array([result.h for result in own]),
            omega=np.array([result.omega for result in own]),
            backup=np.array([index[result.backup] for result in own], dtype=np.int32),
            guard_acted=np.array([result.guard_acted for result in own]),
            guaranteed=np.array([result.guaranteed for result in own]),
            reasons=np.array([result.reason for result in own], dtype=object),
            caveats=np.array([result.caveat for result in own], dtype=object),
            constraint=constraint[:-1, i],
            lowest=lowest[:-1, i],
        )
        for i, own in enumerate(results)
    ]
