"""Run every check on every backup."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from safecert.auditing import cautions
from safecert.auditing.inspection import Inspection
from safecert.auditing.levels import largest_level
from safecert.auditing.settings import omega_weight, periodicity
from safecert.auditing.unbounded import premises_near_and_far
from safecert.kernels.barriers import Barriers
from safecert.study import StudyLike, load, problem_of
from safecert.support.progress import Progress
from safecert.support.results import Check, Result, jsonable, verdict_of

SAMPLED = "The premises are checked at sampled states, refined by local search. That is no proof."


def audit(study: StudyLike, *, progress: bool = False) -> Result:
    """Check each backup's invariance, containment and input bounds, with no grid run.

    The summary has the `verdict`, the `checks`, and the largest of each set's `levels` that
    would pass. The checks are sampled: they can find a fault, but not rule one out.
    """
    study = load(study)
    barriers = Barriers(problem_of(study))
    with Progress(progress).bar("Auditing", len(study.backups), "backups") as advance:
        checks, levels = check_premises(barriers, "full", advance=advance)
    summary = {"verdict": verdict_of(checks), "checks": checks, "levels": levels, "basis": SAMPLED}
    return Result(jsonable(summary))


def check_premises(
    barriers: Barriers,
    depth: Literal["verdict", "report", "full"] = "verdict",
    hints: ArrayLike = (),
    advance: Callable[[float], None] = lambda amount: None,
) -> tuple[list[Check], dict[str, Any]]:
    """The checks, and the largest levels that pass.

    `"report"` adds the other warnings, and a level for each set that fails; `"full"` finds a
    level for every set. `hints` are points near terminal sets, in the grid's coordinates.
    """
    checks: list[Check] = []
    levels = {}
    for index, backup in enumerate(barriers.problem.backups):
        with np.errstate(all="ignore"):
            site = Inspection(barriers, index, hints=hints)
            own = _premises(site)
            passes = verdict_of(own) == "pass"
            if len(site.samples) and (depth == "full" or (depth == "report" and not passes)):
                levels[backup.name] = level = largest_level(site, passes)
                own = [_with_level(check, level["offset"]) for check in own]
            checks += [*own, *cautions.saturation(site)]
            if depth != "verdict":
                checks += [check for caution in cautions.FURTHER for check in caution(site)]
        advance(1)
    return [*checks, *periodicity(barriers.problem), *omega_weight(barriers.problem)], levels


def unchecked(backup: str | None) -> Check:
    """For a backup that holds states, though the audit found its terminal set empty."""
    message = "its flows end in a terminal set that the audit could not find or check"
    advice = "Extend the grid, or its chart, to cover the terminal set."
    return Check("invariance", backup, "fail", message, advice)


def _premises(site: Inspection) -> list[Check]:
    if not len(site.samples):
        highest = site.area.around[site.level(site.area.around).argmax()]
        message = (
            "no state of the terminal set was found, so none of its premises could be checked; "
            f"its function reaches {site.level(highest[None])[0]:.3g} at most"
        )
        advice = "A set is where its function is non-negative. Check its sign and its level."
        return [site.check("empty_set", "warn", message, advice, highest)]
    checks = premises_near_and_far(site)
    ranges = ", ".join(
        f"{name} in [{low:.4g}, {high:.4g}]"
        for name, low, high, cut in zip(
            site.problem.grid.names, site.box.lower, site.box.upper, site.area.cut
        )
        if cut
    )
    scope = f"the set is unbounded, and was sampled for {ranges}" if ranges else None
    return [replace(check, scope=check.scope or scope) for check in checks]


def _with_level(check: Check, offset: Any) -> Check:
    if check.result != "fail" or offset is None:
        return check
    return replace(
        check, advice=f"{check.advice} Subtracting {-offset:.3g} from the set would pass."
    )
