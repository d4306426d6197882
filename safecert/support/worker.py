"""A worker process, for work that is mostly Python and so gains nothing from threads.

The worker only computes. A task that it fails at, or has not begun when the result is wanted, is
done in the calling process. So results and errors are the same with a worker and without.
"""

import _thread
import os
import pickle
import queue
import subprocess
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from importlib import import_module
from typing import IO, Any

from safecert.support.collecting import spare_collections

_START = f"import sys; sys.path[:] = sys.argv[2:]; import {__name__} as w; w.serve(sys.argv[1])"


class _Worker:
    """The calling side of a worker process. `executor` sends it one task at a time."""

    def __init__(self, module: str) -> None:
        command = [sys.executable, "-c", _START, module, *sys.path]
        pipe = subprocess.PIPE
        self._process = subprocess.Popen(
            command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL
        )
        self.executor = ThreadPoolExecutor(1)

    def ask(self, work: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        """Return the outcome and the warnings of `work` in the worker, or None if it raised."""
        requests, answers = self._process.stdin, self._process.stdout
        assert requests and answers
        _send(requests, (work, [a() if isinstance(a, Task) else a for a in arguments]))
        return pickle.loads(pickle.load(answers))

    def stop(self) -> None:
        self.executor.shutdown(wait=False, cancel_futures=True)
        with suppress(OSError, subprocess.TimeoutExpired), self._process:
            try:
                assert self._process.stdin
                self._process.stdin.close()
                self._process.wait(0.5)
            finally:
                self._process.kill()


_current: ContextVar[_Worker | None] = ContextVar("worker", default=None)


@contextmanager
def worker(module: str, wanted: bool = True) -> Iterator[None]:
    """Send the tasks that are made in this block to a new process.

    The process imports `module` while it waits for them. None is started on a single core.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    started = None
    with suppress(OSError):
        started = _Worker(module) if wanted and sys.executable and cores != 1 else None
    token = _current.set(started)
    try:
        yield
    finally:
        _current.reset(token)
        if started:
            started.stop()


class Task[Outcome]:
    """The call `work(*arguments)`, which a worker may do early. Call it for the result.

    `work` must be a function at the top level of a module. An argument may be another task.
    """

    def __init__(self, work: Callable[..., Outcome], *arguments: Any) -> None:
        self._work, self._arguments, self._lock = work, arguments, threading.Lock()
        self._outcome: list[Outcome] = []
        current = _current.get()
        self._asked = current and current.executor.submit(current.ask, work, arguments)

    def __call__(self) -> Outcome:
        asked = self._asked
        if asked and not asked.cancel():
            asked.exception()  # This waits outside the lock, which the worker's thread may need.
        with self._lock:
            if not self._outcome:
                self._outcome.append(self._settle())
            return self._outcome[0]

    def _settle(self) -> Outcome:
        """Return the worker's outcome and repeat its warnings, or else do the work here."""
        asked = self._asked
        if asked and not (asked.cancelled() or asked.exception()) and asked.result():
            outcome: Outcome
            outcome, warned = asked.result()
            for warning in warned:
                warnings.warn(warning, stacklevel=1)
            return outcome
        return self._work(*(a() if isinstance(a, Task) else a for a in self._arguments))


def _send(pipe: IO[bytes], content: Any) -> None:
    """Pickle `content` twice, so that what cannot be unpickled still leaves the pipe in step."""
    pickle.dump(pickle.dumps(content), pipe)
    pipe.flush()


def serve(module: str) -> None:
    """Run the worker process. It ends as soon as the caller closes its pipe, or dies."""
    requests: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    given, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)

    def listen() -> None:
        with suppress(Exception):
            while True:
                requests.put(pickle.load(given))
        _thread.interrupt_main()
        requests.put(b"")

    warned: list[Any] = []
    warnings.showwarning = lambda warning, *_, **__: warned.append(warning)
    spare_collections()
    threading.Thread(target=listen, daemon=True).start()
    import_module(module)
    while request := requests.get():
        try:
            work, arguments = pickle.loads(request)
            _send(answers, (work(*arguments), warned))
        except Exception:
            _send(answers, None)
        warned.clear()
