"""When each phase of a backup is flown, and how the RK4 steps of its horizon are shared out."""

from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np

from safecert.core.graph import ZERO, Node, if_less, parameter, substitute, variables
from safecert.core.model.backup import Backup
from safecert.core.model.timing import Timing
from safecert.support.arrays import Array

# The time since a backup took over. A flow holds it constant over each step, period or phase, at
# the time when that began. Only a backup with phases reads it.
(CLOCK,) = variables("the backup's clock", 1)


class Schedule:
    """The parts of a backup's horizon: each of its phases, and then the time of its controller.

    With a period, each phase lasts for whole periods. Each part gets a whole number of the backup's
    steps, so that no step spans two.

    Attributes:
        durations: the length of each part. If the phases fill the horizon, there is no last part.
        phases_end: the time at which the last phase ends, or 0 if there are none.
        times: the time after each RK4 step.
        step: the length of the RK4 step that starts at `CLOCK`.
        clock: the variables that a flow must carry beside its state, which are `CLOCK` or none.
        start: their values when the backup takes over.
        after_step: their values after one more RK4 step.
    """

    def __init__(self, backup: Backup, timing: Timing) -> None:
        self.durations = [timing.rounded_up(phase.duration) for phase in backup.phases]
        ends = list(accumulate(self.durations))
        self.phases_end = ends[-1] if ends else 0.0
        if not ends or self.phases_end < backup.horizon * (1 - 1e-9):
            self.durations.append(backup.horizon - self.phases_end)
        last_steps = [0]
        for i, end in enumerate(ends[: len(self.durations) - 1], 1):
            most = backup.steps - (len(self.durations) - i)
            last_steps.append(
                min(max(round(backup.steps * end / backup.horizon), last_steps[-1] + 1), most)
            )
        counts = [b - a for a, b in pairwise([*last_steps, backup.steps])]
        steps = [duration / max(count, 1) for duration, count in zip(self.durations, counts)]
        # A phase gives way a little before its end, so that rounding in the clock does not matter.
        leads = (min(step, timing.period or step) / 4 for step in steps)
        self._switches = [parameter(end - lead) for end, lead in zip(ends, leads)]
        parts = zip([0.0, *ends], self.durations, counts)
        self.times: Array = np.concatenate(
            [start + duration * np.arange(1, count + 1) / count for start, duration, count in parts]
        )
        self.step = self.select([parameter(step) for step in steps])
        self.clock: Sequence[Node] = (CLOCK,) if ends else ()
        self.start: Sequence[Node] = [ZERO for _ in self.clock]
        self.after_step: Sequence[Node] = [clock + self.step for clock in self.clock]

    def select(self, values: Sequence[Node], clock: Node = CLOCK) -> Node:
        """Return the value for the part that is flown at `clock`. The last holds from then on."""
        chosen = values[-1]
        for value, switch in reversed(list(zip(values[:-1], self._switches))):
            chosen = chosen if value is chosen else if_less(clock, switch, value, chosen)
        return chosen

    def past_phases(self, clock: Node) -> Node:
        """Return a value that is negative while a phase is still to be flown at `clock`."""
        return clock - self._switches[-1] if self._switches else ZERO


def at_takeover(functions: Sequence[Node]) -> list[Node]:
    """Return functions of the state and of `CLOCK` as they are when the backup takes over."""
    return substitute(functions, {CLOCK: ZERO})
