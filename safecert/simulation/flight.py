"""Fly the plant under a filter whose input is held over each step."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Protocol

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.barrier.scale import state_scale
from safecert.core.guard.decision import Decision
from safecert.simulation.held_plant import HeldPlant
from safecert.support.arrays import Array
from safecert.support.locks import once

# This returns the filter's rows. Few scripts need them, so they are computed only when asked for.
LazyRows = Callable[[], Array]
# A script maps the time, the state and the filter's rows to a nominal input or a disturbance.
Script = Callable[[float, Array, LazyRows], Array]
# This maps the time and the true state to the error that is added to give the filter's estimate.
ErrorScript = Callable[[float, Array], Array]


class FlownFilter(Protocol):
    """What a flight needs of a filter."""

    def reset(self) -> None: ...

    def rows(self, x: Array) -> Array: ...

    def decide(self, x: Array, nominal: Array) -> Decision: ...


@dataclass(frozen=True)
class Mission:
    """Where a flight starts, how long it lasts, and what its pilot and any disturbance do.

    `step` is how often the filter runs, unless the study has a period. The pilot and the filter see
    the state with the `error` added. `first_inputs` are under way at the start, oldest first. They
    are repeated or cut to fit the delay, and by default they are the centre of `U`.
    """

    start: Array
    duration: float
    step: float
    pilot: Script
    disturbance: Script | None = None
    error: ErrorScript | None = None
    first_inputs: Array | None = None


@dataclass(frozen=True)
class FlightOutcome:
    """The totals of one flight, as summaries store them.

    `min_constraint` is the least value of any constraint, which `constraint` had at `time`.
    `fallbacks`, `guard_acted` and `guaranteed` count the `decisions` of each kind.
    """

    min_constraint: float
    constraint: str | None
    time: float | None
    starts_inside: bool
    broke_constraint: bool
    fallbacks: int
    guard_acted: int
    guaranteed: int
    decisions: int
    min_h: float


@dataclass(frozen=True)
class Flight:
    """The record of one flight. Each array has a row for each decision.

    Attributes:
        names: the names of the constraints.
        error: what was added to the true `state` to give the estimate.
        input: the filter's input, which takes effect after any delay.
        constraint: the value of each constraint, or -inf where it is NaN.
        lowest: the least value of each constraint over the step that ends there.
    """

    step: float
    names: list[str]
    decisions: list[Decision]
    state: Array
    error: Array
    nominal: Array
    input: Array
    disturbance: Array
    constraint: Array
    lowest: Array

    @once
    def h(self) -> Array:
        return np.array([decision.h for decision in self.decisions])

    @once
    def omega(self) -> Array:
        return np.array([decision.omega for decision in self.decisions])

    @once
    def backup(self) -> Array:
        return np.array([decision.backup for decision in self.decisions], dtype=np.int32)

    @once
    def guard_acted(self) -> Array:
        return np.array([decision.guard_acted for decision in self.decisions])

    @once
    def guaranteed(self) -> Array:
        return np.array([decision.verdict.supported for decision in self.decisions])

    @once
    def fallback(self) -> Array:
        return np.array([decision.fallback is not None for decision in self.decisions])

    @once
    def outcome(self) -> FlightOutcome:
        least = self.lowest.min(initial=np.inf)
        places = np.argwhere(self.lowest == least)
        return FlightOutcome(
            min_constraint=least,
            constraint=self.names[places[0, 1]] if len(places) else None,
            time=places[0, 0] * self.step if len(places) else None,
            starts_inside=bool(self.h[0] >= 0 or self.guaranteed[0]),
            broke_constraint=bool(least < 0),
            fallbacks=int(self.fallback.sum()),
            guard_acted=int(self.guard_acted.sum()),
            guaranteed=int(self.guaranteed.sum()),
            decisions=len(self.decisions),
            min_h=self.h.min(),
        )


class Simulator:
    """Flies the real plant of a problem. A disturbance is held over each step, as the input is.

    A mission with no disturbance flies with the uncertainty at its centre.
    """

    def __init__(self, barriers: Barriers) -> None:
        self._problem = problem = barriers.problem
        plant, self._no_disturbance = problem.plant, np.empty(0)
        if real := plant.uncertainty:
            plant = replace(plant, u=(*plant.u, *real.w), dynamics=real.dynamics)
            self._no_disturbance = real.centre
        self._plant = HeldPlant(plant, problem.psi, state_scale(barriers, 0))

    def step(self, mission: Mission) -> float:
        """Return the time between the filter's decisions."""
        return self._problem.period or mission.step

    def decisions(self, mission: Mission) -> int:
        """Return how many decisions the mission takes, counting the one at its end."""
        return round(mission.duration / self.step(mission)) + 1

    def fly(
        self,
        filters: Sequence[FlownFilter],
        mission: Mission,
        advance: Callable[[float], None] = lambda amount: None,
    ) -> list[Flight]:
        """Return a flight under each filter. `advance` is told of the decisions that are done.

        The flights run side by side, since a step of the plant costs no more for several.
        """
        problem, step, count = self._problem, self.step(mission), self.decisions(mission)
        n, m, flights = len(problem.plant.x), len(problem.plant.u), len(filters)
        state, nominal = np.empty((count + 1, flights, n)), np.empty((count, flights, m))
        constraint, lowest = np.empty((2, count + 1, flights, len(problem.constraints)))
        error, waiting = np.zeros((count, flights, n)), problem.timing.pending
        disturbance = np.tile(self._no_disturbance, (count, flights, 1))
        first = problem.input_set.centre if mission.first_inputs is None else mission.first_inputs
        inputs = np.zeros((waiting + count, flights, m))
        inputs[:waiting] = np.resize(first, (waiting, 1, m))
        decisions: list[list[Decision]] = [[] for _ in filters]
        state[0] = mission.start
        constraint[0] = lowest[0] = self._plant(state[0], np.c_[inputs[0], disturbance[0]], 0).last
        # A delay that is not in whole periods changes the input part of the way through each step.
        early = problem.timing.first_span if waiting else step
        spans = [early, step - early] if step - early > 1e-12 * step else [step]
        for safety in filters:
            safety.reset()
        for k in range(count):
            for i, (safety, x) in enumerate(zip(filters, state[k])):
                if mission.error:
                    error[k, i] = mission.error(k * step, x)
                rows = cache(partial(safety.rows, estimate := x + error[k, i]))
                nominal[k, i] = mission.pilot(k * step, estimate, rows)
                if mission.disturbance:
                    disturbance[k, i] = mission.disturbance(k * step, x, rows)
                decisions[i].append(decision := safety.decide(estimate, nominal[k, i]))
                inputs[waiting + k, i] = decision.u
            state[k + 1], lowest[k + 1] = state[k], np.inf
            for u, span in zip(inputs[k:], spans):
                flown = self._plant(state[k + 1], np.concatenate([u, disturbance[k]], axis=1), span)
                state[k + 1], constraint[k + 1] = flown.end, flown.last
                lowest[k + 1] = np.minimum(lowest[k + 1], flown.least)
            if k % 100 == 99:
                advance(100 * flights)
        advance(count % 100 * flights)
        # A flight whose state has overflowed counts as breaking every constraint.
        lost = ~np.isfinite(state).all(axis=2)
        constraint[lost] = lowest[lost] = -np.inf
        return [
            Flight(
                step=step,
                names=[c.name for c in problem.constraints],
                decisions=decisions[i],
                state=state[:-1, i],
                error=error[:, i],
                nominal=nominal[:, i],
                input=inputs[waiting:, i],
                disturbance=disturbance[:, i],
                constraint=constraint[:-1, i],
                lowest=lowest[:-1, i],
            )
            for i in range(flights)
        ]
