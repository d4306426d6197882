"""Give states their status. This is the only place where a state becomes `CERTIFIED`."""

from dataclasses import dataclass

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.barrier.compatibility import values_and_margins
from safecert.core.barrier.recovery import Confirmation
from safecert.core.barrier.values import Values
from safecert.core.flowpipe.outcomes import Outcome
from safecert.core.model.status import Status
from safecert.support.arrays import Array


@dataclass(frozen=True)
class Classified:
    """The status of a batch of states, with the evidence for it. Each array starts with the states.

    `margin`, `witness`, `conflict` and `alpha_factor` are those of `Compatibility`. Only fragile
    and certified states have an `outcome`, which says how their recovery test ended.
    """

    values: Values
    status: Array
    margin: Array
    witness: Array
    conflict: Array
    alpha_factor: Array
    outcome: Array


class Classifier:
    """Call it with states to classify them. Threads may share one instance."""

    def __init__(self, barriers: Barriers) -> None:
        self.barriers, self.problem = barriers, barriers.problem
        self.confirm = Confirmation(barriers)

    def __call__(self, states: Array) -> Classified:
        """Return each state's status. A state is certified only if it passes four tests in turn.

        1. It is inside: `h_agg >= 0`.
        2. The controllers of `choose` backups that hold it stay in `U` at the time samples.
        3. It is compatible: one input in `U` gives every active row a margin above 0. A plant
           with no inputs has no filter, and skips this test.
        4. `choose` backups are confirmed to recover it at every instant.
        """
        values, solved = values_and_margins(self.barriers, states)
        status = np.where(values.constraint >= 0, Status.OUTSIDE, Status.UNSAFE).astype(np.int8)
        found = Classified(values, status, *solved, np.zeros(len(states), dtype=np.int8))

        inside = np.flatnonzero(values.h_agg >= 0)
        values, margin = values.at(inside), found.margin[inside]
        holding = values.admissible & (values.h_backup >= 0)
        admissible = holding.sum(axis=0) >= self.barriers.choose
        undefined = np.isnan(margin) & bool(self.problem.plant.inputs)
        status = np.select(
            [~admissible, undefined, margin <= 0],
            [Status.INADMISSIBLE, Status.UNDEFINED, Status.INCOMPATIBLE],
            Status.FRAGILE,
        )
        left = np.flatnonzero(status == Status.FRAGILE)
        found.outcome[inside[left]] = outcome = self.confirm(states[inside[left]], values.at(left))
        status[left[outcome == Outcome.RECOVERS]] = Status.CERTIFIED
        found.status[inside] = status
        return found
