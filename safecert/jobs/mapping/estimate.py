"""The time and disk that a map will take."""

import math
import shutil
import time
from pathlib import Path

import numpy as np

from safecert.errors import InputError
from safecert.jobs.mapping.survey import Surveyor
from safecert.storage import names
from safecert.storage.map.store import variables_of

_COMPRESSION = 0.8  # smooth float32 maps shrink at least this far
_FILE_BLOCK = 4096


def _bytes_needed(surveyor: Surveyor, inside_share: float) -> float:
    problem = surveyor.problem
    everywhere = 4 * (1 + len(problem.backups) + bool(problem.plant.uncertainty))
    inside = 4 + 8 * len(problem.plant.inputs)
    files = len(surveyor.chunking) * len(variables_of(problem)) * _FILE_BLOCK
    return problem.grid.size * _COMPRESSION * (everywhere + inside * inside_share) + files


def _size_text(size: float) -> str:
    power = min(max(int(math.log(size + 1, 1000)), 2), 4)
    return f"{size / 1000**power:,.1f} {'MGT'[power - 2]}B"


def check_room(surveyor: Surveyor, folder: Path, inside_share: float = 0) -> float:
    """The bytes that the map will take. Refuses, before any work, a map that cannot fit."""
    needed = _bytes_needed(surveyor, inside_share)
    try:
        place = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        free = shutil.disk_usage(place).free
        if needed > free:  # what an earlier attempt wrote is room too
            free += sum(file.stat().st_size for file in (folder / names.MAP).rglob("c.*"))
    except OSError:
        return needed  # claiming the folder says what is wrong with it
    if needed > free:
        raise InputError(
            f"{folder}: {surveyor.problem.grid.size:,} nodes need about {_size_text(needed)}, but "
            f"only {_size_text(free)} is free. Use fewer points, or another disk."
        )
    return needed


def estimate(surveyor: Surveyor, folder: Path, nodes: int, jobs: int) -> str:
    count = min(max(surveyor.problem.grid.size // 400, 256), 2**16)
    states = surveyor.sample(count, run=min(count // 16, 128))
    found = surveyor.classify(states)  # compiles, so it is not the call to time
    began = time.perf_counter()
    surveyor.classify(states)
    seconds = (time.perf_counter() - began) / len(states) * nodes / jobs
    size = check_room(surveyor, folder, float(np.mean(found.values.h_agg >= 0)))
    duration = next(
        f"{math.ceil(seconds / length)} {unit}"
        for unit, length in (("h", 3600), ("min", 60), ("s", 1))
        if seconds > 2 * length or length == 1
    )
    return f"about {duration} on {jobs} of this machine's cores, and up to {_size_text(size)}"
