"""Estimate the time and the disk space that a map will take."""

import math
import shutil
import time
from pathlib import Path

import numpy as np

from safecert.errors import InputError
from safecert.jobs.mapping.evaluator import ChunkEvaluator
from safecert.storage import names
from safecert.storage.map.store import variables_of

_COMPRESSION = 0.8  # Smooth float32 maps shrink to this share of their size, or less.
_FILE_BLOCK = 4096  # Every file takes at least this many bytes of the disk.


def _bytes_needed(evaluator: ChunkEvaluator, inside_share: float) -> float:
    problem = evaluator.problem
    # The margin and the witness are NaN outside the safe set, and take next to no space there.
    everywhere = 4 * (1 + len(problem.backups) + bool(problem.plant.uncertainty))
    inside = 4 + 8 * len(problem.plant.inputs)
    files = len(evaluator.chunking) * len(variables_of(problem)) * _FILE_BLOCK
    return problem.grid.size * _COMPRESSION * (everywhere + inside * inside_share) + files


def _size_text(size: float) -> str:
    power = min(max(int(math.log(size + 1, 1000)), 2), 4)
    return f"{size / 1000**power:,.1f} {'MGT'[power - 2]}B"


def require_disk_space(evaluator: ChunkEvaluator, folder: Path, inside_share: float = 0) -> float:
    """Return the bytes that the map will take, or raise an error if it cannot fit in `folder`.

    `inside_share` is the share of the nodes that are inside. The default gives the least size.
    """
    needed = _bytes_needed(evaluator, inside_share)
    try:
        place = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        free = shutil.disk_usage(place).free
        if needed > free:  # The chunks of an earlier attempt will be kept or replaced.
            free += sum(file.stat().st_size for file in (folder / names.MAP).rglob("c.*"))
    except OSError:
        return needed  # `claim` will report what is wrong with the folder.
    if needed > free:
        raise InputError(
            f"{folder}: {evaluator.problem.grid.size:,} nodes need about {_size_text(needed)}, but "
            f"only {_size_text(free)} is free. Use fewer points, or another disk."
        )
    return needed


def estimate(evaluator: ChunkEvaluator, folder: Path, nodes: int, jobs: int) -> str:
    """Time a sample of nodes, and return a phrase that says what `nodes` of them will take."""
    count = min(max(evaluator.problem.grid.size // 400, 256), 2**16)
    states = evaluator.sample(count, run=min(count // 16, 128))
    found = evaluator.classify(states)  # This call compiles, so it is not the one to time.
    began = time.perf_counter()
    evaluator.classify(states)
    seconds = (time.perf_counter() - began) / len(states) * nodes / jobs
    size = require_disk_space(evaluator, folder, float(np.mean(found.values.h_agg >= 0)))
    duration = next(
        f"{math.ceil(seconds / length)} {unit}"
        for unit, length in (("h", 3600), ("min", 60), ("s", 1))
        if seconds > 2 * length or length == 1
    )
    return f"about {duration} on {jobs} of this machine's cores, and up to {_size_text(size)}"
