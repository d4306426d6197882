"""Changes to a study that may mend a flight. One is advised only once it has been flown."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from safecert.core.model.problem import Problem, Row
from safecert.core.model.timing import Timing
from safecert.jobs.simulate.vehicle import Vehicle
from safecert.simulation.flight import Flight, Mission
from safecert.study import limits
from safecert.study.sections.periods import unfit
from safecert.support.wording import rounded_down, rounded_up

_MOST_DECISIONS = 50_000  # in a flight with a shorter period
Test = Callable[[Flight], bool]


class Remedy(NamedTuple):
    advice: str
    problem: Problem


def first_that_works(
    options: Iterator[Remedy], vehicle: Vehicle, mission: Mission, cured: Test
) -> str | None:
    for advice, problem in options:
        if mission.duration / (problem.period or mission.step) > max(
            _MOST_DECISIONS, vehicle.simulator.decisions(mission)
        ):
            continue
        same = problem.period == vehicle.problem.period
        trying = Vehicle(problem, premises=vehicle.filter.premises if same else None)
        if not same and trying.filter.premises and trying.filter.premises.faults:
            continue
        flight = trying.fly(mission)
        if not flight.outcome.broke_constraint and cured(flight):
            return f"{advice} That was tried on this flight, and works."
    return None


def periods(problem: Problem, step: float) -> Iterator[Remedy]:
    shorter = [rounded_down(step / factor, 2) for factor in (4, 16)]
    for period in shorter if problem.period else [step, *shorter]:
        if not unfit(period, problem.backups):
            verb = "Use" if problem.period else "Add"
            yield Remedy(f"{verb} [flight] period = {period:g}.", problem.timed(Timing(period)))


def for_fallbacks(problem: Problem, step: float) -> Iterator[Remedy]:
    yield _alpha(problem, 10)
    yield _alpha(problem, 0.25)
    yield from periods(problem, step)


def for_guard(problem: Problem, row: Row, flight: Flight) -> Iterator[Remedy]:
    """A clearance lets the QP act before the guard must. An explicit set has no row to take one."""
    names = [constraint.name for constraint in problem.constraints]
    flows = problem.backups[problem.backup_names.index(row.backup)].steps
    if flows and row.constraint in names:
        i = names.index(row.constraint)
        for share in (0.002, 0.02):
            size = share * float(np.abs(flight.constraint[:, i]).max())
            clearance = rounded_up(problem.constraints[i].clearance + size, 2)
            changed = list(problem.constraints)
            changed[i] = replace(changed[i], clearance=clearance)
            advice = f"Give '{row.constraint}' a clearance of {clearance:g}."
            yield Remedy(advice, replace(problem, constraints=tuple(changed)))
    yield _alpha(problem, 0.25)
    finer = problem.refined(4, clearance=True)
    if flows and max(backup.steps for backup in finer.backups) <= limits.STEPS:
        steps = "/".join(map(str, sorted({backup.steps for backup in finer.backups} - {0})))
        yield Remedy(f"Use steps = {steps}.", finer)
    yield from periods(problem, flight.step)


def _alpha(problem: Problem, factor: float) -> Remedy:
    constraints = tuple(replace(c, alpha=c.alpha * factor) for c in problem.constraints)
    backups = tuple(replace(backup, alpha=backup.alpha * factor) for backup in problem.backups)
    advice = f"Multiply every alpha in the study by {factor:g}."
    return Remedy(advice, replace(problem, constraints=constraints, backups=backups))
