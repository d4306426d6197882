"""Runs every check on every backup."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from safecert.core.barrier.barriers import Barriers
from safecert.core.model.backup import Backup
from safecert.core.model.domain import Domain
from safecert.core.model.status import HORIZON_ONLY
from safecert.core.model.verdict import Reason, Verdict
from safecert.jobs.audit import cautions
from safecert.jobs.audit.case import Case
from safecert.jobs.audit.findings import finding
from safecert.jobs.audit.held import LongestPeriod, longest_period
from safecert.jobs.audit.levels import LargestLevel, largest_level
from safecert.jobs.audit.premises import decide_premises
from safecert.jobs.audit.settings import chart_gaps, clocks, omega_weight, periodicity, uncontrolled
from safecert.jobs.audit.timing import Bearable, bearable
from safecert.jobs.audit.tolerance import Tolerance, largest_factor
from safecert.steering.falsification.inspection import Inspection
from safecert.steering.falsification.space import SearchSpace
from safecert.steering.falsification.surface import inspect
from safecert.steering.hints import barriers_of
from safecert.storage.checks import Check, pass_or_fail, worst_of
from safecert.storage.outcomes import Outcomes, basis_of, outcomes
from safecert.study import StudyLike, load, problem_of
from safecert.support.arrays import Array
from safecert.support.message import Message, duration, joined
from safecert.support.progress import Progress
from safecert.support.results import Result, jsonable


class Findings(NamedTuple):
    """What `check_premises` found. `levels`, `periods` and `bears` are by the backup's name."""

    checks: list[Check]
    levels: dict[str, LargestLevel]
    periods: dict[str, LongestPeriod]
    tolerance: Tolerance | None
    bears: dict[str, Bearable]


@dataclass(frozen=True)
class AuditSummary:
    """The summary of an audit. The other fields are as in `Findings`.

    Attributes:
        premises: whether each premise of each backup is proved, false or only sampled.
        basis: the same in a sentence or two.
        period: the study's period, or None in continuous time.
        bears: the delay and state error that each backup bears, if the study has either.
    """

    verdict: Literal["pass", "fail"]
    premises: Outcomes
    checks: list[Check]
    levels: dict[str, LargestLevel]
    periods: dict[str, LongestPeriod]
    basis: str
    period: float | None
    tolerance: Tolerance | None
    bears: dict[str, Bearable]


def audit(study: StudyLike, *, progress: bool = False) -> Result:
    """Decide each backup's premises, with no grid run.

    The summary has the `verdict`, the `checks`, whether each of the `premises` is proved, false or
    only sampled, the largest of each set's `levels` that would pass, and the longest of the
    `periods` for which each controller's input may be held. For an uncertain plant, `tolerance`
    gives the largest factor on its bounds at which the premises hold. With a delay or a state
    error, `bears` gives the longest delay, and the largest factor on the error, for each backup.
    """
    study = load(study)
    barriers = barriers_of(problem_of(study))
    with Progress(progress).bar("Auditing", len(study.backups), "backups") as advance:
        found = check_premises(barriers, "full", advance=advance)
    checks, levels, periods, tolerance, bears = found
    premises = outcomes(checks)
    summary = AuditSummary(
        verdict=pass_or_fail(checks),
        premises=premises,
        checks=checks,
        levels=levels,
        periods=periods,
        basis=basis_of(premises),
        period=barriers.problem.period,
        tolerance=tolerance,
        bears=bears,
    )
    return Result(jsonable(summary))


def check_premises(
    barriers: Barriers,
    depth: Literal["verdict", "report", "full"] = "verdict",
    hints: ArrayLike = (),
    advance: Callable[[float], None] = lambda amount: None,
    states: Array | None = None,
) -> Findings:
    """Return the checks of every backup's premises, and of the study's settings.

    Args:
        depth: `"report"` adds the other warnings, a level for each set that fails, the tolerance,
            and what each backup bears of a period, a delay and a state error that the study has.
            `"full"` finds every level and period.
        hints: points near terminal sets, in the grid's coordinates.
        advance: is called with 1 after each backup.
        states: states that the premises must cover even if they lie beyond the grid. Those that
            the study requires are always covered.
    """
    problem, space = barriers.problem, SearchSpace.of(barriers)
    required = problem.requirements.reach
    states = required if states is None else np.vstack([required, states])
    widened = space.holding(states)
    near_sets = space.from_grid(np.reshape(hints, (-1, len(problem.grid.axes))))
    all_checks: list[Check] = []
    inspected: list[Inspection] = []
    levels, periods, bears = {}, {}, {}
    for index, backup in enumerate(problem.backups):
        if backup.horizon_only:
            all_checks.append(_no_terminal_set(backup))
            advance(1)
            continue
        with np.errstate(all="ignore"):
            inspection = inspect(space, index, near_sets)
            case = Case(inspection) if len(inspection.samples) else None
            checks = decide_premises(case) if case else _empty(inspection)
            # A backup whose flows leave the chart has been given a space of its own.
            wider = widened if inspection.space is space else inspection.space.holding(states)
            if wider is not inspection.space:
                checks = _with_wider(wider, inspection, checks)
            if case:
                inspected.append(inspection)
                if depth == "full" or (depth == "report" and pass_or_fail(checks) == "fail"):
                    levels[backup.name] = level = largest_level(case, checks)
                    checks = [_advising_level(check, level) for check in checks]
                wanted = depth == "full" or (depth == "report" and problem.period)
                if wanted and backup.controller and problem.plant.inputs:
                    periods[backup.name] = longest_period(case, checks)
                    if not problem.timing.ideal:
                        bears[backup.name] = bearable(inspection, checks)
            all_checks += [
                *checks,
                *_unproved(inspection, checks),
                *cautions.saturation(inspection),
                *cautions.clearance(inspection),
            ]
            if depth != "verdict":
                all_checks += [check for warn in cautions.FURTHER for check in warn(inspection)]
        advance(1)
    tolerance = None
    if problem.uncertainty and inspected and depth != "verdict":
        with np.errstate(all="ignore"):
            tolerance = largest_factor(inspected, [check for check in all_checks if check.verdict])
    all_checks += [
        *periodicity(problem),
        *chart_gaps(problem),
        *omega_weight(problem),
        *clocks(problem),
    ]
    return Findings([*all_checks, *uncontrolled(problem)], levels, periods, tolerance, bears)


def decide_backup(barriers: Barriers, index: int, effort: float) -> tuple[list[Check], Domain]:
    """Return the checks of one backup's premises, and the states that they speak for.

    `effort` multiplies the audit's usual work. There are no checks if no state of the set is found.
    """
    with np.errstate(all="ignore"):
        inspection = inspect(SearchSpace.of(barriers), index)
        checks = decide_premises(Case(inspection, effort)) if len(inspection.samples) else []
    return checks, inspection.space.domain


def unchecked(backup: str | None) -> Check:
    """Return the failure of a backup that holds states, though its terminal set was not found."""
    message = "its flows end in a terminal set that the audit could not find or check"
    advice = "Extend the grid, or its chart, to cover the terminal set."
    return Check(
        "invariance", backup, "fail", message, advice, verdict=Verdict.unknown(Reason.EMPTY_SET)
    )


def _with_wider(space: SearchSpace, nearer: Inspection, checks: list[Check]) -> list[Check]:
    """Return a backup's checks over a wider space, given its `checks` over the nearer one."""
    wider = inspect(space, nearer.index, nearer.samples[:64])
    further = decide_premises(Case(wider)) if len(wider.samples) else _empty(wider)
    # The wider search can miss what the nearer one found.
    return worst_of(further, checks) if len(nearer.samples) else further


def _no_terminal_set(backup: Backup) -> Check:
    message = Message(
        "it has no terminal set, so it claims safety for {horizon} and nothing after",
        horizon=duration(backup.horizon),
    )
    advice = "For safety ever after, and for the filter's guarantee, give it a set."
    return Check(HORIZON_ONLY, backup.name, "warn", message, advice)


def _empty(inspection: Inspection) -> list[Check]:
    """Return the warning for a terminal set of which no state was found."""
    around = inspection.area.around
    highest = around[inspection.level(around).argmax()]
    message = (
        "no state of the terminal set was found, so none of its premises could be checked; "
        f"its function reaches {inspection.level(highest[None])[0]:.3g} at most"
    )
    advice = "A set is where its function is non-negative. Check its sign and its level."
    return [finding(inspection, "empty_set", "warn", message, advice, highest)]


def _unproved(inspection: Inspection, checks: list[Check]) -> Iterator[Check]:
    """Yield a failure if the study requires proofs, and a premise that passes has none."""
    if not inspection.problem.requirements.proved_premises or pass_or_fail(checks) == "fail":
        return
    if names := [check.name for check in checks if not (check.verdict and check.verdict.proved)]:
        subject = " and ".join(names) if len(inspection.samples) else "its premises"
        message = f'{subject} could be sampled but not proved, and the study asks for "proved"'
        advice = (
            "A proof needs a rate above 0 on the boundary, and is easiest for a bounded set in few "
            'states. Or accept samples, with [requirements] premises = "sampled".'
        )
        yield finding(inspection, "premises", "fail", message, advice)


def _advising_level(check: Check, level: LargestLevel) -> Check:
    """Return a check with the level that would pass added to its advice, if it fails."""
    if check.result != "fail" or level.offset is None:
        return check
    remedy = f"Subtracting {-level.offset:.3g} from the set's function would pass."
    return replace(check, advice=joined(" ", filter(None, [check.advice, remedy])))
