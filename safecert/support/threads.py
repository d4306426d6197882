"""Share work among this machine's cores."""

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from contextlib import suppress
from itertools import takewhile

lazy import joblib

from safecert.support import arguments

AHEAD = 16  # For each thread, at most this many outcomes may wait for the caller.


def job_count(jobs: int | None) -> int:
    """Return the number of threads that a caller's `jobs` asks for. None means all cores."""
    if jobs is None or jobs == -1:  # joblib's users write -1 for all cores.
        return int(joblib.cpu_count())
    return min(arguments.whole("jobs", jobs, 1), 1024)


def in_threads[Item, Outcome](
    work: Callable[[Item], Outcome], items: Iterable[Item], jobs: int, ordered: bool = True
) -> Generator[Outcome]:
    """Yield `work(item)` for each item, from `jobs` threads, in the items' order if `ordered`.

    The kernels release the GIL, so threads use every core. They wait for a slow caller, where
    joblib alone would run on and hold all the outcomes in memory.
    """
    running, turn = threading.Semaphore(jobs), threading.Condition()
    allowed, stopped = AHEAD * jobs, False

    def guarded(index: int, item: Item) -> Outcome | None:
        with turn:
            turn.wait_for(lambda: stopped or index < allowed)
        with running:
            return None if stopped else work(item)

    def stop() -> None:
        nonlocal stopped
        with turn:
            stopped = True
            turn.notify_all()

    pool = joblib.Parallel(
        jobs, "threading", batch_size=1, return_as="generator" if ordered else "generator_unordered"
    )
    wanted = takewhile(lambda _: not stopped, enumerate(items))
    outcomes = pool(joblib.delayed(guarded)(*numbered) for numbered in wanted)
    try:
        for outcome in outcomes:
            with turn:
                allowed += 1
                turn.notify_all()
            yield outcome
    except GeneratorExit:
        stop()
        with suppress(Exception):
            deque(outcomes, maxlen=0)  # joblib warns if its generator is closed early.
        raise
    finally:
        # After Ctrl-C or an error, nothing may still be writing when the caller goes on.
        stop()
        for _ in range(jobs):
            running.acquire()
        running.release(jobs)
