"""Run chunks on this machine's threads, or on a dask cluster."""

import math
import os
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from itertools import islice
from typing import Any, TypeVar

import joblib

from safecert.arrays import Array
from safecert.errors import InputError, SafeCertError
from safecert.maps.survey import surveyor_for
from safecert.maps.tally import Tally
from safecert.version import __version__

_Item = TypeVar("_Item")
_Outcome = TypeVar("_Outcome")
_WORKER_WAIT_SECONDS = 120


def job_count(jobs: int | None) -> int:
    if jobs is not None and not (isinstance(jobs, int) and (jobs >= 1 or jobs == -1)):
        raise InputError(f"jobs must be a whole number of at least 1, not {jobs}")
    return int(joblib.cpu_count()) if jobs in (None, -1) else min(int(jobs or 1), 1024)


def in_threads(
    work: Callable[[_Item], _Outcome], items: Iterable[_Item], jobs: int, ordered: bool = True
) -> Generator[_Outcome, None, None]:
    """Map `work` over `items`. The kernels release the GIL, so threads use every core."""
    running, stopped = threading.Semaphore(jobs), threading.Event()

    def guarded(item: _Item) -> _Outcome | None:
        with running:
            return None if stopped.is_set() else work(item)

    pool = joblib.Parallel(
        jobs, "threading", batch_size=1, return_as="generator" if ordered else "generator_unordered"
    )
    try:
        yield from pool(joblib.delayed(guarded)(item) for item in items)
    finally:
        # After Ctrl-C or an error, nothing may still be writing once the caller lets go.
        stopped.set()
        for _ in range(jobs):
            running.acquire()
        running.release(jobs)


def _remote_chunk(text: str, index: int, version: str) -> tuple[int, dict[str, Array], Tally]:
    if version != __version__:
        raise SafeCertError(f"a worker has SafeCert {__version__}, but the client has {version}")
    return index, *surveyor_for(text)(index)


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
                minutes = math.ceil(_WORKER_WAIT_SECONDS / 60)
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
