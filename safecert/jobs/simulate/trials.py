"""Try to break the filter with hostile flights from certified states."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from safecert.core.model.problem import Problem
from safecert.errors import InputError
from safecert.jobs.audit.cautions import clearances
from safecert.jobs.filter.premises import Premises
from safecert.jobs.simulate.diagnosis import Diagnosis
from safecert.jobs.simulate.filtered_plant import FilteredPlant
from safecert.jobs.simulate.missions import missions
from safecert.jobs.simulate.summaries import TrialsSummary, WorstTrial
from safecert.simulation.flight import Flight, FlightOutcome, Mission
from safecert.simulation.hostile import kinds_of, trial_steps
from safecert.storage.checks import Check
from safecert.support.arrays import Array
from safecert.support.progress import Progress
from safecert.support.wording import rounded_up

_CLEARANCE_ROUNDS = 4
# Trials get a warning from these shares of all their steps on. The shares are higher than those
# for a study's own flight, because hostile pilots cause much of both.
_MANY_FALLBACKS, _BUSY_GUARD = 0.5, 0.9


class _Trial(NamedTuple):
    number: int
    mission: Mission
    flight: Flight


def falsify(
    problem: Problem, premises: Premises | None, count: int, seed: int, progress: Progress
) -> TrialsSummary:
    """Fly `count` hostile trials, and return their totals, their worst case and their checks."""
    plant = FilteredPlant(problem, premises)
    tally = _tally(plant, count, seed, progress, "Trials")
    # A study's own flight has warned of its clearances already.
    checks = [*_checks(plant, tally), *(() if problem.simulation else clearances(problem))]
    clearance, confirmed = _more_clearance(problem, tally.least, count, seed, progress)
    step, steps = trial_steps(problem)
    number, mission, flight = tally.worst
    disturbance = None
    if problem.uncertainty:
        disturbance = dict(zip(problem.uncertainty.names, flight.disturbance.T))
    return TrialsSummary(
        count=count,
        seed=seed,
        period=problem.period,
        step=step,
        steps=steps,
        broke_constraint=tally.broke_constraint,
        fallbacks=tally.fallbacks,
        guard_acted=tally.guard_acted,
        guaranteed=tally.guaranteed,
        decisions=tally.decisions,
        min_constraint=flight.outcome.min_constraint,
        worst=WorstTrial(
            number,
            kinds_of(number)[0],
            flight.outcome,
            disturbance,
            mission.start,
            flight.nominal,
            flight.error if mission.error else None,
            mission.first_inputs,
        ),
        checks=checks,
        clearance=clearance,
        clearance_confirmed=confirmed,
    )


class _Tally:
    """The totals of some trials, and the trial that shows each fault most. No others are kept.

    Attributes:
        least: the least value of each constraint in any trial.
        worst: the trial in which a constraint fell lowest.
    """

    def __init__(self, first: _Trial) -> None:
        self.worst = self.least_guaranteed = self.most_fallbacks = self.most_guarded = first
        self.least = np.full(len(first.flight.names), np.inf)
        self.broke_constraint = self.fallbacks = self.guard_acted = 0
        self.guaranteed = self.decisions = 0

    def add(self, trial: _Trial) -> None:
        outcome = trial.flight.outcome
        self.least = np.minimum(self.least, trial.flight.lowest.min(axis=0))
        self.broke_constraint += outcome.broke_constraint
        self.fallbacks += outcome.fallbacks
        self.guard_acted += outcome.guard_acted
        self.guaranteed += outcome.guaranteed
        self.decisions += outcome.decisions

        def higher(kept: _Trial, score: Callable[[FlightOutcome], float]) -> _Trial:
            return trial if score(outcome) > score(kept.flight.outcome) else kept

        self.worst = higher(self.worst, lambda o: -o.min_constraint)
        self.least_guaranteed = higher(self.least_guaranteed, lambda o: -o.guaranteed)
        self.most_fallbacks = higher(self.most_fallbacks, lambda o: o.fallbacks)
        self.most_guarded = higher(self.most_guarded, lambda o: o.guard_acted)


def _tally(plant: FilteredPlant, count: int, seed: int, progress: Progress, title: str) -> _Tally:
    """Fly `count` trials, which must be one or more, and return their tally."""
    tally = None
    with progress.bar(title, count, "trials") as advance:
        for number, mission in enumerate(missions(plant.problem, count, seed)):
            trial = _Trial(number, mission, plant.fly(mission))
            tally = tally or _Tally(trial)
            tally.add(trial)
            advance(1)
    assert tally is not None
    return tally


def _checks(plant: FilteredPlant, tally: _Tally) -> Iterator[Check]:
    """Yield the checks of the trials. Each is about the trial that shows its fault most."""

    def examined(trial: _Trial, examine: Callable[[Diagnosis], Iterator[Check]]) -> Iterator[Check]:
        for check in examine(Diagnosis(plant, trial.mission, trial.flight)):
            yield replace(check, message=f"in trial {trial.number}, " + check.message)

    least_safe = tally.worst if tally.broke_constraint else tally.least_guaranteed
    yield from examined(least_safe, Diagnosis.safety)
    if tally.fallbacks >= _MANY_FALLBACKS * tally.decisions:
        yield from examined(tally.most_fallbacks, Diagnosis.fallbacks)
    if tally.guard_acted >= _BUSY_GUARD * tally.decisions:
        yield from examined(tally.most_guarded, Diagnosis.busy_guard)


def _more_clearance(
    problem: Problem, least: Array, count: int, seed: int, progress: Progress
) -> tuple[dict[str, float], bool]:
    """Fly the trials again with more clearance on each constraint whose `least` value is negative.

    Return the clearances that changed, and whether the last trials kept every constraint. Nothing
    is tried if the filter has a guard, or if no backup has a flow whose rows take a clearance.
    """
    changed, has_flows = problem, any(backup.steps for backup in problem.backups)
    for _ in range(_CLEARANCE_ROUNDS if has_flows and not problem.period else 0):
        if not -np.inf < least.min(initial=0) < 0:
            break
        constraints = tuple(
            replace(c, clearance=rounded_up(c.clearance - 1.5 * dip, digits=2)) if dip < 0 else c
            for c, dip in zip(changed.constraints, least)
        )
        changed = replace(changed, constraints=constraints)
        try:
            plant = FilteredPlant(changed)
            least = _tally(plant, count, seed, progress, "With more clearance").least
        except InputError:  # With so much clearance, no state is certified to start from.
            break
    pairs = zip(problem.constraints, changed.constraints)
    clearance = {new.name: new.clearance for old, new in pairs if new is not old}
    return clearance, bool((least >= 0).all())
