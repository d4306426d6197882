"""Fly a study's `[simulation]` under each of the four methods."""

from typing import Any

import numpy as np

from safecert.core.barrier.flows import path_scan
from safecert.core.compiler.scan import compiled
from safecert.core.model.problem import METHODS, TIME, Problem
from safecert.jobs.filter.guarded import Filter
from safecert.jobs.filter.premises import Premises
from safecert.jobs.simulate.debrief import Debrief
from safecert.jobs.simulate.vehicle import Vehicle
from safecert.simulation.flight import Flight, Mission
from safecert.storage.flights import FlightRecord
from safecert.study import Study, problem_of
from safecert.support.arrays import Array
from safecert.support.progress import Progress
from safecert.support.results import jsonable

_FLOWS_SHOWN = 28
_FLOW_SAMPLES = 41
# Each stored variable's field of a Flight.
_FIELDS = {"x": "state", "u": "input", "psi": "constraint", "psi_least": "lowest"}
_FIELDS |= {name: name for name in ("nominal", "h", "omega", "fallback", "guard_acted")}
_FIELDS |= {"guaranteed": "guaranteed", "best_backup": "backup"}


def fly_methods(study: Study, premises: Premises | None, progress: Progress) -> FlightRecord:
    problem = problem_of(study)
    plan, arguments = problem.simulation, (*problem.plant.x, TIME)
    assert plan is not None
    law = compiled(plan.nominal, arguments)

    def pilot(time: float, x: Array, rows: Array) -> Array:
        return np.asarray(law(np.append(x, time)[None])[0])

    mission = Mission(plan.start, plan.duration, plan.step, pilot)
    vehicle = Vehicle(problem, premises)
    others = [Filter(problem.under(method), premises=premises) for method in METHODS[:-1]]
    count = vehicle.simulator.decisions(mission)
    with progress.bar("Flying", len(METHODS) * count, "steps") as advance:
        flights = vehicle.simulator.fly([*others, vehicle.filter], mission, advance)
    time = flights[0].step * np.arange(count)
    errors = np.full((len(METHODS), len(time)), np.nan)
    if plan.error is not None:
        tracking = compiled([plan.error], arguments)
        errors = np.array([tracking(np.c_[flight.state, time])[:, 0] for flight in flights])
    with np.errstate(over="ignore"):
        summary: dict[str, Any] = jsonable(
            {
                method: {"rms_error": np.sqrt(np.mean(error**2)), **vars(flight.outcome)}
                for method, flight, error in zip(METHODS, flights, errors)
            }
        )
    checks = Debrief(vehicle, mission, flights[-1]).checks()
    timing = {"period": problem.period, "step": plan.step}
    summary["aggregate"] |= jsonable({**timing, "checks": checks})
    flows = [_backup_flows(problem.under(m), flight) for m, flight in zip(METHODS, flights)]
    arrays = {"time": time, "error": errors, "backup_flow": np.array(flows)}
    for name, field in _FIELDS.items():
        arrays[name] = np.array([getattr(flight, field) for flight in flights])
    return FlightRecord(study, summary, arrays)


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
