"""Python functions that run as machine code. numba compiles each once, for all studies.

Its code is then stored like a kernel's. So a later run need not import numba, which would take as
long as a small job does.
"""

import ctypes
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from safecert.core.compiler.native import host, load_object
from safecert.support.cache import cached_object
from safecert.support.copying import Uncopyable
from safecert.support.source import source_digest

HELPERS: list[Callable[..., Any]] = []
_ENTRY = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.py_object)


def helper(function: Callable[..., Any]) -> Any:
    """A function that only routines and other helpers call."""
    HELPERS.append(function)
    return function


def call_kernel(kernel: int, constants: int, carry: int, out: int, passed: int, lanes: int) -> None:
    """In a routine: call the kernel at an address, with four more addresses and a count."""
    raise TypeError("only compiled code can call a kernel")


@helper
def address_of(array: Any) -> Any:
    return np.int64(array.ctypes.data)


class Routine(Uncopyable):
    """Compiled for the types of its first arguments, and run without the GIL.

    It takes numbers, writable arrays in C order, and tuples of those. It returns a number.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._lock = function, threading.Lock()
        self._entry: Any = None

    def __call__(self, *args: Any) -> Any:
        return (self._entry or self._load(args))(args)

    def _load(self, args: tuple[Any, ...]) -> Any:
        def build() -> bytes:
            from safecert.core.compiler.bridge import compile_routine

            return compile_routine(self._function, args, HELPERS, call_kernel)

        name = self._function.__module__, self._function.__qualname__
        with self._lock:
            if self._entry is None:
                key = repr([source_digest("core", "steering"), host(), name, _kind(args)])
                self._entry = _ENTRY(load_object(cached_object(key.encode(), build)))
        return self._entry


def _kind(value: Any) -> Any:
    if isinstance(value, tuple):
        return type(value).__name__, *map(_kind, value)
    return type(value) is np.ndarray, np.asarray(value).dtype.str, np.ndim(value)
