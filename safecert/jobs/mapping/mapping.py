"""Fill a run folder's map, carrying on from whatever is already done."""

import hashlib
import math
from contextlib import closing
from functools import cache
from pathlib import Path

from safecert.core.compiler.native import host
from safecert.jobs.mapping import remote
from safecert.jobs.mapping.estimate import estimate
from safecert.jobs.mapping.evaluator import ChunkEvaluator
from safecert.storage import names
from safecert.storage.folder import remove
from safecert.storage.map.chunks import shape_of
from safecert.storage.map.integrity import chunk_checksum
from safecert.storage.map.ledger import Ledger
from safecert.storage.map.store import MapStore
from safecert.storage.map.tally import Tally
from safecert.study import Study
from safecert.support.progress import Progress
from safecert.support.source import source_digest
from safecert.support.threads import in_threads


@cache
def _engine() -> str:
    """Return a digest of all that could change a chunk: the numerical code, LLVM and the CPU."""
    source = source_digest("core", "steering", "study", "storage", "jobs/mapping")
    return hashlib.sha256(f"{source} {host()}".encode()).hexdigest()[:16]


def fill_map(
    study: Study,
    evaluator: ChunkEvaluator,
    folder: Path,
    jobs: int,
    scheduler: str | None,
    shared_disk: bool,
    progress: Progress,
) -> tuple[MapStore, Tally]:
    """Evaluate and store every chunk that is not done yet, and return the map and its tally.

    The caller must have claimed the folder. `jobs`, `scheduler` and `shared_disk` are as for
    `certify`.
    """
    chunking, total = evaluator.chunking, evaluator.problem.grid.size
    store = MapStore(folder / names.MAP, study, chunking)
    ledger = Ledger(folder / names.LEDGER, store)
    ledger.resume(_engine())
    missing = ledger.missing()
    if missing:  # An unfinished run must have no verdict.
        remove(folder / names.SUMMARY)
        remove(folder / names.REPORT)
    store.keep_only(ledger.done)
    store.lay_out()

    def node_count(index: int) -> int:
        return math.prod(shape_of(chunking.block(index)))

    def write_locally(index: int) -> remote.Written:
        maps, tally = evaluator(index)
        store.write(index, maps)
        return remote.Written(index, tally, chunk_checksum(store, index))

    if ledger.done:
        progress.note(f"Resuming: {len(ledger.done):,} of {len(chunking):,} chunks are done.")
    if missing:
        nodes = sum(map(node_count, missing))
        progress.note(
            f"Preparing kernels for {nodes:,} nodes (a first run compiles for some seconds)."
        )
        progress.note(f"Estimate: {estimate(evaluator, folder, nodes, jobs)}, for the map alone.")
        if scheduler:
            on_cluster = remote.written_by_workers if shared_disk else remote.written_by_client
            finished = on_cluster(scheduler, store, missing)
        else:
            finished = in_threads(write_locally, missing, jobs, ordered=False)
        with closing(finished), progress.bar("Mapping", total, "nodes", total - nodes) as advance:
            for index, tally, checksum in finished:
                ledger.add(index, tally, checksum, _engine())
                advance(node_count(index))
        if shared_disk:  # A worker that was killed may have left half a file.
            store.keep_only(ledger.done)
    ledger.require_whole()
    return store, ledger.tally
