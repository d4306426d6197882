"""How the check of a state's recovery can end."""

from enum import IntEnum


class Outcome(IntEnum):
    """The result of checking a flow. Only `RECOVERS` counts as safe.

    A run's ledger stores the codes and its summary stores the names, so neither may change. The
    kernels also rely on the order: every code above `RECOVERS` is a flow that did not pass.
    """

    FLYING = 0  # The check has not ended, or was never begun.
    RECOVERS = 1  # The flow meets every condition of its closed loop.
    BREAKS = 2  # It breaks a state constraint.
    LEAVES = 3  # Its controller leaves `U`.
    MISSES = 4  # It does not reach the terminal set in time.
    DOUBTFUL = 5  # Its flowpipe touches one of those three, or cannot be enclosed.
    TOO_LONG = 6  # The check ran out of steps.

    # In these two cases no fault is found in continuous time, but the study has a period.
    PERIOD = 7  # The flow under a zero-order hold is not confirmed.
    NO_CONTROLLER = 8  # Too few of its backups have a controller whose input could be held.

    UNCERTAIN = 9  # The flowpipe of the uncertain plant does not show recovery.

    # In these two cases the held flow recovers, if it starts at once from the exact state.
    DELAY = 10  # It is not confirmed with the delay, whatever input is under way.
    STATE_ERROR = 11  # It is confirmed with any delay, but not with the state error too.


# With these outcomes the flow was seen to fail. With the other failures it may yet recover.
FAULTS = (Outcome.BREAKS, Outcome.LEAVES, Outcome.MISSES)
