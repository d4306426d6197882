"""Write and read `simulation.zarr`, which holds a study's flight under each of the four methods."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from safecert.core.model.problem import METHODS
from safecert.storage import names
from safecert.storage.groups import load_whole, new_group, write_array
from safecert.study import Study, problem_of
from safecert.support.arrays import Array
from safecert.support.results import Json

FLIGHT_SHEETS = "trajectories", "histories"  # The report draws these figures of the flights.
# The first dimension is not named "method", because that is a keyword of xarray's `sel`.
_FLIGHTS = "filter", "time"
_DIMENSIONS = {
    "time": ("time",),
    **dict.fromkeys(("x", "estimate"), (*_FLIGHTS, "state")),
    **dict.fromkeys(("u", "nominal"), (*_FLIGHTS, "input")),
    **dict.fromkeys(("psi", "psi_least"), (*_FLIGHTS, "constraint")),
    "backup_flow": ("filter", "flow", "sample", "state"),
}


class FlightRecord(NamedTuple):
    """The contents of `simulation.zarr`. `summary` is by method, and `arrays` by variable."""

    study: Study
    summary: Json
    arrays: dict[str, Array]

    def store(self, folder: Path) -> None:
        problem = problem_of(self.study)
        labels = {"filter": METHODS, "state": problem.plant.states, "input": problem.plant.inputs}
        labels["constraint"] = tuple(constraint.name for constraint in problem.constraints)
        with new_group(folder / names.SIMULATION, self.study, summary=self.summary) as group:
            for name, values in labels.items():
                write_array(group, name, [name], values)
            for name, data in self.arrays.items():
                write_array(group, name, _DIMENSIONS.get(name, _FLIGHTS), data)


def stored_flights(folder: Path) -> FlightRecord:
    """Return the flights that a run folder holds."""
    runs = load_whole(folder / names.SIMULATION)
    arrays = {str(name): np.asarray(runs[name]) for name in ("time", *runs.data_vars)}
    return FlightRecord(Study(runs.attrs["study"]), runs.attrs["summary"], arrays)
