"""What the guard has committed to."""

from typing import NamedTuple

from safecert.support.arrays import Array


class Plan(NamedTuple):
    """The guard's last decision: it applied `u` at `state`, and `backup` recovers after that.

    `age` counts the periods since the backup's flow was last verified. The state and the input
    define the next reach set, which `RecoveryCheck.follows` computes if it is ever needed.
    """

    state: Array
    u: Array
    backup: int
    age: int
