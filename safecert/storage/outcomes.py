"""How each premise was decided, and the sentences that say what a certificate rests on.

These sentences are stored in summaries, or shown by a `Run` in a notebook.
"""

from collections import Counter
from collections.abc import Iterable

from safecert.core.model.problem import Problem
from safecert.core.model.status import HELD, HORIZON_ONLY, PREMISE_NAMES
from safecert.core.model.timing import CONTINUOUS, Timing
from safecert.storage.checks import Check
from safecert.support.message import Message, Text, duration
from safecert.support.results import Json

# This maps a backup's name and then a premise's name to its outcome, such as "proved".
Outcomes = dict[str, dict[str, str]]
ON_THE_SURFACE = "on the chart's surface"  # The scope of a premise says this if it assumes one.
# This is what the nodes of a run from an earlier release rest on.
EARLIER_NODES = {
    "sampled": "each node's flow was checked only at time samples",
    "estimated": "each node's flow was checked with an error that is estimated, not bounded",
    "bounded": "each node's flow was enclosed with a bounded error, for every disturbance",
}


def outcomes(checks: Iterable[Check | Json]) -> Outcomes:
    """Return how each premise of each backup was decided. A `horizon_only` backup has none.

    Checks may be as a summary stores them. Those of 0.1.1 have no outcome, and were sampled.
    """
    found: Outcomes = {}
    for check in (c.stored() if isinstance(c, Check) else c for c in checks):
        if check["name"] == HORIZON_ONLY:
            found[check["backup"]] = {}
        elif check["backup"] is not None:
            by_premise = found.setdefault(check["backup"], dict.fromkeys(PREMISE_NAMES, "sampled"))
            if check["name"] in (*PREMISE_NAMES, HELD):
                default = "false" if check["result"] == "fail" else "sampled"
                by_premise[check["name"]] = check.get("outcome") or default
    return found


def horizons_of(problem: Problem) -> dict[str, float]:
    """Return the horizon of each `horizon_only` backup, after which it claims nothing."""
    return {backup.name: backup.horizon for backup in problem.backups if backup.horizon_only}


def basis_of(premises: Outcomes) -> str:
    """Return a sentence or two on how many premises are proved, false and only sampled."""
    counts = Counter(outcome for by_premise in premises.values() for outcome in by_premise.values())
    if not counts:
        return "There are no premises, since no backup has a terminal set."
    if counts["proved"] == counts.total():
        return f"All {counts.total():,} premises are proved."
    words = {
        "proved": "proved",
        "false": "false",
        "undecided": "undecided",
        "sampled": "only sampled",
    }
    parts = [f"{counts[key]:,} {word}" for key, word in words.items() if counts[key]]
    caveat = " Samples can find a fault, but cannot rule one out." * bool(counts["sampled"])
    return f"Premises: {', '.join(parts)}.{caveat}"


def assumes_surface(checks: Iterable[Json]) -> bool:
    """Return whether any premise was decided on a chart's surface alone."""
    return any(ON_THE_SURFACE in (check["scope"] or "") for check in checks)


def node_basis_of(summary: Json, problem: Problem) -> str:
    """Return a run's `node_basis`, or a key of `EARLIER_NODES` if its release stored none."""
    if "causes" not in summary["fragile"]:  # These were first stored by 0.2.0.
        return "sampled"
    return str(summary.get("node_basis", "bounded" if problem.uncertainty else "estimated"))


def claim_basis(checks: list[Json], certified: bool = False, nodes: str = "proved") -> str:
    """Return sentences on whether all is proved, and on what is not.

    `certified` says whether any state is, and `nodes` is the basis of their flows.
    """
    premises = outcomes(checks)
    found = {outcome for by_premise in premises.values() for outcome in by_premise.values()}
    gaps = ["States are assumed to keep to the chart's surface."] * assumes_surface(checks)
    if nodes != "proved":
        gaps.append(f"An earlier release made this map: {EARLIER_NODES[nodes]}.")
    whole = "not wholly proved" if gaps or found - {"proved"} else "proved"
    failed = any(c["result"] == "fail" and c["name"] in (*PREMISE_NAMES, HELD) for c in checks)
    lead = f"The safety of the certified states is {'not shown' if failed else whole}."
    return " ".join([lead] * certified + [basis_of(premises), *gaps])


def run_basis(summary: Json, problem: Problem) -> str:
    """Return `claim_basis` for a run of this release or an earlier one."""
    certified = summary["counts"]["certified"] > 0
    return claim_basis(summary["checks"], certified, node_basis_of(summary, problem))


def limit_of(problem: Problem) -> Message:
    """Return a sentence on how long states are safe. It is empty if they are safe for ever."""
    if not (horizons := horizons_of(problem)):
        return Message()
    claim = Message(
        "is safe for {shortest}{more}, and nothing is claimed after.",
        shortest=duration(min(horizons.values())),
        more=" or more" * (len(set(horizons.values())) > 1),
    )
    if len(horizons) == len(problem.backups):
        return "With no terminal set, a state " + claim
    named = ", ".join(list(horizons)[:4]) + ", ..." * (len(horizons) > 4)
    return f"A state that needs a horizon_only backup ({named}) " + claim


def timing_of(problem: Problem) -> Text:
    """Return what a certificate says of a filter that runs on a computer, and holds its input."""
    if not problem.plant.inputs:
        return Message("The plant has no inputs, so there is no filter, and no input to hold.")
    if (period := problem.period) and horizons_of(problem):
        return Message(
            "Its flows hold each input for {period}. SafeCert's filter guarantees nothing by a "
            "horizon_only backup.",
            period=duration(period),
        )
    if period:
        return "It holds in flight, under SafeCert's filter " + flow_of(problem.timing) + "."
    return Message(
        "This study is for continuous time only. A computer holds its input, and can then "
        "break a constraint. To certify that too, add [flight] with period = the filter's step."
    )


def robust_basis(problem: Problem) -> str:
    """Return sentences on which parts of a robust certificate are bounded, and which sampled."""
    if not problem.exposure:
        return "All bounds of the uncertainty are zero, so this is the nominal certificate."
    flows = "held flow" if problem.period else "flow"
    rates = "some values" if problem.exposure.sampled else "every value"
    return (
        f"Bounded: from a certified state, every {flows} that the uncertainty allows is enclosed "
        "to its end. Sampled: h is that of the worst disturbance which a search "
        "of the real plant found, so it may be too high. At each node, the margin "
        f"allows for {rates} of the uncertainty."
    )


def flow_of(timing: Timing) -> Text:
    """Return the words that say which flow a proof is about."""
    if timing.period is None:
        return "in continuous time"
    held = Message("with each input held for {period}", period=duration(timing.period))
    delayed = (
        Message(" and delayed by {delay}", delay=duration(timing.delay)) if timing.delay else ""
    )
    return held + delayed + ", for any state error within its bounds" * bool(timing.state_error)


def stored_timing(summary: Json) -> Timing:
    """Return the timing that a summary states. Earlier releases stored a period at most."""
    if (period := summary.get("period")) is None:
        return CONTINUOUS
    errors = tuple(map(float, summary.get("state_error") or ()))
    return Timing(float(period), float(summary.get("delay", 0)), errors)
