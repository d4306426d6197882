"""Try to break the filter: certified starts near the boundary, flown by hostile pilots."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from safecert.control.flight import Pilot, Vehicle
from safecert.errors import InputError
from safecert.kernels.columns import LG, VALUE
from safecert.maps.classify import Classifier
from safecert.measure.volumes import flow_mixture, terminal_clouds
from safecert.runs.status import Status
from safecert.runs.storage import FORMAT_VERSION, check_format, read_json
from safecert.search import bisect
from safecert.study import Problem, Study, problem_of
from safecert.support.arrays import Array
from safecert.support.progress import Progress
from safecert.support.wording import rounded_up

PILOTS = ("outward", "steady", "switching")
_BOUNDARY_SHARE = 0.8
_CLEARANCE_ROUNDS = 4


def _starts(problem: Problem, count: int, rng: np.random.Generator) -> Array:
    classify = Classifier(problem)
    barriers = classify.barriers
    mixture = flow_mixture(problem.grid, terminal_clouds(barriers), 1024)
    points, weights = mixture.points, mixture.weights

    def certified(points: Array) -> Array:
        return np.asarray(classify(barriers.chart(points)).status == Status.CERTIFIED)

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


def _pilot(kind: str, problem: Problem, steps: int, rng: np.random.Generator) -> Pilot:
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

    def outward(k: int, x: Array, rows: Array) -> Array:
        values = np.fmax(rows[:, VALUE], -np.inf)
        best = np.minimum.reduceat(values, starts).argmax()
        own = slice(starts[best], starts[best] + counts[best])
        return push(-rows[own][values[own].argmin(), LG:])

    return outward if kind == "outward" else lambda k, x, rows: push(directions[k // hold])


def _timing(problem: Problem) -> tuple[float, int]:
    """The filter's period, and the steps in a trial: four times the longest horizon."""
    periods = [backup.horizon / backup.steps / 2 for backup in problem.backups if backup.steps]
    step = problem.simulation.step if problem.simulation else min(periods, default=0.01)
    horizon = max(backup.horizon for backup in problem.backups)
    return step, int(np.clip(4 * horizon / step, 500, 5000))


def _campaign(problem: Problem, count: int, seed: int, bar: Any) -> tuple[dict[str, Any], Array]:
    """The trials' record, and the least value of each constraint."""
    rng, (step, steps) = np.random.default_rng(seed), _timing(problem)
    vehicle = Vehicle(problem, "aggregate", step)
    least = np.full(len(problem.constraints), np.inf)
    record = {"count": count, "seed": seed, "step": step, "steps": steps}
    record |= {"broke_constraint": 0, "fallbacks": 0}
    worst: dict[str, Any] = {}
    with bar as advance:
        for trial, start in enumerate(_starts(problem, count, rng)):
            kind = PILOTS[trial % len(PILOTS)]
            flight = vehicle.fly(start, steps, _pilot(kind, problem, steps, rng))
            outcome = flight.outcome()
            least = np.minimum(least, flight.constraint.min(axis=0))
            for total in ("broke_constraint", "fallbacks"):
                record[total] += outcome[total]
            if not worst or outcome["min_constraint"] < worst["min_constraint"]:
                worst = {"trial": trial, "pilot": kind, **outcome, "start": start}
                worst["nominal"] = flight.nominal
            advance(1)
    return {**record, "min_constraint": worst["min_constraint"], "worst": worst}, least


def falsify(problem: Problem, count: int, seed: int, progress: Progress) -> dict[str, Any]:
    """If a constraint was broken, the trials are flown again with more clearance, to confirm it."""
    record, least = _campaign(problem, count, seed, progress.bar("Trials", count, "trials"))
    trying = problem
    for _ in range(_CLEARANCE_ROUNDS):
        if not -np.inf < least.min(initial=0) < 0:
            break
        constraints = tuple(
            replace(c, clearance=rounded_up(c.clearance - 1.5 * dip, digits=2)) if dip < 0 else c
            for c, dip in zip(trying.constraints, least)
        )
        trying = replace(trying, constraints=constraints)
        try:
            bar = progress.bar("With more clearance", count, "trials")
            least = _campaign(trying, count, seed, bar)[1]
        except InputError:  # so much clearance leaves nothing certified
            break
    changed = [new for old, new in zip(problem.constraints, trying.constraints) if new is not old]
    return record | {
        "clearance": {constraint.name: constraint.clearance for constraint in changed},
        "clearance_confirmed": bool((least >= 0).all()),
        "format_version": FORMAT_VERSION,
    }


def replay(study: Study, path: Path) -> dict[str, Any]:
    """Fly a stored worst case again. The study may have changed, to see whether that helps."""
    record = read_json(path)
    check_format(record, path)
    try:
        step = float(record["step"])
        start = np.array(record["worst"]["start"], dtype=float).reshape(len(study.states))
        nominal = np.array(record["worst"]["nominal"], dtype=float)
        fits = nominal.shape[1:] == (len(study.inputs),) and 0 < step < np.inf
    except (KeyError, TypeError, ValueError):
        fits = False
    if not fits:
        raise InputError(f"{path}: not the trials of a study with these states and inputs")
    vehicle = Vehicle(problem_of(study), "aggregate", step)
    return vehicle.fly(start, len(nominal) - 1, lambda k, x, rows: nominal[k]).outcome()
