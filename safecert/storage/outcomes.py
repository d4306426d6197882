"""How each premise was decided, as the summaries state it."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from safecert.core.model.problem import Problem
from safecert.core.model.status import EXCLUDED_NAMES, HELD, HORIZON_ONLY, PREMISE_NAMES
from safecert.storage.checks import Check

Outcomes = dict[str, dict[str, str]]  # by backup, then by premise
_FEW = 0.05


def outcomes(checks: Iterable[Check | Mapping[str, Any]]) -> Outcomes:
    """Checks may be as a summary stores them. Those of 0.1.1 have no outcome, and were sampled."""
    found: Outcomes = {}
    for check in (c.stored() if isinstance(c, Check) else c for c in checks):
        if check["name"] == HORIZON_ONLY:
            found[check["backup"]] = {}
        elif check["backup"] is not None:
            own = found.setdefault(check["backup"], dict.fromkeys(PREMISE_NAMES, "sampled"))
            if check["name"] in (*PREMISE_NAMES, HELD):
                stated = "false" if check["result"] == "fail" else "sampled"
                own[check["name"]] = check.get("outcome") or stated
    return found


def basis_of(premises: Outcomes) -> str:
    """In a sentence or two."""
    counts = Counter(outcome for own in premises.values() for outcome in own.values())
    if not counts:
        return "There are no premises, since no backup has a terminal set."
    if counts["proved"] == counts.total():
        return f"All {counts.total():,} premises are proved."
    words = {"proved": "proved", "false": "false", "sampled": "only sampled"}
    parts = [f"{counts[key]:,} {word}" for key, word in words.items() if counts[key]]
    caveat = " Samples can find a fault, but cannot rule one out." * bool(counts["sampled"])
    return f"Premises: {', '.join(parts)}.{caveat}"


def near_miss_of(summary: Mapping[str, Any]) -> str:
    """If the share of certified nodes is all that fails a run, a sentence that says so."""
    failed = [check["name"] for check in summary["checks"] if check["result"] == "fail"]
    short = sum(summary["counts"].get(name, 0) for name in EXCLUDED_NAMES)
    if failed != ["certified_share"] or not short or not summary["counts"]["certified"]:
        return ""
    inside, premises = short + summary["counts"]["certified"], outcomes(summary["checks"])
    sound = "The premises hold" + " where sampled" * bool(only_sampled(premises))
    sound = sound if any(premises.values()) else "There is no premise to fail"
    few = ", and only" if short <= _FEW * inside else ", but"
    verb = "falls" if short == 1 else "fall"
    return f"{sound}{few} {short:,} of the {inside:,} inside nodes {verb} short."


def horizons_of(problem: Problem) -> dict[str, float]:
    """Of the backups that claim nothing after theirs."""
    return {backup.name: backup.horizon for backup in problem.backups if backup.horizon_only}


def limit_of(problem: Problem) -> str:
    """For how long states are safe, if that is not for ever."""
    if not (horizons := horizons_of(problem)):
        return ""
    span = f"{min(horizons.values()):g}" + " or more" * (len(set(horizons.values())) > 1)
    if len(horizons) == len(problem.backups):
        return f"With no terminal set, a state is safe for {span}, and nothing is claimed after."
    named = ", ".join(list(horizons)[:4]) + ", ..." * (len(horizons) > 4)
    return (
        f"A state that needs a horizon_only backup ({named}) is safe for {span}, and nothing is "
        "claimed after."
    )


def timing_of(problem: Problem) -> str:
    """What a certificate says of a filter on a computer."""
    if (period := problem.period) and horizons_of(problem):
        return (
            f"Its flows hold each input for {period:g}. SafeCert's filter guarantees nothing by a "
            "horizon_only backup."
        )
    if period:
        return f"It holds in flight, under SafeCert's filter with each input held for {period:g}."
    return (
        "This study is for continuous time only. A computer holds its input, and can then "
        "break a constraint. To certify that too, add [flight] with period = the filter's step."
    )


def robust_basis(problem: Problem) -> str:
    """Which parts of an uncertain plant's certificate are bounded, and which are sampled."""
    if not problem.exposure:
        return "All bounds of the uncertainty are zero, so this is the nominal certificate."
    flows = "held flow" if problem.period else "flow"
    rates = "some values" if problem.exposure.sampled else "every value"
    return (
        f"Bounded: from a certified state, every {flows} that the uncertainty allows is enclosed "
        "to its end. Sampled: h is that of the worst disturbance which a search "
        f"of the real plant found, so it may be too high. At each node, the margin "
        f"allows for {rates} of the uncertainty."
    )


def tolerance_of(tolerance: Mapping[str, Any] | None) -> str:
    if not tolerance:
        return ""
    limit = f"the {tolerance['premise']} of {tolerance['backup']} fails"
    limit = limit.replace(f"the {HELD} ", f"the {HELD} premise ", 1)
    if tolerance["factor"] is None:
        return f"No smaller bounds would help, since {limit} with hardly any uncertainty."
    holds = f"By samples, the premises hold with all bounds times {tolerance['factor']:g}"
    return f"{holds}; beyond that, {limit}." if tolerance["premise"] else f"{holds}, or more."


def only_sampled(premises: Outcomes) -> list[str]:
    return [
        f"{premise} of {backup}"
        for backup, own in premises.items()
        for premise, outcome in own.items()
        if outcome == "sampled"
    ]
