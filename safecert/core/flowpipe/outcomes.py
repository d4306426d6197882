"""How a checked flow can end."""

from enum import IntEnum


class Outcome(IntEnum):
    """The codes are stored in a run's ledger."""

    FLYING = 0
    RECOVERS = 1
    BREAKS = 2  # a constraint
    LEAVES = 3  # U
    MISSES = 4  # the terminal set
    DOUBTFUL = 5  # it passes within its doubt of one of those
    TOO_LONG = 6
    # Of a state that the flows in continuous time do recover:
    PERIOD = 7
    NO_CONTROLLER = 8
    # Of a state that the nominal plant does recover:
    UNCERTAIN = 9


FAULTS = (Outcome.BREAKS, Outcome.LEAVES, Outcome.MISSES)
CAUSES = {
    Outcome.BREAKS: "breaks a constraint that the time samples miss",
    Outcome.LEAVES: "leaves U, which the time samples miss",
    Outcome.MISSES: "misses the terminal set when it is integrated accurately",
    Outcome.DOUBTFUL: "passes too near a boundary, or an undefined state, to tell",
    Outcome.TOO_LONG: "needs too many steps to follow",
    Outcome.PERIOD: "is not confirmed to recover with its input held over each period",
    Outcome.NO_CONTROLLER: "cannot be held over a period, since the set has no controller",
    Outcome.UNCERTAIN: "could not be shown to recover under every disturbance",
}
