"""What threads share: values that are made on first use, and other libraries' global settings."""

import functools
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeVar

_Value = TypeVar("_Value")

# One lock for all, so that there is no order to get wrong. Never wait for a thread under it.
_lock = threading.RLock()

if TYPE_CHECKING:
    once = functools.cached_property
else:

    class once(functools.cached_property):
        """A `cached_property` that is computed once, which from Python 3.12 on it need not be.

        Two threads could each make their own copy of a graph, and so get different rounding.
        """

        def __init__(self, function: Any) -> None:
            super().__init__(function)
            self.lock = _lock  # Python 3.11 takes a lock of this name

        def __get__(self, instance: Any, owner: Any = None) -> Any:
            with _lock:
                return super().__get__(instance, owner)


def once_each(make: Callable[[int], _Value]) -> Callable[[int], _Value]:
    """Return a function that calls `make` once for each index, and remembers what it gave."""
    made: dict[int, _Value] = {}

    def get(index: int) -> _Value:
        with _lock:
            if index not in made:
                made[index] = make(index)
            return made[index]

    return get


@contextmanager
def own_settings() -> Iterator[None]:
    """For a block that changes warning filters, or other settings of the whole process.

    Two threads in such blocks at once would each restore what the other had set.
    """
    with _lock, warnings.catch_warnings():
        yield
