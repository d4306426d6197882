"""Every operation that a graph may hold, with its meaning given in NumPy.

A *mark* is an operation that only returns its first argument, and so costs nothing to run. It tells
derivatives and enclosures what that argument means. Whoever builds a mark vouches for it:

- `hold(x)` is a shift or scale that cancels out of the whole expression, as the least entry does in
  a soft minimum. Its derivative is taken as 0, and an enclosure may use any value near it.
- `rescue(x)` is a scale against overflow or underflow that cancels out likewise. Its derivative is
  taken as 0, and an enclosure takes its value as 1.
- `sontag(gain, a, bb)` is the gain of Sontag's formula, `(a + sqrt(a**2 + bb**2)) / bb`, or 0 where
  `bb` is 0.
- `wrap(value, x)` is the angle `x` less whole turns, in `(-pi, pi]`.
- `segment`, `entry` and `interp` are table look-ups, which `tables.py` describes.
"""

import operator
from collections.abc import Callable
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
lazy from scipy.special import erf

# The array at each address that a graph may read, so that NumPy can do what compiled code does.
MEMORY: WeakValueDictionary[float, Any] = WeakValueDictionary()


def _if_less(x: Any, y: Any, then: Any, otherwise: Any) -> Any:
    return np.where(x < y, then, np.where(x >= y, otherwise, np.nan))


def _power(base: Any, exponent: Any) -> Any:
    # IEEE 754 has 1 ** nan = nan ** 0 = 1, which would hide a NaN.
    return np.where(np.isnan(base) | np.isnan(exponent), np.nan, np.power(base, exponent))


def _pick(address: float, last: float, index: Any) -> Any:
    """Return entry `index` of the table at `address`, with `index` clamped from 0 to `last`."""
    place = np.nan_to_num(np.clip(index, 0, last)).astype(int)
    return np.where(np.isnan(index), np.nan, MEMORY[address][place])


def _erf(x: Any) -> Any:
    return erf(x)


OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": np.divide,
    "neg": operator.neg,
    "pow": _power,
    "abs": np.abs,
    "min": np.minimum,
    "max": np.maximum,
    "if_less": _if_less,
    # Only graphs that SafeCert builds may replace a NaN. A study cannot write this operation.
    "or_else": lambda x, fallback: np.where(np.isnan(x), fallback, x),
    # These seven are the marks.
    "hold": lambda x: x,
    "rescue": lambda x: x,
    "sontag": lambda gain, a, bb: gain,
    "wrap": lambda value, x: value,
    "segment": lambda value, x, knots: value,
    "entry": lambda value, i, j, entries: value,
    "interp": lambda value, x, y, table: value,
    "pick": _pick,
    "floor": np.floor,
    "mod": np.mod,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "asinh": np.arcsinh,
    "acosh": np.arccosh,
    "atanh": np.arctanh,
    "expm1": np.expm1,
    "log1p": np.log1p,
    "softplus": lambda x: np.logaddexp(x, 0),
    "erf": _erf,
}

# These can give NaN or infinity from moderate, finite arguments.
PARTIAL = frozenset(
    {"div", "pow", "sqrt", "log", "asin", "acos", "atanh", "exp", "sinh", "cosh", "tan"}
    | {"acosh", "expm1", "log1p", "mod"}
)
# The other arguments of a sealed mark determine its value, so an analysis may skip the first.
SEALED = frozenset({"wrap", "segment", "entry", "interp"})
MARKS = SEALED | {"hold", "rescue", "sontag"}
