"""What the guard asks of one backup, at one state."""

from abc import ABC, abstractmethod
from itertools import product

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.barrier.region import Region, admit
from safecert.core.compiler.scan import Scan, compiled
from safecert.core.flowpipe.estimated.held import FLOOR, HeldSimulation
from safecert.core.flowpipe.estimated.recovery import (
    HELD_TOLERANCES,
    most_steps,
    state_scale,
    typical_states,
)
from safecert.core.flowpipe.outcomes import Outcome
from safecert.core.model.problem import Row
from safecert.simulation.held_plant import HeldPlant
from safecert.support.arrays import Array

_MOST_CORNERS = 6  # inputs, up to which all corners of U are tried
_RECOVERS = float(Outcome.RECOVERS)


class GuardedBackup(ABC):
    def __init__(self, barriers: Barriers, index: int) -> None:
        problem, backup = barriers.problem, barriers.problem.backups[index]
        assert problem.period is not None
        self._problem, self._backup, self._period = problem, backup, problem.period
        self._region, self._scale = barriers.region, state_scale(barriers, index)
        self._plant = HeldPlant(problem.plant, [backup.level, *problem.psi], self._scale)
        self._law = backup.controller and compiled(backup.controller, problem.plant.x)

    @abstractmethod
    def fly(self, x: Array, inputs: Array, own: Array | int) -> Array:
        """After a period of each input: the outcome, and the time and state at which it came.

        `own` is 1 for an input that is the controller's.
        """

    @abstractmethod
    def recovers(self, x: Array, own: Array) -> bool:
        """By the map's own test, so that a certified state always has its guarantee."""

    @abstractmethod
    def leads(self, before: Array, u: Array, x: Array) -> bool:
        """Whether a period of `u` can end at `x`, on a flow that this backup could go on with."""

    def on_course(self, x: Array, age: int) -> bool:
        """Whether a verified flow could be here, this many periods after its first one."""
        return True

    def accepts(self, x: Array, u: Array) -> bool:
        """Whether it recovers after one period of `u`."""
        return self.recovers_after(x, u[None])[0]

    def recovers_after(self, x: Array, inputs: Array, own: Array | int = 0) -> list[bool]:
        return [outcome == _RECOVERS for outcome in self.fly(x, inputs, own)[:, 0].tolist()]

    def own_input(self, x: Array, hint: Array) -> Array:
        """Its controller's. With none: `hint` or an extreme of `U`, whichever ends deepest."""
        if self._law:
            u = self._law(x[None])[0]
            u = np.where(np.isnan(u), self._region.centre, u)
            admit(u, self._region)
            return u
        inputs = np.vstack([hint, _extremes(self._region)])
        flown = self._plant(np.tile(x, (len(inputs), 1)), inputs, self._period)
        depth, kept = np.fmax(flown.last[:, 0], -np.inf), (flown.least[:, 1:] >= 0).all(axis=1)
        return np.asarray(inputs[np.lexsort((-depth, ~kept))[0]])

    def failing_row(self, x: Array, u: Array) -> Row:
        """Where the flow goes wrong after a period of `u`."""
        outcome, time, *state = self.fly(x, u[None], 0)[0]
        barriers, name = Barriers(self._problem), "set"
        over = time > self._backup.horizon * (1 + 1e-9) and outcome != Outcome.BREAKS
        if outcome == Outcome.LEAVES:
            name = "U"
        elif self._problem.constraints and not over:
            psi = compiled(self._problem.psi, self._problem.plant.x)
            usual = np.nanmedian(np.abs(psi(typical_states(barriers))), axis=0)
            shares = np.nan_to_num(psi([state])[0], nan=-np.inf) / (usual + 1e-300)
            name = self._problem.constraints[int(shares.argmin())].name
        return Row(self._backup.name, name, time)


class HeldBackup(GuardedBackup):
    """On an exact plant."""

    def __init__(self, barriers: Barriers, index: int) -> None:
        super().__init__(barriers, index)

        def scan(side: int) -> Scan:
            sweep = HeldSimulation(self._problem, self._backup, self._scale, side)
            flight = sweep.step().until_ended(most_steps(self._backup, self._period))
            stages = sweep.start_with(), flight, sweep.finish(whole=True)
            return Scan(*stages, single=True, narrow=bool(side))

        # One input leaves lanes idle, so its two shadows fly side by side.
        self._scan, [(self._pair, _)] = scan(0), Scan.abreast([scan(1), scan(-1)])

    def fly(
        self, x: Array, inputs: Array, own: Array | int, tolerance: float = HELD_TOLERANCES[0]
    ) -> Array:
        n = len(x)
        jobs = np.empty((len(inputs), n + inputs.shape[1] + 2))
        jobs[:, :n], jobs[:, n:-2], jobs[:, -2], jobs[:, -1] = x, inputs, own, tolerance
        return self._scan(jobs)

    def accepts(self, x: Array, u: Array) -> bool:
        job = [*x.tolist(), *u.tolist(), 0.0, HELD_TOLERANCES[0]]
        found = self._pair(np.array([job, job]))
        return found.item(0, 0) == found.item(1, 0) == _RECOVERS

    def recovers(self, x: Array, own: Array) -> bool:
        for tolerance in HELD_TOLERANCES:
            if (outcome := self.fly(x, own[None], 1, tolerance)[0, 0]) != Outcome.DOUBTFUL:
                break
        return bool(outcome == Outcome.RECOVERS)

    def leads(self, before: Array, u: Array, x: Array) -> bool:
        """To within the least doubt of a verified flow."""
        end = self._plant(before[None], u[None], self._period).end[0]
        return bool(self._law and (np.abs(x - end) <= FLOOR * self._scale).all())


def _extremes(region: Region) -> Array:
    count = len(region.half)
    signs = np.vstack([np.eye(count), -np.eye(count)])
    if 1 < count <= _MOST_CORNERS:
        signs = np.vstack([signs, list(product((-1, 1), repeat=count))])
    inputs = region.middle + region.half * signs
    for u in inputs:
        admit(u, region)
    return np.asarray(inputs)
