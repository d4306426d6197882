"""Write a run's report, with the simulation that it shows."""

from pathlib import Path

from safecert.storage import names
from safecert.storage.checks import Check
from safecert.storage.flights import FLIGHT_SHEETS, FlightRecord, stored_flights
from safecert.storage.folder import claim
from safecert.storage.run import Run, RunLike, open_run, reconciled
from safecert.study import Study, problem_of
from safecert.support.progress import Progress
from safecert.support.worker import Task
lazy from safecert.jobs.drawing import flight_image
lazy from safecert.jobs.filter.premises import Premises
lazy from safecert.jobs.simulate.methods import fly_methods
lazy from safecert.presentation.report.page import FlightPart, write_page


def report(run: RunLike, *, progress: bool = False) -> Path:
    """Write a run's `report.html` again, and return its path."""
    run = open_run(run)
    with claim(run.path, run.study):
        run = reconciled(run)
        checks = [Check.from_stored(check) for check in run.summary["checks"]]
        return Report(run.study, run.path, checks, Progress(progress)).write(run)


class Report:
    """A report in preparation. Nothing is stored until `write` is called.

    The simulation and its figures need no map. If there is a worker process, they begin there as
    soon as this is made. `checks` must hold the run's premises, on which the filter's guarantee
    rests.
    """

    def __init__(self, study: Study, folder: Path, checks: list[Check], progress: Progress) -> None:
        self._progress, self._stored = progress, (folder / names.SIMULATION).exists()
        self._record: Task[FlightRecord] | None = None
        if self._stored:
            self._record = Task(stored_flights, folder)
        elif problem_of(study).simulation:
            self._record = Task(_fly, study, checks, progress)
        sheets = FLIGHT_SHEETS if self._record else ()
        self._images = {name: Task(_draw, self._record, name) for name in sheets}

    def write(self, run: Run) -> Path:
        """Write `report.html`, and the simulation if it is new. Return the path of the report."""

        def flights() -> FlightPart | None:
            if self._record is None:
                return None
            record = self._record()
            if not self._stored:
                record.store(run.path)
            # A worker draws the images from the first on, so this process starts from the last.
            return record.summary, {name: draw() for name, draw in reversed(self._images.items())}

        self._progress.note("Writing the report.")
        return write_page(run, flights)


def _fly(study: Study, checks: list[Check], progress: Progress) -> FlightRecord:
    """Fly the study's simulation under each method's filter."""
    problem = problem_of(study)
    return fly_methods(study, Premises(problem, checks) if problem.period else None, progress)


def _draw(record: FlightRecord, name: str) -> str:
    return flight_image(record, name)
