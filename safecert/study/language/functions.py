"""The functions of the expression language that need nothing from the plant.

The names of their parameters are part of the language, since a study may pass them as keywords.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from safecert.core.graph import ONE, ZERO, Node, apply, if_less, literal, maximum, minimum, total
from safecert.core.graph.structure import sign, wrap
from safecert.study.language import matrices, tables
from safecert.study.language.syntax import ExpressionError
from safecert.study.language.values import (
    Value,
    check_size,
    describe,
    entrywise,
    numbers,
    scalar,
    value,
    vector,
    whole,
)

CONSTANTS = {"pi": literal(math.pi), "inf": literal(math.inf)}
_ONE, _TWO = value(ONE), value(literal(2))


def select(condition: Node, then: Node, otherwise: Node) -> Node:
    """Return `then` where `condition` is not 0, and `otherwise` where it is.

    A comparison becomes a single branch on its two sides.
    """
    if condition.op == "if_less" and set(condition.args[2:]) == {ONE, ZERO}:
        x, y, when_less, _ = condition.args
        first, second = (then, otherwise) if when_less is ONE else (otherwise, then)
        return if_less(x, y, first, second)
    return if_less(0, abs(condition), then, otherwise)


def clip(x: Node, low: Node, high: Node) -> Node:
    if low.constant and high.constant and low.value > high.value:
        raise ExpressionError("clip's lower limit is above its upper limit")
    return apply("min", apply("max", x, low), high)


def _euclidean(v: Sequence[Node]) -> Node:
    """Return the length of `v`, scaled so that no square overflows. Its slope at 0 is 0."""
    # Scaling by a power of two is exact, so ordinary vectors get the textbook result.
    rough = total(x * x for x in v)
    scale = if_less(rough, 2.0**-900, 2.0**600, if_less(rough, 2.0**900, 1, 2.0**-600))
    scale = apply("rescue", scale)
    squares = total((x * scale) * (x * scale) for x in v)
    return if_less(0, squares, apply("sqrt", squares), 0) / scale


def _along(axis: Value, matrix: Value, function: Callable[[Value], Value]) -> Value:
    """Apply `function` to each column of a matrix, or with an axis of 1 to each row."""
    index = whole(axis, "the axis")
    if not -matrix.ndim <= index < matrix.ndim:
        raise ExpressionError(f"{describe(matrix.shape)} has no axis {index}. Axes start at 0.")
    moved = np.moveaxis(matrix, index, -1)
    lines = moved.reshape(-1, moved.shape[-1])
    return value([function(line).item() for line in lines]).reshape(moved.shape[:-1])


def _sum(v: Value, axis: Value | None = None) -> Value:
    return value(total(v.flat)) if axis is None else _along(axis, v, _sum)


def _softplus(x: Value, sharpness: Value = _ONE) -> Value:
    k = _sharpness(sharpness)
    return entrywise(lambda entry: apply("softplus", k * entry) / k, x)


def _sharpness(given: Value) -> Node:
    k = scalar(given, "the sharpness")
    if k.constant and not k.value > 0:
        raise ExpressionError(f"the sharpness must be positive, not {k.value:g}")
    return k


def _mod(a: Node, b: Node) -> Node:
    if b.constant and b.value == 0:
        raise ExpressionError("mod divides by zero")
    return apply("mod", a, b)


def _norm(v: Value, p: Value = _TWO, axis: Value | None = None) -> Value:
    if axis is not None:
        return _along(axis, v, lambda line: _norm(line, p))
    if sum(length > 1 for length in v.shape) > 1:
        raise ExpressionError(
            f"the argument of norm must be a vector, not {describe(v.shape)}. For that of each "
            "row, write norm(A, axis=1)."
        )
    entries = vector(v, "the argument of norm")
    exponent = scalar(p, "p")
    order = float(numbers(value(exponent), "p"))
    if not order >= 1:
        raise ExpressionError(f"norm needs p >= 1, not {order:g}")
    sizes = [abs(x) for x in entries]
    if order == 1 or len(entries) == 1:
        return value(total(sizes))
    if order == 2:
        return value(_euclidean(entries))
    if order == math.inf:
        return value(maximum(sizes))
    largest = apply("hold", maximum(sizes))
    powers = total((size / largest) ** exponent for size in sizes)
    return value(if_less(0, largest, largest * powers ** (1 / exponent), 0))


def _softmin(v: Value, sharpness: Value) -> Value:
    """Return `-log(sum(exp(-k v))) / k`, shifted by the least entry so that it cannot overflow."""
    entries = vector(v, "the first argument")
    k = _sharpness(sharpness)
    least = apply("hold", minimum(entries))
    return value(least - apply("log", total(apply("exp", k * (least - x)) for x in entries)) / k)


def _extreme(pick: Callable[[Sequence[Node]], Node]) -> Callable[..., Value]:
    """Return the language's `min` or `max`: of one array, or entry by entry of several."""

    def function(first: Value, *others: Value) -> Value:
        if not others:
            return value(pick(list(first.flat)))
        return entrywise(lambda *nodes: pick(nodes), first, *others)

    return function


def _concat(first: Value, *others: Value) -> Value:
    check_size(sum(part.size for part in (first, *others)))
    return value([x for part in (first, *others) for x in vector(part, "each part of concat")])


def _linspace(start: Value, stop: Value, num: Value) -> Value:
    count = whole(num, "the count")
    check_size(count)
    if count < 1:
        raise ExpressionError("linspace needs a count of at least 1")
    a, b = scalar(start, "the start"), scalar(stop, "the stop")
    if count == 1:
        return value([a])
    return value([a + (b - a) / (count - 1) * i for i in range(count - 1)] + [b])


def _unary(function: Callable[[Node], Node]) -> Callable[[Value], Value]:
    return lambda x: entrywise(function, x)


_ELEMENTARY = "sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh"
_ELEMENTARY += " exp expm1 log log1p sqrt erf abs floor"

FUNCTIONS: dict[str, Callable[..., Value]] = {
    **{op: _unary(partial(apply, op)) for op in _ELEMENTARY.split()},
    "atan2": lambda y, x: entrywise(partial(apply, "atan2"), y, x),
    "hypot": lambda a, b: entrywise(lambda *sides: _euclidean(sides), a, b),
    "softplus": _softplus,
    "sign": _unary(sign),
    "ceil": _unary(lambda x: -apply("floor", -x)),
    "mod": lambda a, b: entrywise(_mod, a, b),
    "wrap": lambda angle: entrywise(wrap, angle),
    "interp": tables.interp,
    "interp2": tables.interp2,
    "radians": _unary(lambda degrees: degrees * (math.pi / 180)),
    "min": _extreme(minimum),
    "max": _extreme(maximum),
    "where": lambda condition, a, b: entrywise(select, condition, a, b),
    "sum": _sum,
    "concat": _concat,
    "linspace": _linspace,
    "norm": _norm,
    "softmin": _softmin,
    "softmax": lambda v, sharpness: value(-_softmin(value(-v), sharpness)),
    "transpose": lambda A: np.transpose(A),
    "cross": matrices.cross,
    "diag": matrices.diag,
    "eye": matrices.eye,
    "inv": matrices.inv,
    "care": matrices.care,
    "lqr": matrices.lqr,
    "lyap": matrices.lyap,
    "expm": matrices.expm,
}

# For each name that users of MATLAB or NumPy may try, this says what to write instead.
INSTEAD = {
    "arcsin": "asin(x)",
    "arccos": "acos(x)",
    "arctan": "atan(x)",
    "arctan2": "atan2(y, x)",
    "arctanh": "atanh(x)",
    "arcsinh": "asinh(x)",
    "arccosh": "acosh(x)",
    "array": "[a, b]",
    "deg2rad": "radians(x)",
    "dot": "a @ b",
    "fabs": "abs(x)",
    "hstack": "concat(a, b)",
    "icare": "care(A, B, Q, R)",
    "identity": "eye(n)",
    "interp1": "interp(x, xs, ys)",
    "interp1d": "interp(x, xs, ys)",
    "interp2d": "interp2(x, y, xs, ys, table)",
    "wrapToPi": "wrap(angle)",
    "remainder": "mod(a, b)",
    "solve_continuous_lyapunov": "lyap(A, Q), which solves A'P + P A + Q = 0",
    "diff": "rate(e)",
    "ln": "log(x)",
    "matmul": "A @ B",
    "maximum": "max(a, b)",
    "minimum": "min(a, b)",
    "pow": "x**y",
    "power": "x**y",
    "sat": "saturate(u)",
    "vertcat": "concat(a, b)",
    "zeros": "[0, 0]",
}
