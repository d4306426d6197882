"""The `simulate` job."""

import os
from dataclasses import dataclass
from pathlib import Path

lazy import xarray

from safecert.errors import InputError
from safecert.jobs.filter.filter import with_inputs
from safecert.jobs.filter.premises import Premises
from safecert.jobs.simulate.methods import fly_methods
from safecert.jobs.simulate.replay import replay_worst
from safecert.jobs.simulate.trials import falsify
from safecert.storage import names
from safecert.storage.folder import claim, edition_in, folder_for
from safecert.storage.groups import load_whole
from safecert.study import StudyLike, load, problem_of
from safecert.support import arguments
from safecert.support.files import write_whole
from safecert.support.progress import Progress
from safecert.support.results import Json, jsonable, to_json
lazy from safecert.jobs.drawing import refresh_page, save_overview

_OUTPUTS = (names.SIMULATION, names.SIMULATION_FIGURE, names.TRIALS)


@dataclass(frozen=True)
class Flights:
    """What `simulate` found. `summary` is what `--json` prints; `path` is the run folder."""

    summary: Json
    path: Path

    @property
    def verdict(self) -> str:
        """`"fail"` if the aggregate's filter broke a constraint, in its run or in any trial."""
        runs = (
            self.summary[key] for key in ("aggregate", "trials", "replay") if key in self.summary
        )
        return "fail" if any(run["broke_constraint"] for run in runs) else "pass"

    @property
    def trajectories(self) -> xarray.Dataset:
        """The flights under the four methods, as `simulation.zarr` stores them."""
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
        overwrite: whether to replace another study's run in `out`, or this study's flights.
        progress: whether to show progress on stderr.
    """
    study, shown = with_inputs(load(study)), Progress(progress)
    folder = folder_for(study, out)
    if replay is not None:
        replayed = replay_worst(study, arguments.path("replay", replay))
        return Flights({"replay": jsonable(replayed)}, folder)
    trials, seed = arguments.whole("trials", trials, 0, 10**6), arguments.whole("seed", seed, 0)
    study = edition_in(folder, study, shown)
    problem = problem_of(study)
    if not (problem.simulation or trials):
        raise InputError(
            f"{study.name}: has no [simulation] table. Add one with start, duration, step and "
            "nominal, or run --trials N, which needs none."
        )
    summary: Json = {}
    with claim(folder, study, overwrite, outputs=_OUTPUTS):
        premises = Premises(problem) if problem.period else None
        if problem.simulation:
            flown = fly_methods(study, premises, shown)
            flown.store(folder)
            save_overview(flown, folder)
            summary |= flown.summary
        if trials:
            found = falsify(problem, premises, trials, seed, shown)
            write_whole(folder / names.TRIALS, to_json(jsonable(found)))
            summary["trials"] = jsonable(found.without_histories())
        refresh_page(folder)
    return Flights(summary, folder)
