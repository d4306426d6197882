"""What expressions evaluate to: scalars, vectors and matrices, as NumPy arrays of graph nodes."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from safecert.core.graph import ZERO, Node, parameter
from safecert.study import limits
from safecert.study.language.syntax import ExpressionError
from safecert.support.arrays import Array

type Value = Array


def value(nodes: Any) -> Value:
    return np.asarray(nodes, dtype=object)


def describe(shape: tuple[int, ...]) -> str:
    """Return a shape in words, such as "a vector of 3"."""
    if len(shape) < 2:
        return f"a vector of {shape[0]}" if shape else "a scalar"
    return f"a {' by '.join(map(str, shape))} {'matrix' if len(shape) == 2 else 'array'}"


def check_size(entries: float) -> None:
    if entries > limits.ARRAY_ENTRIES:
        raise ExpressionError(f"an array may have at most {limits.ARRAY_ENTRIES:,} entries")


def stack(entries: Iterable[Value]) -> Value:
    """Return the value of a list in square brackets."""
    kept: list[Value] = []
    for entry in entries:
        if kept and entry.shape != kept[0].shape:
            raise ExpressionError(
                f"this list mixes {describe(kept[0].shape)} with {describe(entry.shape)}. "
                "Use concat(...) to join scalars and vectors."
            )
        kept.append(entry)
        check_size(len(kept) * entry.size)
    if not kept:
        raise ExpressionError("a list needs at least one entry")
    if kept[0].ndim >= 3:
        raise ExpressionError("lists may nest at most 3 deep")
    return np.stack(kept)


def entrywise(function: Callable[..., Node], *args: Value) -> Value:
    """Apply a scalar function to each entry.

    Only scalars broadcast, because stretching a vector would hide mistakes.
    """
    shapes = list(dict.fromkeys(arg.shape for arg in args if arg.ndim))
    if len(shapes) > 1:
        raise ExpressionError(f"cannot combine {describe(shapes[0])} with {describe(shapes[1])}")
    if not shapes:
        return value(function(*(arg.item() for arg in args)))
    columns = [np.broadcast_to(arg, shapes[0]).flat for arg in args]
    return value([function(*nodes) for nodes in zip(*columns)]).reshape(shapes[0])


def numbers(constant: Value, what: str = "this") -> Array:
    """Return the numbers of a constant value. An error calls the value `what`."""
    for node in constant.flat:
        if not node.constant:
            raise ExpressionError(f"{what} must be constant, but depends on {min(node.groups)}")
    return np.array([node.value for node in constant.flat]).reshape(constant.shape)


def scalar(arg: Value, what: str) -> Node:
    if arg.size != 1:
        raise ExpressionError(f"{what} must be a scalar, not {describe(arg.shape)}")
    node: Node = arg.item()
    return node


def vector(arg: Value, what: str) -> list[Node]:
    if sum(length > 1 for length in arg.shape) > 1:
        raise ExpressionError(f"{what} must be a vector, not {describe(arg.shape)}")
    return list(arg.flat)


def whole(arg: Value, what: str) -> int:
    number = float(numbers(value(scalar(arg, what)), what))
    # Arithmetic such as horizon / 0.1 lands within rounding of the whole number that was meant.
    if not np.isfinite(number) or abs(number - round(number)) > 1e-9:
        raise ExpressionError(f"{what} must be a whole number, not {number:g}")
    return round(number)


def nonzero(matrix: Value) -> Array:
    """Return which entries may differ from zero, whatever values the parameters take."""
    return np.array([node is not ZERO for node in matrix.flat]).reshape(matrix.shape)


def as_parameters(values: Array, pattern: Array | bool = True) -> Value:
    """Return numbers as run-time parameters, with a structural zero wherever `pattern` is false."""
    kept = np.broadcast_to(pattern, values.shape)
    nodes = [parameter(number) if keep else ZERO for number, keep in zip(values.flat, kept.flat)]
    return value(nodes).reshape(values.shape)
