"""Chunks on a dask cluster. Its workers send them back, or write them to a disk that all share."""

import os
from collections.abc import Generator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from safecert.errors import SafeCertError
from safecert.jobs.mapping.survey import Surveyor
from safecert.storage.map.integrity import chunk_checksum
from safecert.storage.map.store import MapStore
from safecert.storage.map.tally import Tally
from safecert.study import Study, problem_of
from safecert.support.arrays import Array
from safecert.support.cluster import Cluster

_PERMIT = ".workers.partial"  # holds a token for as long as this run's workers may write
_MOST_AT_ONCE = 16  # chunks in one task, so that the scheduler keeps up with many workers
Written = tuple[int, Tally, int | None]  # a chunk's index, its totals, and its files' checksum


def sent_back(address: str, store: MapStore, indices: list[int]) -> Generator[Written, None, None]:
    with Cluster(address) as cluster:
        jobs = ((store.study.text, index) for index in indices)
        for index, maps, tally in cluster.map(_survey, jobs, ordered=False):
            store.write(index, maps)
            yield index, tally, chunk_checksum(store, index)


def written_there(
    address: str, store: MapStore, indices: list[int]
) -> Generator[Written, None, None]:
    path, token = store.path.resolve(), os.urandom(16).hex()
    size = min(_MOST_AT_ONCE, len(indices) // 1024 + 1)
    batches = (indices[start : start + size] for start in range(0, len(indices), size))
    try:
        (path / _PERMIT).write_text(token)
        with Cluster(address) as cluster:
            jobs = ((store.study.text, str(path), token, batch) for batch in batches)
            for written in cluster.map(_write, jobs, ordered=False):
                yield from written
    finally:
        (path / _PERMIT).unlink(missing_ok=True)


@lru_cache(maxsize=2)
def _prepared(text: str) -> tuple[Study, Surveyor]:
    """A worker's, kept between tasks."""
    return (study := Study(text)), Surveyor(problem_of(study))


def _survey(text: str, index: int) -> tuple[int, dict[str, Array], Tally]:
    return index, *_prepared(text)[1](index)


def _write(text: str, path: str, token: str, indices: list[int]) -> list[Written]:
    study, surveyor = _prepared(text)
    store, written = MapStore(Path(path), study, surveyor.chunking), []
    for index in indices:
        maps, tally = surveyor(index)
        _require_permit(store.path, token)
        store.write(index, maps)
        written.append((index, tally, chunk_checksum(store, index)))
    return written


def _require_permit(path: Path, token: str) -> None:
    """A worker's own folder of that name will not do, nor will a run that has ended."""
    with suppress(OSError):
        if (path / _PERMIT).read_bytes() == token.encode():
            return
    raise SafeCertError(
        f"a worker cannot see {path}. Mount the disk at that same path on every worker, or leave "
        "out --shared-disk"
    )
