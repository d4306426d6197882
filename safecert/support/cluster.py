"""Share work among the workers of a dask cluster."""

import os
import time
from collections.abc import Callable, Generator, Iterable
from itertools import islice
from typing import Any, Self

from safecert.errors import InputError, SafeCertError
from safecert.support.source import source_digest
from safecert.version import __version__

_WORKER_WAIT_SECONDS = 120


def _release() -> str:
    return f"SafeCert {__version__} (source {source_digest()[:12]})"


def _remotely(release: str, index: int, work: Callable[..., Any], job: tuple[Any, ...]) -> Any:
    """Do one job on a worker, unless the worker's SafeCert differs from the client's `release`."""
    if release != _release():
        raise SafeCertError(
            f"a worker has {_release()}, but the client has {release}. Install the same on both"
        )
    return index, work(*job)


class Cluster:
    """A connection to the dask scheduler at `address`. Use it in a `with` block."""

    def __init__(self, address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError(
                "--scheduler needs dask: install SafeCert with its 'dask' extra"
            ) from None
        try:
            self._client = distributed.Client(address, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise SafeCertError(f"cannot reach a dask scheduler at {address}: {error}") from None
        self._address, self._distributed = address, distributed

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._client.close()

    def map[Outcome](
        self, work: Callable[..., Outcome], jobs: Iterable[tuple[Any, ...]], ordered: bool = True
    ) -> Generator[Outcome]:
        """Yield `work(*job)` for each job, in the jobs' order if `ordered`.

        `work` must be a function at the top level of a module, so that workers can import it.
        """
        early: dict[int, Outcome] = {}
        due = 0
        for index, outcome in self._finished(work, jobs):
            early[index if ordered else due] = outcome
            while due in early:
                yield early.pop(due)
                due += 1

    def _finished[Outcome](
        self, work: Callable[..., Outcome], jobs: Iterable[tuple[Any, ...]]
    ) -> Generator[tuple[int, Outcome]]:
        """Yield the index and the outcome of each job as it finishes."""
        client, address, waiting = self._client, self._address, enumerate(jobs)
        pending: set[Any] = set()
        last_had_workers = time.monotonic()
        while True:
            try:
                threads = sum(client.nthreads().values())
                # A short queue keeps workers busy and the memory for results bounded.
                for index, job in islice(waiting, max(0, 2 * max(threads, 1) - len(pending))):
                    key = f"safecert-{os.urandom(6).hex()}-{index}"
                    pending.add(client.submit(_remotely, _release(), index, work, job, key=key))
                if not pending:
                    return
                with client.as_current():
                    finished = self._some_finished(pending)
            except SafeCertError as error:
                raise SafeCertError(f"{address}: {error}. Finished work is kept.") from error
            except Exception as error:
                raise SafeCertError(
                    f"the cluster at {address} failed: {error!r}. Finished work is kept. The "
                    "scheduler and every worker need this SafeCert. Run the same command again."
                ) from error
            yield from finished
            last_had_workers = time.monotonic() if threads else last_had_workers
            if time.monotonic() - last_had_workers > _WORKER_WAIT_SECONDS:
                minutes = _WORKER_WAIT_SECONDS // 60
                raise SafeCertError(
                    f"the scheduler at {address} has had no workers for {minutes} minutes. "
                    f"Start some with `dask worker {address}`, and run the same command again."
                )

    def _some_finished(self, pending: set[Any]) -> list[Any]:
        """Return the results that arrive within two seconds, and take them out of `pending`."""
        try:
            done = self._distributed.wait(pending, timeout=2, return_when="FIRST_COMPLETED").done
        except TimeoutError:
            return []
        pending -= done
        return [future.result() for future in done]
