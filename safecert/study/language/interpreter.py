"""Evaluate syntax trees. Only the listed functions and operators exist, and no Python is run."""

import inspect
import operator
from collections.abc import Callable, Iterable, Mapping
from functools import cache, partial
from typing import Protocol

import numpy as np

from safecert.core.graph import ONE, ZERO, Node, if_less, literal, minimum
from safecert.errors import suggestion
from safecert.study.language.functions import CONSTANTS, INSTEAD, select
from safecert.study.language.matrices import matmul
from safecert.study.language.syntax import COMPARISONS, ExpressionError, Tree
from safecert.study.language.values import Value, describe, entrywise, stack, value, whole


class Environment(Protocol):
    """What the interpreter needs of a scope."""

    @property
    def functions(self) -> Mapping[str, Callable[..., Value]]: ...
    def lookup(self, name: str) -> Value | None: ...
    def names(self) -> Iterable[str]: ...
    def spend(self, operations: int) -> None: ...


def _both(a: Node, b: Node) -> Node:
    return minimum([select(a, ONE, ZERO), select(b, ONE, ZERO)])


def _either(a: Node, b: Node) -> Node:
    return 1 - minimum([select(a, ZERO, ONE), select(b, ZERO, ONE)])


_OPERATORS: dict[str, Callable[[Node, Node], Node]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "<": lambda a, b: if_less(a, b, 1, 0),
    ">": lambda a, b: if_less(b, a, 1, 0),
    "<=": lambda a, b: if_less(b, a, 0, 1),
    ">=": lambda a, b: if_less(a, b, 0, 1),
    "==": lambda a, b: if_less(a, b, 0, if_less(b, a, 0, 1)),
    "!=": lambda a, b: if_less(a, b, 1, if_less(b, a, 1, 0)),
    "and": _both,
    "&": _both,
    "or": _either,
    "|": _either,
}
_TIME_AS_STATE = (
    " Only [simulation] knows the time. For a time-varying plant, add '{0}' to system.states, "
    "give it the rate 1 in system.dynamics, and give it an axis in [grid]."
)
DISCRETE_TIME = (
    "SafeCert takes no discrete-time map. Give each state's rate: for x_next = x + dt * f(x, u), "
    "that is f(x, u). Then [flight] period = dt certifies an input that is held over each step."
)
_signature = cache(inspect.signature)


def interpret(tree: Tree, names: Environment) -> Value:
    """Return the value of a tree. An error takes the position of the innermost tree that fails."""
    try:
        result = _RULES[tree.kind](tree, names)
        if tree.parts:
            names.spend(result.size)
    except ExpressionError as error:
        if error.position is None:
            error.position = tree.position
        raise
    return result


def _without_module(dotted: str, names: Environment) -> ExpressionError:
    """Return the error for a name such as `np.sin`, with what to write instead."""
    name = dotted.rpartition(".")[2]
    known = {function: f"{function}(...)" for function in names.functions} | {
        "pi": "pi",
        "inf": "inf",
        "e": "exp(1)",
    }
    way = (known | INSTEAD).get(name)
    hint = f" Write {way}." if way else f" Nor is there a {name}.{suggestion(name, known)}"
    return ExpressionError(f"'{dotted}': functions go by their bare names, with no module.{hint}")


def _name(tree: Tree, names: Environment) -> Value:
    if "." in (name := tree.text):
        raise _without_module(name, names)
    if (found := names.lookup(name)) is not None:
        return found
    if name in CONSTANTS:
        return value(CONSTANTS[name])
    if name in names.functions:
        raise ExpressionError(f"'{name}' is a function: write {name}(...)")
    if name == "dt" or name.endswith("_next"):
        raise ExpressionError(f"unknown name '{name}'. {DISCRETE_TIME}")
    if name in ("t", "time"):
        raise ExpressionError(f"unknown name '{name}'.{_TIME_AS_STATE.format(name)}")
    raise ExpressionError(f"unknown name '{name}'.{suggestion(name, [*names.names(), 'pi'])}")


def _call(tree: Tree, names: Environment) -> Value:
    if "." in (name := tree.text):
        raise _without_module(name, names)
    if name not in names.functions:
        if name in names.names():
            raise ExpressionError(
                f"'{name}' is not a function. Write {name}[0] for the first entry of a vector "
                f"(indices start at 0), or {name} * (...) for a product."
            )
        hint = f" Write {INSTEAD[name]}." if name in INSTEAD else suggestion(name, names.functions)
        raise ExpressionError(f"unknown function '{name}'.{hint}")
    function = names.functions[name]
    args = [interpret(part, names) for part in tree.parts if part.kind != "keyword"]
    keywords = {p.text: interpret(p.parts[0], names) for p in tree.parts if p.kind == "keyword"}
    signature = _signature(getattr(function, "__func__", function))
    if inspect.ismethod(function):
        signature = signature.replace(parameters=list(signature.parameters.values())[1:])
    try:
        signature.bind(*args, **keywords)
    except TypeError as error:
        raise ExpressionError(f"{name}({', '.join(signature.parameters)}): {error}") from None
    names.spend(sum(arg.size for arg in (*args, *keywords.values())))
    return function(*args, **keywords)


def _chain(tree: Tree, names: Environment) -> Value:
    result = left = interpret(tree.parts[0], names)
    for count, (symbol, part) in enumerate(zip(tree.operators, tree.parts[1:])):
        right = interpret(part, names)
        if symbol == "@":
            names.spend(result.size * (right.shape[-1] if right.ndim > 1 else 1))
            result = matmul(result, right)
            continue
        names.spend(max(result.size, right.size))
        if symbol in ("+", "-"):
            result, right = _by_rows(result, right), _by_rows(right, result)
        if symbol in COMPARISONS and count:  # `a < b < c` means `a < b and b < c`.
            result = entrywise(_both, result, entrywise(_OPERATORS[symbol], left, right))
        else:
            result = entrywise(_OPERATORS[symbol], result, right)
        left = right
    return result


def _by_rows(operand: Value, other: Value) -> Value:
    """Return a vector repeated for each row of the matrix `other`, or any other operand as it is.

    This lets a position be added to, or taken from, a table of obstacles.
    """
    fits = operand.ndim == 1 and other.ndim == 2 and len(operand) == other.shape[1] > 1
    return np.broadcast_to(operand, other.shape) if fits else operand


def _index(tree: Tree, names: Environment) -> Value:
    array, subscripts = interpret(tree.parts[0], names), tree.parts[1:]
    if any(name in ("k", "n") and names.lookup(name) is None for name in tree.names()):
        raise ExpressionError(DISCRETE_TIME)
    if not 1 <= len(subscripts) <= array.ndim:
        raise ExpressionError(f"{describe(array.shape)} cannot take {len(subscripts)} indices")
    key: list[int | slice] = []
    for subscript, length in zip(subscripts, array.shape):
        sliced = subscript.kind == "slice"
        ends = [
            None if end.kind == "blank" else whole(interpret(end, names), "an index")
            for end in (subscript.parts if sliced else [subscript])
        ]
        for end in ends:
            if end is not None and not -length <= end < length + sliced:
                raise ExpressionError(
                    f"index {end:g} is outside {describe(array.shape)}. Indices start at 0."
                )
        key.append(slice(*ends) if sliced else ends[0] or 0)
    result = value(array[tuple(key)])
    if not result.size:
        raise ExpressionError("this slice is empty")
    return result


def _entrywise(function: Callable[..., Node], tree: Tree, names: Environment) -> Value:
    return entrywise(function, *(interpret(part, names) for part in tree.parts))


def _number(tree: Tree, names: Environment) -> Value:
    if float(tree.text) == float("inf"):
        raise ExpressionError("this number is too large for double precision")
    return value(literal(float(tree.text)))


_RULES: dict[str, Callable[[Tree, Environment], Value]] = {
    "number": _number,
    "name": _name,
    "list": lambda tree, names: stack(interpret(part, names) for part in tree.parts),
    "call": _call,
    "chain": _chain,
    "index": _index,
    "power": partial(_entrywise, operator.pow),
    "sign": lambda tree, names: _entrywise(lambda x: -x if tree.text == "-" else x, tree, names),
}
