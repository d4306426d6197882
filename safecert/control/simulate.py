"""Fly a study's `[simulation]` under the four methods, and store the runs."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from safecert.arrays import Array
from safecert.control import trials as falsification
from safecert.control.flight import Flight, Vehicle
from safecert.errors import InputError
from safecert.files import write_whole
from safecert.kernels.compiler.scan import compiled
from safecert.kernels.flows import path_scan
from safecert.maps import names
from safecert.maps.folder import claim, folder_for
from safecert.maps.storage import load_whole, new_group, put
from safecert.progress import Progress
from safecert.results import jsonable, to_json
from safecert.study import METHODS, Problem, Study, StudyLike, load, problem_of
from safecert.study.model import TIME

if TYPE_CHECKING:
    import xarray

_FLOWS_SHOWN = 28
_FLOW_SAMPLES = 41


@dataclass(frozen=True)
class Flights:
    """What `simulate` found. `summary` is what `--json` prints; `path` is the run folder."""

    summary: dict[str, Any]
    path: Path

    @property
    def verdict(self) -> str:
        """`"fail"` if the aggregate's filter broke a constraint, in its run or in any trial."""
        runs = (
            self.summary[key] for key in ("aggregate", "trials", "replay") if key in self.summary
        )
        return "fail" if any(run["broke_constraint"] for run in runs) else "pass"

    @property
    def trajectories(self) -> "xarray.Dataset":
        """`simulation.zarr`."""
        return load_whole(self.path / names.SIMULATION)


def simulate(
    study: StudyLike,
    out: str | os.PathLike[str] | None = None,
    *,
    trials: int = 0,
    seed: int = 0,
    replay: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Flights:
    """Fly the study's `[simulation]` under the four methods, store the runs and draw them.

    Args:
        study: a `Study`, a path, or the name of a shipped study.
        out: the run folder; `reports/NAME` by default.
        trials: also try this many times to break the aggregate's filter, from certified starts.
        seed: seeds the trials.
        replay: a `trials.json`. Flies its worst case and nothing else, and writes nothing.
        overwrite: whether to replace the run that is in `out`.
        progress: whether to show progress on stderr.
    """
    from safecert.reporting.flights import save_overview
    from safecert.reporting.page import refresh_page

    study, shown = load(study), Progress(progress)
    folder = folder_for(study, out)
    if replay is not None:
        return Flights({"replay": jsonable(falsification.replay(study, Path(replay)))}, folder)
    if not 0 <= trials <= 1_000_000 or seed < 0:
        raise InputError("trials must be from 0 to a million, and the seed must not be negative")
    if not (problem_of(study).simulation or trials):
        raise InputError(
            f"{study.name}: has no [simulation] table. Add one with start, duration, step and "
            "nominal, or run --trials N, which needs none."
        )
    summary: dict[str, Any] = {}
    with claim(folder, study, overwrite):
        if problem_of(study).simulation:
            summary = fly_and_store(study, folder, shown)
            save_overview(folder)
        if trials:
            record = jsonable(falsification.falsify(problem_of(study), trials, seed, shown))
            write_whole(folder / names.TRIALS, to_json(record))
            del record["worst"]["nominal"]
            summary["trials"] = record
        refresh_page(folder)
    return Flights(summary, folder)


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
        plant = problem.plant
        # Not "method", which is a keyword of xarray's `sel`.
        labels = {"filter": METHODS, "state": plant.states, "input": plant.inputs}
        labels["constraint"] = tuple(constraint.name for constraint in problem.constraints)
        for name, values in labels.items():
            put(group, name, [name], values)
        put(group, "time", ["time"], time)
        put(group, "error", ["filter", "time"], errors)
        for name, (field, *more) in _STORED.items():
            put(
                group,
                name,
                ["filter", "time", *more],
                np.array([getattr(f, field) for f in flights]),
            )
        flows = [_backup_flows(problem.under(m), flight) for m, flight in zip(METHODS, flights)]
        put(group, "backup_flow", ["filter", "flow", "sample", "state"], np.array(flows))
    return summary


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
