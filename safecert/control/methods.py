"""Fly a study's `[simulation]` under each of the four methods, into `simulation.zarr`."""

from pathlib import Path
from typing import Any

import numpy as np
import zarr

from safecert.control.flight import Flight, Vehicle
from safecert.kernels.compiler.scan import compiled
from safecert.kernels.flows import path_scan
from safecert.runs import names
from safecert.runs.storage import new_group, put
from safecert.study import METHODS, Problem, Study, problem_of
from safecert.study.model import TIME
from safecert.support.arrays import Array
from safecert.support.progress import Progress
from safecert.support.results import jsonable

_FLOWS_SHOWN = 28
_FLOW_SAMPLES = 41
# Each variable's field of a Flight, then its further dimension.
_STORED = {
    "x": ("state", "state"),
    "u": ("input", "input"),
    "nominal": ("nominal", "input"),
    "psi": ("constraint", "constraint"),
    "h": ("h",),
    "omega": ("omega",),
    "fallback": ("fallback",),
    "best_backup": ("backup",),
}


def fly_and_store(study: Study, folder: Path, progress: Progress) -> dict[str, Any]:
    problem = problem_of(study)
    plan, arguments = problem.simulation, (*problem.plant.x, TIME)
    assert plan is not None
    law = compiled(plan.nominal, arguments)

    def pilot(k: int, x: Array, rows: Array) -> Array:
        return np.asarray(law(np.append(x, k * plan.step)[None])[0])

    with progress.bar("Flying", len(METHODS) * (plan.steps + 1), "steps") as advance:
        flights = [
            Vehicle(problem, method, plan.step).fly(plan.start, plan.steps, pilot, advance)
            for method in METHODS
        ]
    time = plan.step * np.arange(plan.steps + 1)
    errors = np.full((len(METHODS), len(time)), np.nan)
    if plan.error is not None:
        tracking = compiled([plan.error], arguments)
        errors = np.array([tracking(np.c_[flight.state, time])[:, 0] for flight in flights])
    with np.errstate(over="ignore"):
        summary: dict[str, Any] = jsonable(
            {
                method: {"rms_error": np.sqrt(np.mean(error**2)), **flight.outcome()}
                for method, flight, error in zip(METHODS, flights, errors)
            }
        )
    with new_group(folder / names.SIMULATION, study, summary=summary) as group:
        put(group, "time", ["time"], time)
        put(group, "error", ["filter", "time"], errors)
        _store(group, problem, flights)
    return summary


def _store(group: zarr.Group, problem: Problem, flights: list[Flight]) -> None:
    # Not "method", which is a keyword of xarray's `sel`.
    labels = {"filter": METHODS, "state": problem.plant.states, "input": problem.plant.inputs}
    labels["constraint"] = tuple(constraint.name for constraint in problem.constraints)
    for name, values in labels.items():
        put(group, name, [name], values)
    for name, (field, *more) in _STORED.items():
        data = np.array([getattr(flight, field) for flight in flights])
        put(group, name, ["filter", "time", *more], data)
    flows = [_backup_flows(problem.under(m), flight) for m, flight in zip(METHODS, flights)]
    put(group, "backup_flow", ["filter", "flow", "sample", "state"], np.array(flows))


def _backup_flows(problem: Problem, flight: Flight) -> Array:
    """The best backup's flow from some states of a run; NaN for an explicit set."""
    times = np.linspace(0, len(flight.state) - 1, _FLOWS_SHOWN).astype(int)
    flows = np.full((_FLOWS_SHOWN, _FLOW_SAMPLES, flight.state.shape[1]), np.nan)
    for j in np.unique(flight.backup[times]):
        backup, chosen = problem.backups[j], flight.backup[times] == j
        if backup.steps:
            paths = path_scan(problem, backup)(flight.state[times[chosen]])
            samples = np.linspace(0, backup.steps, _FLOW_SAMPLES).round().astype(int)
            flows[chosen] = paths.reshape(len(paths), backup.steps + 1, -1)[:, samples]
    return flows
