"""Fly a study's `[simulation]` under each of the four methods."""

from dataclasses import replace

import numpy as np

from safecert.core.barrier.flows import path_scan
from safecert.core.compiler.scan import compiled
from safecert.core.model.problem import METHODS, TIME, Problem
from safecert.jobs.audit.cautions import clearances
from safecert.jobs.filter.guarded import Filter
from safecert.jobs.filter.premises import Premises
from safecert.jobs.simulate.diagnosis import Diagnosis
from safecert.jobs.simulate.filtered_plant import FilteredPlant
from safecert.jobs.simulate.summaries import AggregateSummary, MethodSummary
from safecert.simulation.flight import Flight, LazyRows, Mission
from safecert.simulation.hostile import scripted_errors
from safecert.storage.flights import FlightRecord
from safecert.study import Study, problem_of
from safecert.support.arrays import Array
from safecert.support.progress import Progress
from safecert.support.results import jsonable

_FLOWS_SHOWN = 28
_FLOW_SAMPLES = 41
# For each variable of `simulation.zarr`, this names the attribute of a `Flight` that it holds.
_FIELDS = {"x": "state", "u": "input", "psi": "constraint", "psi_least": "lowest"}
_FIELDS |= {name: name for name in ("nominal", "h", "omega", "fallback", "guard_acted")}
_FIELDS |= {"guaranteed": "guaranteed", "best_backup": "backup"}


def fly_methods(study: Study, premises: Premises | None, progress: Progress) -> FlightRecord:
    """Return the record of the four flights. The last is the aggregate's, and has the checks."""
    problem = problem_of(study)
    simulation, arguments = problem.simulation, (*problem.plant.x, TIME)
    assert simulation is not None
    law = compiled(simulation.nominal, arguments)

    def pilot(time: float, x: Array, rows: LazyRows) -> Array:
        return np.asarray(law(np.append(x, time)[None])[0])

    mission = Mission(simulation.start, simulation.duration, simulation.step, pilot)
    plant = FilteredPlant(problem, premises)
    others = [Filter(problem.under(method), premises=premises) for method in METHODS[:-1]]
    count = plant.simulator.decisions(mission)
    if bounds := problem.timing.state_error:
        noise = np.random.default_rng(0).uniform(-1, 1, (count, len(bounds))) * bounds
        mission = replace(mission, error=scripted_errors(noise, plant.simulator.step(mission)))
    with progress.bar("Flying", len(METHODS) * count, "steps") as advance:
        flights = plant.simulator.fly([*others, plant.filter], mission, advance)
    time = flights[0].step * np.arange(count)
    errors = np.full((len(METHODS), len(time)), np.nan)
    if simulation.error is not None:
        tracking = compiled([simulation.error], arguments)
        errors = np.array([tracking(np.c_[flight.state, time])[:, 0] for flight in flights])
    with np.errstate(over="ignore"):
        rms = [np.sqrt(np.mean(error**2)) for error in errors]
    summaries = [MethodSummary(error, flight.outcome) for error, flight in zip(rms, flights)]
    checks = [*Diagnosis(plant, mission, flights[-1]).checks(), *clearances(problem)]
    summaries[-1] = AggregateSummary(
        rms[-1], flights[-1].outcome, problem.period, simulation.step, checks
    )
    flows = [_backup_flows(problem.under(m), flight) for m, flight in zip(METHODS, flights)]
    arrays = {"time": time, "error": errors, "backup_flow": np.array(flows)}
    for name, field in _FIELDS.items():
        arrays[name] = np.array([getattr(flight, field) for flight in flights])
    if mission.error:
        arrays["estimate"] = np.array([flight.state + flight.error for flight in flights])
    return FlightRecord(study, jsonable(dict(zip(METHODS, summaries))), arrays)


def _backup_flows(problem: Problem, flight: Flight) -> Array:
    """Return the best backup's flow from evenly spaced steps of a flight, for the figures.

    The result is over flows, time samples and states. An explicit set has no flow, and gives NaN.
    """
    times = np.linspace(0, len(flight.state) - 1, _FLOWS_SHOWN).astype(int)
    flows = np.full((_FLOWS_SHOWN, _FLOW_SAMPLES, flight.state.shape[1]), np.nan)
    for j in np.unique(flight.backup[times]):
        backup, chosen = problem.backups[j], flight.backup[times] == j
        if backup.steps:
            paths = path_scan(problem, backup)(flight.state[times[chosen]])
            samples = np.linspace(0, backup.steps, _FLOW_SAMPLES).round().astype(int)
            flows[chosen] = paths.reshape(len(paths), backup.steps + 1, -1)[:, samples]
    return flows
