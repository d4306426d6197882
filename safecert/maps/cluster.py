"""Run chunks on a dask cluster."""

import os
import time
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import islice
from typing import Any

from safecert.errors import InputError, SafeCertError
from safecert.maps.survey import Surveyor
from safecert.runs.tally import Tally
from safecert.study import Study, problem_of
from safecert.support.arrays import Array
from safecert.version import __version__

_WORKER_WAIT_SECONDS = 120


@lru_cache(maxsize=2)
def _surveyor(text: str) -> Surveyor:
    """A remote worker's surveyor, kept between chunks."""
    return Surveyor(problem_of(Study(text)))


def _remote_chunk(text: str, index: int, version: str) -> tuple[int, dict[str, Array], Tally]:
    if version != __version__:
        raise SafeCertError(f"a worker has SafeCert {__version__}, but the client has {version}")
    return index, *_surveyor(text)(index)


def on_cluster(
    address: str, text: str, indices: Sequence[int]
) -> Iterator[tuple[int, dict[str, Array], Tally]]:
    """Chunks as dask futures. Results come back here, so workers need no shared disk."""
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs dask: install SafeCert with its 'dask' extra") from None
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SafeCertError(f"cannot reach a dask scheduler at {address}: {error}") from None
    waiting = iter(indices)
    pending: set[Any] = set()
    staffed = time.monotonic()
    with client:
        while True:
            try:
                threads = sum(client.nthreads().values())
                # A short queue keeps workers busy and the memory for results bounded.
                for index in islice(waiting, max(0, 2 * max(threads, 1) - len(pending))):
                    key = f"safecert-{os.urandom(6).hex()}-{index}"
                    pending.add(client.submit(_remote_chunk, text, index, __version__, key=key))
                if not pending:
                    return
                with client.as_current():
                    finished = _some_finished(distributed, pending)
            except Exception as error:
                raise SafeCertError(
                    f"the cluster at {address} failed: {error!r}. Finished chunks are kept; "
                    "run the same command again."
                ) from error
            yield from finished
            staffed = time.monotonic() if threads else staffed
            if time.monotonic() - staffed > _WORKER_WAIT_SECONDS:
                minutes = _WORKER_WAIT_SECONDS // 60
                raise SafeCertError(
                    f"the scheduler at {address} has had no workers for {minutes} minutes. "
                    f"Start some with `dask worker {address}`, and run the same command again."
                )


def _some_finished(distributed: Any, pending: set[Any]) -> list[Any]:
    try:
        done = distributed.wait(pending, timeout=2, return_when="FIRST_COMPLETED").done
    except TimeoutError:
        return []
    pending -= done
    return [future.result() for future in done]
