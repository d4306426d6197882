"""How each premise was decided, as the summaries state it."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from safecert.runs.status import HELD, PREMISE_NAMES
from safecert.support.results import Check

Outcomes = dict[str, dict[str, str]]  # by backup, then by premise


def outcomes(checks: Iterable[Check | Mapping[str, Any]]) -> Outcomes:
    """Checks may be as a summary stores them. Those of 0.1.1 have no outcome, and were sampled."""
    found: Outcomes = {}
    for check in (vars(c) if isinstance(c, Check) else c for c in checks):
        if check["backup"] is not None:
            own = found.setdefault(check["backup"], dict.fromkeys(PREMISE_NAMES, "sampled"))
            if check["name"] in (*PREMISE_NAMES, HELD):
                stated = "false" if check["result"] == "fail" else "sampled"
                own[check["name"]] = check.get("outcome") or stated
    return found


def basis_of(premises: Outcomes) -> str:
    """In a sentence or two."""
    counts = Counter(outcome for own in premises.values() for outcome in own.values())
    if counts["proved"] == counts.total():
        return f"All {counts.total():,} premises are proved."
    words = {"proved": "proved", "false": "false", "sampled": "only sampled"}
    parts = [f"{counts[key]:,} {word}" for key, word in words.items() if counts[key]]
    caveat = " Samples can find a fault, but cannot rule one out." * bool(counts["sampled"])
    return f"Premises: {', '.join(parts)}.{caveat}"


def timing_of(period: float | None) -> str:
    """What a certificate says of a filter on a computer."""
    if period:
        return f"It holds in flight, under SafeCert's filter with each input held for {period:g}."
    return (
        "This certificate is for continuous time only. A computer holds its input, and can then "
        "break a constraint. To certify that too, add [flight] with period = the filter's step."
    )


def only_sampled(premises: Outcomes) -> list[str]:
    return [
        f"{premise} of {backup}"
        for backup, own in premises.items()
        for premise, outcome in own.items()
        if outcome == "sampled"
    ]
