"""Find a disturbance under which a backup fails, and fly it finely to confirm that it does."""

from dataclasses import dataclass, replace

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.barrier.scale import state_scale
from safecert.core.model.schedule import CLOCK
from safecert.core.model.uncertainty import NamedValue
from safecert.simulation.held_plant import HeldPlant
from safecert.support.arrays import Array
from safecert.support.locks import once


@dataclass(frozen=True)
class Disturbance:
    """A disturbance under which a backup fails.

    The condition named `constraint` breaks first, by `time`, and falls to `least`. The uncertainty
    takes each of the `values` from the matching entry of `times` on.
    """

    backup: str
    constraint: str
    time: float
    least: float
    times: Array
    values: list[NamedValue]


class DisturbanceFinder:
    """Searches for disturbances against backup `index`, which has a flow on an uncertain plant."""

    def __init__(self, barriers: Barriers, index: int) -> None:
        self._barriers, self._index = barriers, index
        self._backup = barriers.problem.backups[index]
        self._closed_loop = barriers.problem.loop(self._backup)

    @once
    def _loop(self) -> HeldPlant:
        """The closed loop. Its inputs are the uncertainty, and then the backup's clock."""
        problem, backup, loop = self._barriers.problem, self._backup, self._closed_loop
        assert problem.uncertainty and backup.controller
        inputs = (*problem.uncertainty.w, CLOCK)
        plant = replace(problem.plant, u=inputs, dynamics=tuple(loop.real_field))
        watched = [*problem.psi, problem.input_set.slack(loop.controller)]
        return HeldPlant(plant, [*watched, backup.final], state_scale(self._barriers, self._index))

    def __call__(self, state: Array) -> Disturbance | None:
        """Return a disturbance under which the backup fails from `state`, or None if none is found.

        It is followed from the first condition that breaks to the lowest point of that dip. A
        condition counts as broken only where two integrations of different fineness both break it.
        """
        problem, backup = self._barriers.problem, self._backup
        assert problem.uncertainty
        signal = self._barriers.robust[self._index].disturbance(state[None])[1][0]
        times, least = np.r_[0, self._closed_loop.schedule.times], []
        for value, clock, step in zip(signal, times, np.diff(times)):
            flown = self._loop(state[None], np.r_[value, clock][None], step, roughly=True)
            state = flown.end[0]
            least.append(np.maximum(flown.least, flown.coarse_least)[0, :-1])
        # There is a row for each step, and a column for each constraint, for `U` and for the set.
        # The set counts only at the last step, and a value that was never computed breaks nothing.
        slacks = np.c_[np.nan_to_num(least, nan=0, neginf=-np.inf), np.zeros(len(signal))]
        slacks[-1, -1] = np.nan_to_num(flown.last[0, -1], nan=0, neginf=-np.inf)
        if not len(broken := np.argwhere(slacks < 0)):
            return None
        first, column = broken[0]
        recovered = np.flatnonzero(slacks[first:, column] >= 0)
        last = first + int(
            slacks[first:, column][: recovered[0] if len(recovered) else None].argmin()
        )
        changes = np.flatnonzero(np.r_[True, np.diff(signal[: last + 1], axis=0).any(axis=1)])
        return Disturbance(
            backup=backup.name,
            constraint=[*(c.name for c in problem.constraints), "U", "set"][column],
            time=times[first + 1],
            least=slacks[last, column],
            times=times[changes],
            values=[problem.uncertainty.named(signal[k]) for k in changes],
        )
