"""Evaluate chunks on a dask cluster, whose workers are sent the study's text."""

import os
from collections.abc import Generator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from safecert.errors import SafeCertError
from safecert.jobs.mapping.evaluator import ChunkEvaluator
from safecert.storage.map.integrity import chunk_checksum
from safecert.storage.map.store import MapStore
from safecert.storage.map.tally import Tally
from safecert.study import Study, problem_of
from safecert.support.arrays import Array
from safecert.support.cluster import Cluster

_TOKEN_FILE = ".workers.partial"  # It holds a token for as long as this run's workers may write.
_MOST_PER_TASK = 16  # Chunks go in batches, so that the scheduler keeps up with many workers.


class Written(NamedTuple):
    """A chunk that has been stored. Its `checksum` is None if one of its files is missing."""

    chunk: int
    tally: Tally
    checksum: int | None


def written_by_client(address: str, store: MapStore, indices: list[int]) -> Generator[Written]:
    """Have the workers send these chunks back, and yield each once it is stored from here."""
    with Cluster(address) as cluster:
        jobs = ((store.study.text, index) for index in indices)
        for index, maps, tally in cluster.map(_evaluate, jobs, ordered=False):
            store.write(index, maps)
            yield Written(index, tally, chunk_checksum(store, index))


def written_by_workers(address: str, store: MapStore, indices: list[int]) -> Generator[Written]:
    """Have the workers store these chunks on a disk that all share, and yield each when done."""
    path, token = store.path.resolve(), os.urandom(16).hex()
    size = min(_MOST_PER_TASK, len(indices) // 1024 + 1)
    batches = (indices[start : start + size] for start in range(0, len(indices), size))
    try:
        (path / _TOKEN_FILE).write_text(token)
        with Cluster(address) as cluster:
            jobs = ((store.study.text, str(path), token, batch) for batch in batches)
            for written in cluster.map(_write, jobs, ordered=False):
                yield from written
    finally:
        (path / _TOKEN_FILE).unlink(missing_ok=True)


@lru_cache(maxsize=2)
def _prepared(text: str) -> tuple[Study, ChunkEvaluator]:
    """Return a worker's study and evaluator, which it keeps between tasks."""
    return (study := Study(text)), ChunkEvaluator(problem_of(study))


def _evaluate(text: str, index: int) -> tuple[int, dict[str, Array], Tally]:
    return index, *_prepared(text)[1](index)


def _write(text: str, path: str, token: str, indices: list[int]) -> list[Written]:
    study, evaluator = _prepared(text)
    store, written = MapStore(Path(path), study, evaluator.chunking), []
    for index in indices:
        maps, tally = evaluator(index)
        _require_token(store.path, token)
        store.write(index, maps)
        written.append(Written(index, tally, chunk_checksum(store, index)))
    return written


def _require_token(path: Path, token: str) -> None:
    """Raise an error unless `path` is the folder of the run that sent the task.

    A worker may have another folder of the same name, and a task may outlive its run.
    """
    with suppress(OSError):
        if (path / _TOKEN_FILE).read_bytes() == token.encode():
            return
    raise SafeCertError(
        f"a worker cannot see {path}. Mount the disk at that same path on every worker, or leave "
        "out --shared-disk"
    )
