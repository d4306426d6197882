"""Try to break the filter with hostile flights, and fly the worst of them again."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from safecert.core.model.problem import Problem
from safecert.errors import InputError
from safecert.jobs.filter.premises import Premises
from safecert.jobs.simulate.debrief import Debrief
from safecert.jobs.simulate.missions import missions
from safecert.jobs.simulate.vehicle import Vehicle
from safecert.simulation.flight import Flight, Mission, Script
from safecert.simulation.hostility import kinds_of, scripted, timing
from safecert.storage.checks import Check
from safecert.storage.groups import FORMAT_VERSION, check_format, read_json
from safecert.study import Study, limits, problem_of
from safecert.support.arrays import Array
from safecert.support.progress import Progress
from safecert.support.wording import rounded_up

_CLEARANCE_ROUNDS = 4
_MANY_FALLBACKS, _BUSY_GUARD = 0.5, 0.9  # shares of all steps. Hostile pilots cause much of both
_TOTALS = ("broke_constraint", "fallbacks", "guard_acted", "guaranteed", "decisions")


class _Campaign:
    """`least` holds the least value of each constraint."""

    def __init__(self, vehicle: Vehicle, count: int, seed: int, bar: Any) -> None:
        self._vehicle, problem = vehicle, vehicle.problem
        step, steps = timing(problem)
        self.least = np.full(len(problem.constraints), np.inf)
        self._totals = dict.fromkeys(_TOTALS, 0)
        self._extremes: dict[str, tuple[Any, int, Mission, Flight]] = {}
        with bar as advance:
            for trial, mission in enumerate(missions(problem, count, seed)):
                self._add(trial, mission, vehicle.fly(mission))
                advance(1)
        _, trial, mission, flight = self._extremes["worst"]
        worst = {"trial": trial, "pilot": kinds_of(trial)[0], **vars(flight.outcome)}
        if problem.uncertainty:
            worst["disturbance"] = dict(zip(problem.uncertainty.names, flight.disturbance.T))
        self.record = {
            "count": count,
            "seed": seed,
            "period": problem.period,
            "step": step,
            "steps": steps,
            **self._totals,
            "min_constraint": worst["min_constraint"],
            "worst": worst | {"start": mission.start, "nominal": flight.nominal},
        }

    def _add(self, trial: int, mission: Mission, flight: Flight) -> None:
        outcome = vars(flight.outcome)
        self.least = np.minimum(self.least, flight.lowest.min(axis=0))
        for total in _TOTALS:
            self._totals[total] += outcome[total]
        scores = {key: outcome[key] for key in ("fallbacks", "guard_acted")}
        scores |= {"worst": -outcome["min_constraint"], "unguaranteed": -outcome["guaranteed"]}
        for key, score in scores.items():
            if key not in self._extremes or score > self._extremes[key][0]:
                self._extremes[key] = score, trial, mission, flight

    def checks(self) -> list[Check]:
        """Each is about the trial that shows it most."""
        totals = self._totals
        kinds = [
            ("worst" if totals["broke_constraint"] else "unguaranteed", Debrief.breach, True),
            (
                "fallbacks",
                Debrief.fallbacks,
                totals["fallbacks"] >= _MANY_FALLBACKS * totals["decisions"],
            ),
            (
                "guard_acted",
                Debrief.busy_guard,
                totals["guard_acted"] >= _BUSY_GUARD * totals["decisions"],
            ),
        ]
        return [
            replace(check, message=f"in trial {trial}, " + check.message)
            for key, examine, due in kinds
            if due
            for _, trial, mission, flight in [self._extremes[key]]
            for check in examine(Debrief(self._vehicle, mission, flight))
        ]


def falsify(
    problem: Problem, premises: Premises | None, count: int, seed: int, progress: Progress
) -> dict[str, Any]:
    vehicle = Vehicle(problem, premises=premises)
    campaign = _Campaign(vehicle, count, seed, progress.bar("Trials", count, "trials"))
    return campaign.record | {
        "checks": campaign.checks(),
        **_clearance(problem, campaign.least, count, seed, progress),
        "format_version": FORMAT_VERSION,
    }


def _clearance(
    problem: Problem, least: Array, count: int, seed: int, progress: Progress
) -> dict[str, Any]:
    """With no guard, trials that broke a constraint are flown again with more clearance."""
    trying, flows = problem, any(backup.steps for backup in problem.backups)
    for _ in range(_CLEARANCE_ROUNDS if flows and not problem.period else 0):
        if not -np.inf < least.min(initial=0) < 0:
            break
        constraints = tuple(
            replace(c, clearance=rounded_up(c.clearance - 1.5 * dip, digits=2)) if dip < 0 else c
            for c, dip in zip(trying.constraints, least)
        )
        trying = replace(trying, constraints=constraints)
        try:
            bar = progress.bar("With more clearance", count, "trials")
            least = _Campaign(Vehicle(trying), count, seed, bar).least
        except InputError:  # so much clearance leaves nothing certified
            break
    changed = [new for old, new in zip(problem.constraints, trying.constraints) if new is not old]
    return {
        "clearance": {constraint.name: constraint.clearance for constraint in changed},
        "clearance_confirmed": bool((least >= 0).all()),
    }


def replay(study: Study, path: Path) -> dict[str, Any]:
    """Fly a stored worst case again. The study may have changed, to see whether that helps."""
    record = read_json(path)
    check_format(record, path)
    try:
        step = float(record["step"])
        start = np.array(record["worst"]["start"], dtype=float).reshape(len(study.states))
        nominal = np.array(record["worst"]["nominal"], dtype=float)
        fits = nominal.shape[1:] == (len(study.inputs),) and len(nominal) and 0 < step < np.inf
    except (KeyError, TypeError, ValueError):
        fits = False
    if not fits:
        raise InputError(f"{path}: not the trials of a study with these states and inputs")
    problem, duration = problem_of(study), step * (len(nominal) - 1)
    if duration / (problem.period or step) > limits.SIMULATION_STEPS:
        raise InputError(f"{path}: lasts more than {limits.SIMULATION_STEPS:,} periods")
    disturbance, warnings = _stored_disturbance(problem, record, step, path)
    mission = Mission(start, duration, step, scripted(nominal, step), disturbance)
    flight = (vehicle := Vehicle(problem)).fly(mission)
    checks = [*Debrief(vehicle, mission, flight).breach(), *warnings]
    return vars(flight.outcome) | {"period": problem.period, "checks": checks}


def _stored_disturbance(
    problem: Problem, record: dict[str, Any], step: float, path: Path
) -> tuple[Script | None, list[Check]]:
    """By name. An entry that the study has gained since stays at its centre."""
    if not (stored := record["worst"].get("disturbance")):
        return None, []
    own, count = problem.plant.uncertainty, len(record["worst"]["nominal"])
    if not (own and isinstance(stored, dict) and set(stored) <= set(own.names)):
        named = ", ".join(map(str, stored)) if isinstance(stored, dict) else "no names"
        raise InputError(
            f"{path}: its disturbance is of {named}, and this study's [uncertainty] lacks some"
        )
    try:
        columns = [
            stored.get(name, [centre] * count) for name, centre in zip(own.names, own.centre)
        ]
        values = np.array(columns, dtype=float).reshape(len(columns), count).T
    except (TypeError, ValueError):
        values = np.full((1, 1), np.nan)
    if not np.isfinite(values).all():
        raise InputError(f"{path}: its disturbance is not a number for each step")
    message = "the stored disturbance is beyond this study's bounds, and was flown all the same"
    return scripted(values, step), [] if own.admits(values) else [
        Check("bounds", None, "warn", message)
    ]
