"""Routines: hand-written Python functions that numba compiles, once for all studies.

A routine's machine code is cached on disk like a kernel's. So a later run need not import numba,
which would take as long as a small job does.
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
lazy from safecert.core.compiler.bridge import compile_routine

HELPERS: list[Callable[..., Any]] = []
_ENTRY = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.py_object)


def helper(function: Callable[..., Any]) -> Any:
    """Register a function that routines and other helpers may call, and return it unchanged."""
    HELPERS.append(function)
    return function


def call_kernel(kernel: int, constants: int, carry: int, out: int, passed: int, lanes: int) -> None:
    """Call the kernel at the address `kernel` on four buffers, also given by their addresses.

    Only compiled code can do this. `codegen.py` describes the arguments.
    """
    raise TypeError("only compiled code can call a kernel")


@helper
def address_of(array: Any) -> Any:
    return np.int64(array.ctypes.data)


class Routine(Uncopyable):
    """A decorator for a function that is compiled at its first call, and runs without the GIL.

    The function takes numbers, writable arrays in C order, and tuples of those. It returns a
    number. The types of the first call's arguments are fixed from then on, and an array of another
    type is refused. Indices are not checked, so callers must check the shapes of their arrays.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._lock = function, threading.Lock()
        self._entry: Any = None

    def __call__(self, *args: Any) -> Any:
        return (self._entry or self._load(args))(args)

    def _load(self, args: tuple[Any, ...]) -> Any:
        def build() -> bytes:
            return compile_routine(self._function, args, HELPERS, call_kernel)

        name = self._function.__module__, self._function.__qualname__
        with self._lock:
            if self._entry is None:
                key = repr([source_digest("core", "steering"), host(), name, _kind(args)])
                self._entry = _ENTRY(load_object(cached_object(key.encode(), build)))
        return self._entry


def _kind(value: Any) -> Any:
    """Return a description of an argument's type, for the key of the cache."""
    if isinstance(value, tuple):
        return type(value).__name__, *map(_kind, value)
    return type(value) is np.ndarray, np.asarray(value).dtype.str, np.ndim(value)
