"""What the guard has committed to, and the states from which it may go on with that."""

from typing import NamedTuple

import numpy as np

from safecert.support.arrays import Array


class Plan(NamedTuple):
    """The guard's last decision: it applied `u` at `state`, and `backup` recovers after that.

    `age` counts the periods since the backup's flow was last verified. The state and the input
    define the next reach set, which `RecoveryCheck.next_reach_set` computes if it is ever needed.
    """

    state: Array
    u: Array
    backup: int
    age: int


class ReachBoxes(NamedTuple):
    """A set of states that is the union of the boxes `centres ± radii`, one in each row."""

    centres: Array
    radii: Array

    def holds(self, x: Array) -> bool:
        """Return whether the state is in one of the boxes. A NaN anywhere gives False."""
        return bool((np.abs(x - self.centres) <= self.radii).all(axis=1).any())
