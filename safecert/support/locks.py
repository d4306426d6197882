"""Locks for what threads share: values made on first use, and other libraries' settings."""

import functools
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

# There is only one lock, so locks cannot be taken in the wrong order. Never wait for another thread
# while holding it.
_lock = threading.RLock()

if TYPE_CHECKING:
    once = functools.cached_property
else:

    class once(functools.cached_property):
        """A `cached_property` that is computed only once, even if several threads ask at once.

        `cached_property` takes no lock. Two threads could then each make a copy of a graph, and so
        get different rounding.
        """

        def __get__(self, instance: Any, owner: Any = None) -> Any:
            with _lock:
                return super().__get__(instance, owner)


def once_each[Value](make: Callable[[int], Value]) -> Callable[[int], Value]:
    """Return a function that calls `make` once for each index, and remembers what it gave."""
    made: dict[int, Value] = {}

    def get(index: int) -> Value:
        with _lock:
            if index not in made:
                made[index] = make(index)
            return made[index]

    return get


@contextmanager
def exclusive_settings() -> Iterator[None]:
    """Let one thread at a time change the warning filters, or other settings of the process.

    Two threads in such blocks at once would each restore what the other had set.
    """
    with _lock, warnings.catch_warnings():
        yield
