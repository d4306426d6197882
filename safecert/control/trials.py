"""Try to break the filter: certified starts near the boundary, flown by hostile pilots."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from safecert.control.assurance import Assurance
from safecert.control.debrief import Debrief
from safecert.control.flight import Flight, Mission, Pilot, Vehicle
from safecert.errors import InputError
from safecert.kernels.columns import LG, VALUE
from safecert.kernels.outcomes import Outcome
from safecert.maps.classify import Classifier
from safecert.measure.volumes import flow_mixture, terminal_clouds
from safecert.runs.status import Status
from safecert.runs.storage import FORMAT_VERSION, check_format, read_json
from safecert.search import bisect
from safecert.study import Problem, Study, limits, problem_of
from safecert.support.arrays import Array
from safecert.support.progress import Progress
from safecert.support.results import Check
from safecert.support.wording import rounded_up

PILOTS = ("outward", "steady", "switching")
_BOUNDARY_SHARE = 0.8
_CLEARANCE_ROUNDS = 4
_MANY_FALLBACKS, _BUSY_GUARD = 0.5, 0.9  # shares of all steps. Hostile pilots cause much of both
_TOTALS = ("broke_constraint", "fallbacks", "guard_acted", "guaranteed", "decisions")


def _starts(problem: Problem, count: int, rng: np.random.Generator) -> Array:
    classify = Classifier(problem)
    barriers = classify.barriers
    mixture = flow_mixture(problem.grid, terminal_clouds(barriers), 1024)
    points, weights = mixture.points, mixture.weights

    def certified(points: Array) -> Array:
        """Or short of it only for want of a controller: the guard can be tried there too."""
        found = classify(barriers.chart(points))
        return np.asarray(
            (found.status == Status.CERTIFIED) | (found.outcome == Outcome.NO_CONTROLLER)
        )

    good = certified(points)
    if not weights[good].any():
        raise InputError("no certified state was found in the grid's box to start a trial from")
    inner = rng.choice(points[good], count, p=weights[good] / weights[good].sum())
    if good.all():
        return barriers.chart(inner)
    edge = bisect(certified, inner, rng.choice(points[~good], count))[0]
    near = edge + (inner - edge) * 10 ** rng.uniform(-6, -1, (count, 1))
    moved = (rng.random(count) < _BOUNDARY_SHARE) & certified(near)
    return barriers.chart(np.where(moved[:, None], near, inner))


def _pilot(kind: str, problem: Problem, step: float, steps: int, rng: np.random.Generator) -> Pilot:
    """Each asks for twice what `U` allows."""
    bounds = problem.input_set
    reach = bounds.upper - bounds.lower

    def push(direction: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(
                bounds.centre + reach * np.nan_to_num(direction / np.abs(direction).max())
            )

    counts = problem.row_counts
    starts = np.cumsum([0, *counts[:-1]])
    hold = steps + 1 if kind == "steady" else int(rng.integers(1, max(2, steps // 4)))
    directions = rng.normal(size=(steps // hold + 1, len(reach)))

    def outward(time: float, x: Array, rows: Array) -> Array:
        values = np.fmax(rows[:, VALUE], -np.inf)
        best = np.minimum.reduceat(values, starts).argmax()
        own = slice(starts[best], starts[best] + counts[best])
        return push(-rows[own][values[own].argmin(), LG:])

    return (
        outward if kind == "outward" else _scripted(np.array([*map(push, directions)]), hold * step)
    )


def _scripted(nominal: Array, step: float) -> Pilot:
    return lambda time, x, rows: nominal[min(int(time / step + 1e-6), len(nominal) - 1)]


def _timing(problem: Problem) -> tuple[float, int]:
    """The filter's period, and the steps in a trial: four times the longest horizon."""
    periods = [backup.horizon / backup.steps / 2 for backup in problem.backups if backup.steps]
    step = problem.simulation.step if problem.simulation else min(periods, default=0.01)
    step = problem.period or step
    horizon = max(backup.horizon for backup in problem.backups)
    return step, int(np.clip(4 * horizon / step, 500, 5000))


def missions(problem: Problem, count: int, seed: int) -> Iterator[Mission]:
    rng, (step, steps) = np.random.default_rng(seed), _timing(problem)
    for trial, start in enumerate(_starts(problem, count, rng)):
        pilot = _pilot(PILOTS[trial % len(PILOTS)], problem, step, steps, rng)
        yield Mission(start, step * steps, step, pilot)


class _Campaign:
    """`least` holds the least value of each constraint."""

    def __init__(self, vehicle: Vehicle, count: int, seed: int, bar: Any) -> None:
        self._vehicle, problem = vehicle, vehicle.problem
        step, steps = _timing(problem)
        self.least = np.full(len(problem.constraints), np.inf)
        self._totals = dict.fromkeys(_TOTALS, 0)
        self._extremes: dict[str, tuple[Any, int, Mission, Flight]] = {}
        with bar as advance:
            for trial, mission in enumerate(missions(problem, count, seed)):
                self._add(trial, mission, vehicle.fly(mission))
                advance(1)
        _, trial, mission, flight = self._extremes["worst"]
        worst = {"trial": trial, "pilot": PILOTS[trial % len(PILOTS)], **flight.outcome()}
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
        outcome = flight.outcome()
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
            replace(check, message=f"in trial {trial}, {check.message}")
            for key, examine, due in kinds
            if due
            for _, trial, mission, flight in [self._extremes[key]]
            for check in examine(Debrief(self._vehicle, mission, flight))
        ]


def falsify(
    problem: Problem, assurance: Assurance | None, count: int, seed: int, progress: Progress
) -> dict[str, Any]:
    vehicle = Vehicle(problem, assurance=assurance)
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
    vehicle, mission = Vehicle(problem), Mission(start, duration, step, _scripted(nominal, step))
    flight = vehicle.fly(mission)
    checks = Debrief(vehicle, mission, flight).breach()
    return flight.outcome() | {"period": problem.period, "checks": list(checks)}
