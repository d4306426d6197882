"""What the audit lets a filter claim: by which backups, and at which states."""

from collections.abc import Iterable

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.model.backup import Backup
from safecert.core.model.chart import ON_SURFACE
from safecert.core.model.problem import Problem
from safecert.core.model.status import HELD, PREMISE_NAMES
from safecert.core.premises.space import Space
from safecert.jobs.audit.audit import check_premises
from safecert.steering.filter.locator import Locator
from safecert.storage.checks import Check
from safecert.support.arrays import Array
from safecert.support.message import Text

_ROUNDING = 1e-9


def unending(backup: Backup) -> str:
    return f"'{backup.name}' has no set: it claims safety for {backup.horizon:g} and nothing after"


class Assurance:
    """A backup gives the guarantee unless one of its premises fails.

    Those are decided here, unless `checks` come from an audit of the same problem.
    """

    def __init__(self, problem: Problem, checks: Iterable[Check] | None = None) -> None:
        barriers, required = Barriers(problem), problem.requirements.reach
        space = Space.of(barriers)
        space = (space.holding(required) if len(required) else None) or space
        checks = check_premises(barriers).checks if checks is None else checks
        self.checks = checks = [check for check in checks if check.name in (*PREMISE_NAMES, HELD)]
        self._decided = {check.backup for check in checks if check.name == HELD}
        self.faults = {check.backup: check for check in checks if check.result == "fail"}
        self._space, self._grid = space, (grid := space.grid)
        self._locate = Locator(grid, ON_SURFACE) if grid.has_chart else None
        self.last_point: Array | None = None  # on the chart; the next search starts from it
        room = (ON_SURFACE / 2 if grid.has_chart else _ROUNDING) * (grid.upper - grid.lower)
        room += _ROUNDING * np.abs(grid.lower)
        self._limits = [
            (i, low - spare, high + spare)
            for i, (low, high, spare) in enumerate(
                zip(space.lowered(space.lower), space.upper, room)
            )
            if low > -space.far or high < space.far
        ]

    def lack(self, backup: Backup) -> str:
        """Why this backup gives no guarantee; empty if it does."""
        if backup.horizon_only:
            return unending(backup)
        if not backup.controller:
            return f"the set '{backup.name}' has no controller"
        if fault := self.faults.get(backup.name):
            return f"a premise of '{backup.name}' fails: {fault.message}"
        found = backup.name in self._decided
        return "" if found else f"the audit found no state of the set '{backup.name}'"

    def advice(self, backup: Backup) -> Text | None:
        if backup.horizon_only:
            return "For a guarantee, give the backup a terminal set."
        if not backup.controller:
            return "For a guarantee, give the set a controller that keeps it invariant."
        return self.faults[backup.name].advice if backup.name in self.faults else None

    def beyond(self, state: Array) -> str:
        """Why the premises say nothing of this finite state; empty if they do."""
        if not (self._locate or self._limits):
            return ""
        state = self._space.raised(state)
        if self._locate:  # only a limit can tell one place of a state from another
            near = None if self._limits else self.last_point
            point = self.last_point = self._locate(state, near)
        else:
            point = self._grid.without_chart(state)
        if point is None:
            return "the state is off the chart's surface"
        for i, low, high in self._limits:
            if not low <= point[i] <= high:
                return (
                    f"the premises were not checked at {self._grid.names[i]} = {point[i]:.6g}. "
                    "List such a state in [requirements] contains"
                )
        return ""
