"""Changes to a study that may mend a flight. One is advised only once it has been flown."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from safecert.core.model.problem import Problem, Row
from safecert.jobs.simulate.filtered_plant import FilteredPlant
from safecert.simulation.flight import Flight, Mission
from safecert.study import limits
from safecert.study.sections.flight import why_unfit
from safecert.support.message import Message, Text, time_setting
from safecert.support.wording import rounded_down, rounded_up

_MOST_DECISIONS = 50_000  # A shorter period is not tried if its flight would take more.
FlightTest = Callable[[Flight], bool]


class Remedy(NamedTuple):
    """A change to a study: the `advice` that describes it, and the `problem` that results."""

    advice: Text
    problem: Problem


def first_that_works(
    options: Iterator[Remedy], plant: FilteredPlant, mission: Mission, cured: FlightTest
) -> Text | None:
    """Return the advice of the first remedy that works, or None if none does.

    A remedy works if the mission, flown again, breaks no constraint and passes the test `cured`.
    """
    most_decisions = max(_MOST_DECISIONS, plant.simulator.decisions(mission))
    for advice, problem in options:
        if mission.duration / (problem.period or mission.step) > most_decisions:
            continue
        # The premises are audited again only for a new period, which they must then pass.
        same_period = problem.period == plant.problem.period
        changed = FilteredPlant(problem, plant.filter.premises if same_period else None)
        if not same_period and changed.filter.premises and changed.filter.premises.faults:
            continue
        flight = changed.fly(mission)
        if not flight.outcome.broke_constraint and cured(flight):
            return advice + " That was tried on this flight, and works."
    return None


def periods(problem: Problem, step: float) -> Iterator[Remedy]:
    """Yield periods shorter than `step`, after `step` itself if the study has no period yet."""
    shorter = [rounded_down(step / factor, 2) for factor in (4, 16)]
    for period in shorter if problem.period else [step, *shorter]:
        if not why_unfit(problem.timing.with_period(period), problem.backups):
            verb = "Use" if problem.period else "Add"
            line = time_setting("period", period)
            advice = Message("{verb} [flight] {line}.", verb=verb, line=line)
            yield Remedy(advice, problem.with_period(period))


def for_fallbacks(problem: Problem, step: float) -> Iterator[Remedy]:
    """Yield the remedies for a QP that often has no solution."""
    yield _scaled_alpha(problem, 10)
    yield _scaled_alpha(problem, 0.25)
    yield from periods(problem, step)


def for_guard(problem: Problem, row: Row, flight: Flight) -> Iterator[Remedy]:
    """Yield the remedies for a guard that often refuses the QP's input because of `row`.

    A clearance lets the QP act before the guard must. An explicit set has no row to take one.
    """
    names = [constraint.name for constraint in problem.constraints]
    has_flow = problem.backups[problem.backup_names.index(row.backup)].steps > 0
    if has_flow and row.constraint in names:
        i = names.index(row.constraint)
        for share in (0.002, 0.02):
            size = share * float(np.abs(flight.constraint[:, i]).max())
            clearance = rounded_up(problem.constraints[i].clearance + size, 2)
            changed = list(problem.constraints)
            changed[i] = replace(changed[i], clearance=clearance)
            advice = f"Give '{row.constraint}' a clearance of {clearance:g}."
            yield Remedy(advice, replace(problem, constraints=tuple(changed)))
    yield _scaled_alpha(problem, 0.25)
    finer = problem.refined(4, clearance=True)
    if has_flow and max(backup.steps for backup in finer.backups) <= limits.STEPS:
        steps = "/".join(map(str, sorted({backup.steps for backup in finer.backups} - {0})))
        yield Remedy(f"Use steps = {steps}.", finer)
    yield from periods(problem, flight.step)


def _scaled_alpha(problem: Problem, factor: float) -> Remedy:
    constraints = tuple(replace(c, alpha=c.alpha * factor) for c in problem.constraints)
    backups = tuple(replace(backup, alpha=backup.alpha * factor) for backup in problem.backups)
    advice = f"Multiply every alpha in the study by {factor:g}."
    return Remedy(advice, replace(problem, constraints=constraints, backups=backups))
