"""Share work among this machine's cores."""

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from contextlib import suppress
from itertools import takewhile
from typing import TypeVar

from safecert.support import arguments

_Item = TypeVar("_Item")
_Outcome = TypeVar("_Outcome")


def job_count(jobs: int | None) -> int:
    import joblib

    if jobs is None or jobs == -1:  # as joblib writes it
        return int(joblib.cpu_count())
    return min(arguments.whole("jobs", jobs, 1), 1024)


def in_threads(
    work: Callable[[_Item], _Outcome], items: Iterable[_Item], jobs: int, ordered: bool = True
) -> Generator[_Outcome, None, None]:
    """Map `work` over `items`. The kernels release the GIL, so threads use every core."""
    import joblib

    running, stopped = threading.Semaphore(jobs), threading.Event()

    def guarded(item: _Item) -> _Outcome | None:
        with running:
            return None if stopped.is_set() else work(item)

    pool = joblib.Parallel(
        jobs, "threading", batch_size=1, return_as="generator" if ordered else "generator_unordered"
    )
    wanted = takewhile(lambda _: not stopped.is_set(), items)
    outcomes = pool(joblib.delayed(guarded)(item) for item in wanted)
    try:
        for outcome in outcomes:  # noqa: UP028 (joblib warns if it is closed)
            yield outcome
    except GeneratorExit:
        stopped.set()
        with suppress(Exception):
            deque(outcomes, maxlen=0)
        raise
    finally:
        # After Ctrl-C or an error, nothing may still be writing once the caller lets go.
        stopped.set()
        for _ in range(jobs):
            running.acquire()
        running.release(jobs)
