"""Put into words why a state has its status."""

from safecert.core.barrier.given import Given
from safecert.core.flowpipe.outcomes import Outcome
from safecert.core.model.chart import ON_SURFACE
from safecert.core.model.status import Status

# Each of these completes a sentence about a fragile state that begins "its flow".
CAUSES = {
    Outcome.BREAKS: "breaks a constraint that the time samples miss",
    Outcome.LEAVES: "leaves U, which the time samples miss",
    Outcome.MISSES: "misses the terminal set when it is integrated accurately",
    Outcome.DOUBTFUL: "passes too near a boundary, or an undefined state, to tell",
    Outcome.TOO_LONG: "needs too many steps to follow",
    Outcome.PERIOD: "is not confirmed to recover with its input held over each period",
    Outcome.NO_CONTROLLER: "cannot be held over a period, since the set has no controller",
    Outcome.UNCERTAIN: "could not be shown to recover under every disturbance",
    Outcome.DELAY: "is not confirmed to recover after the delay, whatever input is under way",
    Outcome.STATE_ERROR: "is not confirmed to recover from every state within the state error",
}
# This explains a margin of exactly 0.
ZERO_MARGIN = (
    "the best input meets a row with equality, and the rule is strict. Leave room to spare: design "
    "the set for a little less than the full input, or widen the input bounds. Where no input "
    "moves the row, reshape the set or keep nodes off that point"
)


def reason_for(given: Given, index: int) -> str | None:
    """Return why the state at `index` has its status, or None if the status says it all."""
    status = given.found.status[index]
    if not given.on_surface[index]:
        off = (
            f"it is off the chart's surface, by {given.distance[index]:.2g} of a state's half range"
        )
        if given.distance[index] <= ON_SURFACE:
            return f"{off}, and the premises are not shown to hold there, so the offset may do harm"
        return (
            f"{off} where {ON_SURFACE:g} is allowed, and nothing is certified there. "
            "Check its units, and normalise it"
        )
    if status == Status.OUTSIDE and given.found.values.h_nominal[index] >= 0:
        return "it is inside only on the nominal plant"
    if status == Status.FRAGILE:
        return f"its flow {CAUSES[Outcome(given.found.outcome[index])]}"
    if status == Status.INCOMPATIBLE and given.found.margin[index] == 0:
        return f"the margin is exactly 0: {ZERO_MARGIN}"
    return None
