"""Every operation that a graph may hold, with its meaning given in NumPy."""

import operator
from collections.abc import Callable
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

MEMORY: WeakValueDictionary[float, Any] = WeakValueDictionary()  # tables, by their addresses


def _if_less(x: Any, y: Any, then: Any, otherwise: Any) -> Any:
    return np.where(x < y, then, np.where(x >= y, otherwise, np.nan))


def _power(base: Any, exponent: Any) -> Any:
    # IEEE 754 has 1 ** nan = nan ** 0 = 1, which would hide a NaN.
    return np.where(np.isnan(base) | np.isnan(exponent), np.nan, np.power(base, exponent))


def _pick(address: float, last: float, index: Any) -> Any:
    place = np.nan_to_num(np.clip(index, 0, last)).astype(int)
    return np.where(np.isnan(index), np.nan, MEMORY[address][place])


def _erf(x: Any) -> Any:
    from scipy.special import erf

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
    # For a kernel to notice a NaN of its own, and try again. No study can hold it.
    "or_else": lambda x, fallback: np.where(np.isnan(x), fallback, x),
    # These pass on their first argument, and tell calculus and proofs something about it.
    "hold": lambda x: x,  # a shift or scale that cancels out, so any value near it would do
    "rescue": lambda x: x,  # a scale against overflow that cancels out, so 1 would do
    "sontag": lambda gain, a, bb: gain,  # (a + sqrt(a**2 + bb**2)) / bb, or 0 where bb is
    "wrap": lambda value, x: value,  # x, less whole turns
    "segment": lambda value, x, knots: value,  # `tables` describes these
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
# A sealed mark's other arguments say all that its first one means.
SEALED = frozenset({"wrap", "segment", "entry", "interp"})
MARKS = SEALED | {"hold", "rescue", "sontag"}
