"""The array type of every layer, and the conversion of a caller's numbers to it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from safecert.errors import InputError, suggestion

type Array = np.ndarray[Any, np.dtype[Any]]


def numbers_of(given: Any, names: Sequence[str]) -> Array | None:
    """Return a caller's numbers as a new array, or None if they are not real numbers.

    Columns that are labelled, as in a dict or by pandas, are put in the order of `names`. A masked
    entry is NaN, never whatever lies under the mask.
    """
    if type(given) is np.ndarray and given.dtype == float:  # The filter's usual case must be quick.
        return given.copy()
    labels = list(given.keys()) if hasattr(given, "keys") else []
    labelled = any(isinstance(label, str) for label in labels)
    if labelled and (missing := [name for name in names if name not in labels]):
        hint = suggestion(missing[0], map(str, labels))
        raise InputError(f"no entry is named {missing[0]!r}.{hint}")
    try:
        if labelled:
            return np.stack([_real(given[name]) for name in names], axis=-1)
        return _real(given)
    except TypeError, ValueError, OverflowError:
        return None


def _real(given: Any) -> Array:
    if isinstance(given, list | tuple) and any(np.ma.isMaskedArray(row) for row in given):
        return np.array([_real(row) for row in given])
    values = np.asarray(given)
    if values.dtype.kind == "c":
        if values.imag.any():
            raise TypeError
        values = values.real
    values = values.astype(float)
    return np.where(given.mask, np.nan, values) if np.ma.isMaskedArray(given) else values
