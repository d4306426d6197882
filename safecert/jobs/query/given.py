"""Put into words what the status of a given state leaves unsaid."""

from safecert.core.barrier.given import Given
from safecert.core.flowpipe.outcomes import CAUSES, Outcome
from safecert.core.model.chart import ON_SURFACE
from safecert.core.model.status import Status

TIE = (
    "the best input meets a row with equality, and the rule is strict. Leave room to spare: design "
    "the set for a little less than the full input, or widen the input bounds. Where no input "
    "moves the row, reshape the set or keep nodes off that point"
)


def reason_for(given: Given, index: int) -> str | None:
    """What the status's own meaning leaves unsaid."""
    status = given.found.status[index]
    if not given.on_surface[index]:
        return (
            f"it is off the chart's surface, by {given.distance[index]:.2g} of a state's half "
            f"range where {ON_SURFACE:g} is allowed, and nothing is certified there. Check its "
            "units, and normalise it"
        )
    if status == Status.OUTSIDE and given.found.values.h_nominal[index] >= 0:
        return "it is inside only on the nominal plant"
    if status == Status.FRAGILE:
        return f"its flow {CAUSES[Outcome(given.found.outcome[index])]}"
    if status == Status.INCOMPATIBLE and given.found.margin[index] == 0:
        return f"the margin is exactly 0: {TIE}"
    return None
