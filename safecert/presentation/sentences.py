"""Sentences about a stored summary that the terminal shares with the report or with C.

Those that summaries themselves hold are in `storage/outcomes.py`.
"""

from safecert.core.model.status import EXCLUDED_NAMES, HELD
from safecert.storage.outcomes import Outcomes, outcomes
from safecert.support.results import Json
from safecert.support.wording import percent

_FEW = 0.05  # Up to this share of the inside nodes is called "only" so many.


def only_sampled(premises: Outcomes) -> list[str]:
    """Return "PREMISE of BACKUP" for each premise that is neither proved nor false."""
    return [
        f"{premise} of {backup}"
        for backup, by_premise in premises.items()
        for premise, outcome in by_premise.items()
        if outcome == "sampled"
    ]


def near_miss_of(summary: Json) -> str:
    """Return a sentence if the share of certified nodes is all that fails a run, or else ""."""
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


def tolerance_of(tolerance: Json | None) -> str:
    """Return a sentence on how far the uncertainty could grow, or "" if that was not measured."""
    if not tolerance:
        return ""
    premise = f"{HELD} premise" if tolerance["premise"] == HELD else tolerance["premise"]
    limit = f"the {premise} of {tolerance['backup']} fails"
    if tolerance["factor"] is None:
        return f"No smaller bounds would help, since {limit} with hardly any uncertainty."
    holds = f"By samples, the premises hold with all bounds times {tolerance['factor']:g}"
    return f"{holds}; beyond that, {limit}." if premise else f"{holds}, or more."


def cost_of_limit(summary: Json) -> str:
    """Return what the bound on a C filter's work costs, given the summary of `codegen`."""
    tried, lost = summary["nodes_tried"], summary["nodes_lost"]
    if not summary["basis"]:
        return "No bound on work can give this filter a guarantee."
    if not tried:
        return "No certified node was found on which to measure what this bound costs."
    share, enough = f" ({percent(lost / tried)})" * (lost > 0), summary["operations_for_all"]
    return (
        f"With this bound, {lost:,} of {tried:,} sampled certified nodes{share} may get no "
        f"guarantee at a first call. No bound above {enough:,} would keep more of them."
    )
