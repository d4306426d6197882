"""The values of the barrier functions at a batch of states."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from safecert.core.barrier.robust import Worst
from safecert.support.arrays import Array


def kth_largest(values: Array, k: int) -> Array:
    """Return the `k`-th largest entry along the first axis."""
    return np.asarray(values.max(axis=0) if k == 1 else np.partition(values, -k, axis=0)[-k])


class FlowValues(NamedTuple):
    """One backup's share of `Values`, with an entry for each state."""

    least: Array
    path: Array
    terminal: Array
    admissible: Array


@dataclass(frozen=True)
class Values:
    """The first three arrays run over states, and the others over backups and then states.

    No entry is NaN. A value that is undefined is -inf, so that it never counts as inside.

    Attributes:
        constraint: the least constraint at the state itself.
        h_agg: the `choose`-th largest `h_backup`. The state is inside if this is not negative.
        h_nominal: `h_agg` on the nominal plant.
        h_backup: the lesser of `least_row` and `constraint`.
        least_row: the least of the backup's rows.
        path: the least of its rows before those of the terminal set.
        terminal: the terminal set's function at the state itself.
        admissible: whether the controller is in `U` at each step of the flow.
    """

    constraint: Array
    h_agg: Array
    h_nominal: Array
    h_backup: Array
    least_row: Array
    path: Array
    terminal: Array
    admissible: Array

    def at(self, states: Array | slice) -> Values:
        """Return the values of these states alone."""
        return Values(*(field[..., states] for field in vars(self).values()))

    def worst(self, backup: int) -> Worst:
        """Return views of the arrays of one backup that a disturbance can lower."""
        return Worst(self.least_row[backup], self.path[backup], self.admissible[backup])
