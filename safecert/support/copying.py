"""Base classes that keep raw addresses out of copies and pickles."""

from typing import Any, NoReturn

from safecert.support.locks import once


class Uncopyable:
    """An object that holds the address of code or data, or whose identity is its meaning.

    A copy would outlive the memory that it points to, and in another process it would point
    anywhere. The refusal also stops a deep copy or a pickle of any owner that does not rebuild.
    """

    __slots__ = ()

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            f"a {type(self).__name__} depends on addresses in this process, and cannot be copied "
            "or pickled. Its owner must rebuild it from the study."
        )


class Recomputing:
    """An object whose copies leave its `once` values behind, and make their own on first use."""

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).copy().items()
            if not isinstance(getattr(type(self), name, None), once)
        }
