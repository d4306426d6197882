"""Run every check on every backup."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from safecert.core.barrier.barriers import Barriers
from safecert.core.model.backup import Backup
from safecert.core.model.domain import Domain
from safecert.core.model.status import HORIZON_ONLY
from safecert.core.model.verdict import Reason, Verdict
from safecert.core.premises.space import Space
from safecert.jobs.audit import cautions
from safecert.jobs.audit.case import Case
from safecert.jobs.audit.held import longest_period
from safecert.jobs.audit.levels import largest_level
from safecert.jobs.audit.premises import decide_premises
from safecert.jobs.audit.settings import chart_gaps, omega_weight, periodicity, uncontrolled
from safecert.jobs.audit.tolerance import largest_factor
from safecert.steering.falsification.inspection import Inspection
from safecert.steering.falsification.surface import inspect
from safecert.steering.hints import barriers_of
from safecert.storage.checks import Check, pass_or_fail, worst_of
from safecert.storage.outcomes import basis_of, outcomes
from safecert.study import StudyLike, load, problem_of
from safecert.support.arrays import Array
from safecert.support.progress import Progress
from safecert.support.results import Result, jsonable


class Findings(NamedTuple):
    """`levels` and `periods` hold the largest of each that passes, by backup. `tolerance` is the
    largest factor on the uncertainty's bounds.
    """

    checks: list[Check]
    levels: dict[str, Any]
    periods: dict[str, Any]
    tolerance: dict[str, Any] | None


def audit(study: StudyLike, *, progress: bool = False) -> Result:
    """Decide each backup's premises, with no grid run.

    The summary has the `verdict`, the `checks`, whether each of the `premises` is proved, false or
    only sampled, the largest of each set's `levels` that would pass, and the longest of the
    `periods` for which each controller's input may be held. For an uncertain plant, `tolerance`
    gives the largest factor on its bounds at which the premises hold.
    """
    study = load(study)
    barriers = barriers_of(problem_of(study))
    with Progress(progress).bar("Auditing", len(study.backups), "backups") as advance:
        checks, levels, periods, tolerance = check_premises(barriers, "full", advance=advance)
    premises = outcomes(checks)
    summary: dict[str, Any] = {
        "verdict": pass_or_fail(checks),
        "premises": premises,
        "checks": checks,
    }
    summary |= {"levels": levels, "periods": periods, "basis": basis_of(premises)}
    return Result(jsonable(summary | {"period": barriers.problem.period, "tolerance": tolerance}))


def check_premises(
    barriers: Barriers,
    depth: Literal["verdict", "report", "full"] = "verdict",
    hints: ArrayLike = (),
    advance: Callable[[float], None] = lambda amount: None,
    states: Array | None = None,
) -> Findings:
    """`"report"` adds the other warnings, a level for each set that fails, and the longest periods
    if the study has one. `"full"` finds every level and period.

    `hints` are points near terminal sets, in the grid's coordinates.
    `states` are further ones that the premises must speak for, though they lie beyond the grid, as
    those that the study requires may.
    """
    problem, space = barriers.problem, Space.of(barriers)
    required = problem.requirements.reach
    states = required if states is None else np.vstack([required, states])
    widened = space.holding(states) if len(states) else None
    near = space.from_grid(np.reshape(hints, (-1, len(problem.grid.axes))))
    checks: list[Check] = []
    sites: dict[int, Inspection] = {}
    levels, periods = {}, {}
    for index, backup in enumerate(problem.backups):
        if backup.horizon_only:
            checks.append(_unending(backup))
            advance(1)
            continue
        with np.errstate(all="ignore"):
            site = inspect(space, index, near)
            case = Case(site) if len(site.samples) else None
            own = decide_premises(case) if case else _empty(site)
            if wider := widened if site.space is space else site.space.holding(states):
                # A wider search can miss what the nearer one found.
                far = inspect(wider, index, site.samples[:64])
                further = decide_premises(Case(far)) if len(far.samples) else _empty(far)
                own = worst_of(further, own) if len(site.samples) else further
            sites |= {index: site} if case else {}
            passes = pass_or_fail(own) == "pass"
            if case and (depth == "full" or (depth == "report" and not passes)):
                levels[backup.name] = level = largest_level(case, own)
                own = [_with_level(check, level["offset"]) for check in own]
            wanted = depth == "full" or (depth == "report" and problem.period)
            if case and backup.controller and wanted:
                periods[backup.name] = longest_period(case, own)
            checks += [*own, *_required(site, own), *cautions.saturation(site)]
            if depth != "verdict":
                checks += [check for caution in cautions.FURTHER for check in caution(site)]
        advance(1)
    tolerance = None
    if problem.uncertainty and sites and depth != "verdict":
        with np.errstate(all="ignore"):
            decided = [check for check in checks if check.verdict]
            tolerance = largest_factor(problem, sites, decided)
    checks += [*periodicity(problem), *chart_gaps(problem), *omega_weight(problem)]
    return Findings([*checks, *uncontrolled(problem)], levels, periods, tolerance)


def domain_of(barriers: Barriers) -> Domain:
    """Return the states that the premises speak for, with those that the study requires."""
    space, required = Space.of(barriers), barriers.problem.requirements.reach
    return ((space.holding(required) if len(required) else None) or space).domain


def decide_backup(barriers: Barriers, index: int, effort: float) -> tuple[list[Check], Domain]:
    """Return the checks of one backup's premises, and the states that they speak for.

    `effort` multiplies the audit's usual work. There are no checks if no state of the set is found.
    """
    with np.errstate(all="ignore"):
        site = inspect(Space.of(barriers), index)
        checks = decide_premises(Case(site, effort)) if len(site.samples) else []
    return checks, site.space.domain


def unchecked(backup: str | None) -> Check:
    """For a backup that holds states, though the audit found its terminal set empty."""
    message = "its flows end in a terminal set that the audit could not find or check"
    advice = "Extend the grid, or its chart, to cover the terminal set."
    return Check(
        "invariance", backup, "fail", message, advice, verdict=Verdict.unknown(Reason.EMPTY_SET)
    )


def _unending(backup: Backup) -> Check:
    message = (
        f"it has no terminal set, so it claims safety for {backup.horizon:g} and nothing after"
    )
    advice = "For safety ever after, and for the filter's guarantee, give it a set."
    return Check(HORIZON_ONLY, backup.name, "warn", message, advice)


def _empty(site: Inspection) -> list[Check]:
    highest = site.area.around[site.level(site.area.around).argmax()]
    message = (
        "no state of the terminal set was found, so none of its premises could be checked; "
        f"its function reaches {site.level(highest[None])[0]:.3g} at most"
    )
    advice = "A set is where its function is non-negative. Check its sign and its level."
    return [site.check("empty_set", "warn", message, advice, highest)]


def _required(site: Inspection, premises: list[Check]) -> Iterator[Check]:
    if not site.problem.requirements.proved_premises or pass_or_fail(premises) == "fail":
        return
    if unproved := [
        check.name for check in premises if not (check.verdict and check.verdict.proved)
    ]:
        subject = " and ".join(unproved) if len(site.samples) else "its premises"
        message = f'{subject} could be sampled but not proved, and the study asks for "proved"'
        advice = (
            "A proof needs a rate above 0 on the boundary, and is easiest for a bounded set in few "
            'states. Or accept samples, with [requirements] premises = "sampled".'
        )
        yield site.check("premises", "fail", message, advice)


def _with_level(check: Check, offset: Any) -> Check:
    if check.result != "fail" or offset is None:
        return check
    remedy = f"Subtracting {-offset:.3g} from the set's function would pass."
    return replace(check, advice=f"{check.advice} {remedy}")
