"""Draw a simulation's figures, after running the searches that they reduction.

`presentation` only draws. The points that must be searched for are found here and passed to it.
Importing this module imports matplotlib, so other jobs import it only when they draw.
"""

from pathlib import Path

import numpy as np

from safecert.core.graph import Program, lower
from safecert.core.model.box import Box
from safecert.core.model.problem import METHODS, TIME, Problem
from safecert.errors import InputError
from safecert.presentation.figures import style
from safecert.presentation.figures.flights import Histories, Trajectories, overview
from safecert.presentation.report.figures import flight_sheet
from safecert.presentation.report.page import FlightPart, write_page
from safecert.steering.search import central_point, find_set, project
from safecert.storage import names
from safecert.storage.flights import FLIGHT_SHEETS, FlightRecord, stored_flights
from safecert.storage.run import open_run
from safecert.study import problem_of
from safecert.support.arrays import Array

_MOST_SETS = 8  # Later terminal sets are not searched for, and so are not drawn.


def trajectories_of(record: FlightRecord) -> Trajectories:
    """Return the figures of the flown paths, with the terminal sets and the goal behind them."""
    with np.errstate(all="ignore"):
        return Trajectories(record, _terminal_centres(problem_of(record.study)), _goal(record))


def flight_image(record: FlightRecord, name: str) -> str:
    """Return the report's image of the "trajectories" or the "histories", as a data URL."""
    return flight_sheet(trajectories_of(record) if name == "trajectories" else Histories(record))


def save_overview(record: FlightRecord, folder: Path) -> None:
    """Write the run folder's figure of the simulation."""
    with style.styled(), np.errstate(all="ignore"):
        figure = overview(trajectories_of(record), Histories(record))
        style.save(figure, folder / names.SIMULATION_FIGURE)


def refresh_page(folder: Path) -> None:
    """After a simulation or a proof, bring the folder's report up to date, if it has one."""
    if (folder / names.REPORT).exists():
        try:
            run = open_run(folder)
        except InputError:
            return  # `certify` mends the map, and then writes the report.
        write_page(run, lambda: _stored_part(folder))


def _stored_part(folder: Path) -> FlightPart | None:
    if not (folder / names.SIMULATION).exists():
        return None
    record = stored_flights(folder)
    return record.summary, {name: flight_image(record, name) for name in FLIGHT_SHEETS}


def _terminal_centres(problem: Problem) -> Array:
    """Return a point inside each terminal set, on the grid's axes, or NaN if none is found.

    A run's summary has such points too, but a folder may hold a simulation and no run.
    """
    grid, box = problem.grid, Box.of(problem.grid)
    centres = np.full((len(problem.backups), len(grid.axes)), np.nan)
    for j, backup in enumerate(problem.backups[:_MOST_SETS]):
        program = lower([backup.level], problem.plant.x)

        def level(points: Array, program: Program = program) -> Array:
            return np.asarray(np.fmax(program(grid.states(points))[:, 0], -np.inf))

        cloud = find_set(level, box, box.sample(1024, 0), np.random.default_rng(0), 512)[0]
        centres[j] = central_point(level, cloud) if len(cloud) else np.nan
    return centres


def _goal(record: FlightRecord) -> Array | None:
    """Return the aggregate's path, projected onto the states at which the tracking error is zero.

    A state whose projection does not converge is NaN.
    """
    problem = problem_of(record.study)
    simulation = problem.simulation
    # In a plane that the user did not choose, the error may pin down only one coordinate.
    if simulation is None or simulation.error is None or problem.display.plane is None:
        return None
    every = max(1, len(record.arrays["time"]) // 1000)
    time = record.arrays["time"][::every]
    states = record.arrays["x"][METHODS.index("aggregate"), ::every]
    program = lower([simulation.error], [*problem.plant.x, TIME])

    def error(points: Array) -> Array:
        return program(np.c_[points, np.resize(time, len(points))])

    scale = np.full(states.shape[1], np.nan_to_num(np.abs(states), posinf=0).max() or 1)
    goal, distance = project(error, states, scale, 8)
    return np.where((distance < 1e-3)[:, None], goal, np.nan)
