"""Certify and map the safe set that several backup controllers give together."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from safecert.errors import InputError, SafeCertError
from safecert.version import __version__

if TYPE_CHECKING:
    from safecert.study import Study, load

# Imported on first use, so that `safecert --help` does not wait for numba.
_HOMES = {
    "Study": "study",
    "load": "study",
}

__all__ = ["InputError", "SafeCertError", "Study", "__version__", "load"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'safecert' has no attribute {name!r}")
    return getattr(import_module(f"safecert.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
