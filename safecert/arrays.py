"""Arrays, as every layer takes them."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from safecert.errors import InputError, suggestion

Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]


def in_order(given: Any, names: Sequence[str]) -> Any:
    """A table or row that is labelled by name, such as pandas's or a dict, as plain columns."""
    labels = list(given.keys()) if hasattr(given, "keys") else []
    if not any(isinstance(label, str) for label in labels):
        return given
    if missing := [name for name in names if name not in labels]:
        raise InputError(
            f"no entry is named {missing[0]!r}.{suggestion(missing[0], map(str, labels))}"
        )
    return np.stack([np.asarray(given[name]) for name in names], axis=-1)
