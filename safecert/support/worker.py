"""A second process, for work that is mostly Python's and so cannot share this one's threads.

It only computes. Whatever it fails at, or has not begun when the result is wanted, is done here,
so results and errors are the same with it and without.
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
from typing import IO, Any, Generic, TypeVar

from safecert.support.collecting import spare_collections

_Outcome = TypeVar("_Outcome")
_START = f"import sys; sys.path[:] = sys.argv[2:]; import {__name__} as own; own.serve(sys.argv[1])"


class _Deputy:
    def __init__(self, module: str) -> None:
        command = [sys.executable, "-c", _START, module, *sys.path]
        pipe = subprocess.PIPE
        self._process = subprocess.Popen(
            command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL
        )
        self.line = ThreadPoolExecutor(1)

    def ask(self, work: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        orders, answers = self._process.stdin, self._process.stdout
        assert orders and answers
        _send(orders, (work, [a() if isinstance(a, Task) else a for a in arguments]))
        return pickle.loads(pickle.load(answers))

    def dismiss(self) -> None:
        self.line.shutdown(wait=False, cancel_futures=True)
        with suppress(OSError, subprocess.TimeoutExpired), self._process:
            try:
                assert self._process.stdin
                self._process.stdin.close()
                self._process.wait(0.5)
            finally:
                self._process.kill()


_current: ContextVar[_Deputy | None] = ContextVar("deputy", default=None)


@contextmanager
def deputy(module: str, wanted: bool = True) -> Iterator[None]:
    """Tasks that are made in this block go to a new process, which imports `module` meanwhile."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    own = None
    with suppress(OSError):
        own = _Deputy(module) if wanted and sys.executable and cores != 1 else None
    token = _current.set(own)
    try:
        yield
    finally:
        _current.reset(token)
        if own:
            own.dismiss()


class Task(Generic[_Outcome]):
    """Call it for the result. `work` is a function of a module; an argument may be a task."""

    def __init__(self, work: Callable[..., _Outcome], *arguments: Any) -> None:
        self._work, self._arguments, self._lock = work, arguments, threading.Lock()
        self._outcome: list[_Outcome] = []
        own = _current.get()
        self._asked = own and own.line.submit(own.ask, work, arguments)

    def __call__(self) -> _Outcome:
        asked = self._asked
        if asked and not asked.cancel():
            asked.exception()  # waits, and not under the lock, which the line may need
        with self._lock:
            if not self._outcome:
                self._outcome.append(self._settle())
            return self._outcome[0]

    def _settle(self) -> _Outcome:
        asked = self._asked
        if asked and not (asked.cancelled() or asked.exception()) and asked.result():
            outcome: _Outcome
            outcome, cautions = asked.result()
            for caution in cautions:
                warnings.warn(caution, stacklevel=1)
            return outcome
        return self._work(*(a() if isinstance(a, Task) else a for a in self._arguments))


def _send(pipe: IO[bytes], content: Any) -> None:
    """Packed twice, so that what cannot be unpacked still leaves the pipe in step."""
    pickle.dump(pickle.dumps(content), pipe)
    pipe.flush()


def serve(module: str) -> None:
    """The second process. It ends as soon as the first lets go of it, or dies."""
    orders: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    given, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)

    def listen() -> None:
        with suppress(Exception):
            while True:
                orders.put(pickle.load(given))
        _thread.interrupt_main()
        orders.put(b"")

    cautions: list[Any] = []
    warnings.showwarning = lambda caution, *_, **__: cautions.append(caution)
    spare_collections()
    threading.Thread(target=listen, daemon=True).start()
    import_module(module)
    while order := orders.get():
        try:
            work, arguments = pickle.loads(order)
            _send(answers, (work(*arguments), cautions))
        except Exception:
            _send(answers, None)
        cautions.clear()
