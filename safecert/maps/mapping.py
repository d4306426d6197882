"""Fill a run folder's map, carrying on from whatever is already done."""

import hashlib
import math
import shutil
import time
from contextlib import closing
from functools import cache
from pathlib import Path

import llvmlite
import numpy as np

from safecert.arrays import Array
from safecert.errors import InputError
from safecert.kernels.native import processor
from safecert.maps import folder as names
from safecert.maps.chunks import shape_of
from safecert.maps.ledger import Ledger
from safecert.maps.schedulers import in_threads, on_cluster
from safecert.maps.store import VARIABLES, MapStore
from safecert.maps.survey import Surveyor
from safecert.maps.tally import Tally
from safecert.progress import Progress
from safecert.study import Study

_COMPRESSION = 0.8  # smooth float32 maps shrink at least this far
_FILE_BLOCK = 4096


@cache
def _engine() -> str:
    """Names all that could change a chunk's bits: SafeCert's numerical code, LLVM, the CPU."""
    package = Path(__file__).parents[1]
    parts = ("graph", "study", "kernels", "maps")
    sources = [file.read_bytes() for part in parts for file in sorted(package.glob(f"{part}/*.py"))]
    identity = repr([sources, llvmlite.__version__, processor()])
    return hashlib.sha256(identity.encode()).hexdigest()[:16]


def _bytes_needed(surveyor: Surveyor, inside_share: float) -> float:
    problem = surveyor.problem
    everywhere = 4 * (1 + len(problem.backups))
    inside = 4 + 8 * len(problem.plant.inputs)
    files = len(surveyor.chunking) * len(VARIABLES) * _FILE_BLOCK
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


def _estimate(surveyor: Surveyor, folder: Path, nodes: int, jobs: int) -> str:
    grid = surveyor.problem.grid
    rng = np.random.default_rng(0)
    count = min(1024, max(64, grid.size // 100))
    points = np.column_stack([rng.choice(axis.values, count) for axis in grid.axes])
    states = surveyor.classify.barriers.chart(points)
    found = surveyor.classify(states)  # compiles, so it is not the call to time
    began = time.perf_counter()
    surveyor.classify(states)
    seconds = (time.perf_counter() - began) / count * nodes / jobs
    size = check_room(surveyor, folder, float(np.mean(found.values.h_agg >= 0)))
    duration = next(
        f"{math.ceil(seconds / length)} {unit}"
        for unit, length in (("h", 3600), ("min", 60), ("s", 1))
        if seconds > 2 * length or length == 1
    )
    return f"about {duration} on {jobs} of this machine's cores, and up to {_size_text(size)}"


def fill_map(
    study: Study,
    surveyor: Surveyor,
    folder: Path,
    jobs: int,
    scheduler: str | None,
    progress: Progress,
) -> tuple[MapStore, Tally]:
    chunking, total = surveyor.chunking, surveyor.problem.grid.size
    store = MapStore(folder / names.MAP, study, chunking)
    ledger = Ledger(folder / names.LEDGER, store)
    ledger.resume(_engine())
    missing = ledger.missing()
    if missing:  # an unfinished run has no verdict
        names.remove(folder / names.SUMMARY)
        names.remove(folder / names.REPORT)
    if store.path.exists():
        for index in missing:
            store.erase(index)
    store.lay_out()

    def size(index: int) -> int:
        return math.prod(shape_of(chunking.block(index)))

    def keep(index: int, maps: dict[str, Array], tally: Tally) -> int:
        store.write(index, maps)
        ledger.add(index, tally, _engine())
        return size(index)

    if ledger.done:
        progress.note(f"Resuming: {len(ledger.done):,} of {len(chunking):,} chunks are done.")
    if missing:
        nodes = sum(map(size, missing))
        progress.note(
            f"Preparing kernels for {nodes:,} nodes (a first run compiles for some seconds)."
        )
        progress.note(f"Estimate: {_estimate(surveyor, folder, nodes, jobs)}.")
        if scheduler:
            finished = (keep(*result) for result in on_cluster(scheduler, study.text, missing))
        else:
            finished = in_threads(lambda i: keep(i, *surveyor(i)), missing, jobs, ordered=False)
        with closing(finished), progress.bar("Mapping", total, "nodes", total - nodes) as advance:
            for amount in finished:
                advance(amount)
    return store, ledger.tally
