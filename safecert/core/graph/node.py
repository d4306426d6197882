"""The node of an expression graph, and the functions that build nodes.

Nodes never change, and they are interned (hash-consed): the same operation on the same arguments
gives the same object. So `a is b` tests whether two expressions are written alike, and a common
subexpression is computed once. Constants are folded and a few identities are applied as a graph is
built, but none of them may hide a NaN.
"""

import math
import operator
import threading
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any
from weakref import ref

import numpy as np

from safecert.core.graph.operations import OPERATIONS, PARTIAL
from safecert.support.copying import Uncopyable

_NO_GROUPS: frozenset[str] = frozenset()
# These never raise or warn on Python floats, so constants can be folded without NumPy.
_ARITHMETIC = {"add": operator.add, "sub": operator.sub, "mul": operator.mul}
# The existing nodes. A literal's key is its value. Any other key is the operation and the ids of
# its arguments, which cannot be reused while the node lives, since it keeps its arguments alive.
# A WeakValueDictionary would double the time that a graph takes to build.
_interned: dict[Any, ref[Node]] = {}
_interning = threading.Lock()
# When the table has more entries than this, those of dead nodes are dropped.
_prune_at = 2**17


class Node(Uncopyable):
    """One scalar: a `literal`, a `parameter`, a `variable`, or an operation on other nodes.

    Literals shape the graph (`1 * x` is `x`) and are compiled in. Parameters, and whatever is
    computed from constants with a parameter among them, reach compiled code as run-time arguments.
    So studies that differ only in their parameters share their compiled code.

    Attributes:
        op: one of those three words, or the name of an operation in `OPERATIONS`.
        args: the operation's arguments.
        value: the value of a constant, and NaN for any other node.
        groups: the names of the groups of variables that the node depends on. A constant has none.
        partial: whether the node may be NaN or infinite although its variables are finite and of
            moderate size, as a quotient or a root may.
    """

    __slots__ = ("__weakref__", "args", "groups", "op", "partial", "value")

    def __init__(
        self,
        op: str,
        args: tuple[Node, ...] = (),
        value: float = math.nan,
        groups: frozenset[str] = _NO_GROUPS,
        partial: bool = False,
    ) -> None:
        self.op = op
        self.args = args
        self.value = value
        self.groups = groups
        self.partial = partial

    @property
    def constant(self) -> bool:
        return not self.groups

    def __add__(self, other: Node | float) -> Node:
        return _binary("add", self, other if isinstance(other, Node) else literal(other))

    def __radd__(self, other: float) -> Node:
        return _binary("add", literal(other), self)

    def __sub__(self, other: Node | float) -> Node:
        return _binary("sub", self, other if isinstance(other, Node) else literal(other))

    def __rsub__(self, other: float) -> Node:
        return _binary("sub", literal(other), self)

    def __mul__(self, other: Node | float) -> Node:
        return _binary("mul", self, other if isinstance(other, Node) else literal(other))

    def __rmul__(self, other: float) -> Node:
        return _binary("mul", literal(other), self)

    def __truediv__(self, other: Node | float) -> Node:
        return _binary("div", self, other if isinstance(other, Node) else literal(other))

    def __rtruediv__(self, other: float) -> Node:
        return _binary("div", literal(other), self)

    def __neg__(self) -> Node:
        return apply("neg", self)

    def __abs__(self) -> Node:
        return apply("abs", self)

    def __pow__(self, exponent: Node | float) -> Node:
        """Return the power. A constant whole or half exponent is expanded to products and a root.

        Those are exact where they can be, which the general `pow` is not.
        """
        exponent = _as_node(exponent)
        power = exponent.value
        expands = exponent.constant and abs(power) <= 1024 and (2 * power).is_integer()
        if self.constant or not expands:
            return apply("pow", self, exponent)
        if power == 0:
            # The product keeps the result NaN wherever the base is undefined.
            return self * ZERO + ONE
        if power < 0:
            return ONE / self**-power
        result = ONE if power.is_integer() else apply("sqrt", self)
        square, remaining = self, int(power)
        while remaining:
            if remaining & 1:
                result = result * square
            square, remaining = square * square, remaining >> 1
        return result


def _intern(key: Any, node: Node) -> Node:
    """Record `node` and return it, or return its equal if another thread has just made one."""
    global _prune_at
    with _interning:
        if (known := _interned.get(key)) and (earlier := known()):
            return earlier
        _interned[key] = ref(node)
        if len(_interned) > _prune_at:
            for dead in [key for key, known in _interned.items() if not known()]:
                del _interned[dead]
            _prune_at = max(2**17, 2 * len(_interned))
    return node


def literal(value: float) -> Node:
    """Return the constant with this value, which is compiled into the code."""
    value = float(value) + 0.0  # Adding 0.0 turns -0.0 into 0.0.
    key = value if value == value else None
    if (known := _interned.get(key)) and (node := known()):
        return node
    return _intern(key, Node("literal", value=value, partial=not math.isfinite(value)))


def parameter(value: float) -> Node:
    """Return a new constant, which compiled code reads at run time."""
    return Node("parameter", value=float(value), partial=not math.isfinite(value))


def variables(group: str, count: int) -> tuple[Node, ...]:
    """Return new variables. `group` is what error messages call them, such as "the state"."""
    groups = frozenset([group])
    return tuple(Node("variable", groups=groups) for _ in range(count))


ZERO, ONE, _MINUS_ONE = literal(0), literal(1), literal(-1)
_INFINITY, _MINUS_INFINITY = literal(math.inf), literal(-math.inf)


def _as_node(value: Node | float) -> Node:
    return value if isinstance(value, Node) else literal(value)


def apply(op: str, *operands: Node | float) -> Node:
    """Return the node for the operation `op` on these operands. Numbers become literals."""
    args = tuple([x if type(x) is Node else _as_node(x) for x in operands])
    if len(args) == 2:
        return _binary(op, *args)
    if op == "neg" and args[0].op == "neg":
        return args[0].args[0]
    if op == "if_less" and not (args[0].groups or args[1].groups):
        x, y = args[0].value, args[1].value
        return args[2] if x < y else args[3] if x >= y else literal(math.nan)
    if op == "if_less" and (_is_nan(args[0]) or _is_nan(args[1])):
        return literal(math.nan)
    key = (op, *map(id, args))
    if (known := _interned.get(key)) and (node := known()):
        return node
    return _new_node(key, op, args)


def _binary(op: str, a: Node, b: Node) -> Node:
    """Do what `apply` does for two nodes. It is separate because it is by far the commonest."""
    if (b.op == "neg" or not (a.groups and b.groups) or a is b) and (node := _simplified(op, a, b)):
        return node
    key = op, id(a), id(b)
    if (known := _interned.get(key)) and (node := known()):
        return node
    return _new_node(key, op, (a, b))


def _new_node(key: Any, op: str, args: tuple[Node, ...]) -> Node:
    """Create the node for an operation, and fold it if all its arguments are constant."""
    groups, partial = _NO_GROUPS, False
    for arg in args:
        partial |= arg.partial
        if arg.groups is not groups and not arg.groups <= groups:
            groups = arg.groups if groups <= arg.groups else groups | arg.groups
    if groups:
        # Division by a constant other than 0 cannot fail. A node that varies has the value NaN.
        partial |= op in PARTIAL and not (op in ("div", "mod") and abs(args[1].value) > 0)
        return _intern(key, Node(op, args, math.nan, groups, partial))
    if op in _ARITHMETIC:
        value = float(_ARITHMETIC[op](args[0].value, args[1].value))
    else:
        with np.errstate(all="ignore"):
            value = float(OPERATIONS[op](*[arg.value for arg in args]))
    if all(arg.op == "literal" for arg in args) and not math.isinf(value):
        return literal(value)
    return _intern(key, Node(op, args, value, partial=not math.isfinite(value)))


def _simplified(op: str, a: Node, b: Node) -> Node | None:
    """Return a simpler node with the same value, NaN included, or None if none is obvious."""
    if op == "add":
        return b if a is ZERO else a if b is ZERO else a - b.args[0] if b.op == "neg" else None
    if op == "sub":
        return a if b is ZERO else -b if a is ZERO else a + b.args[0] if b.op == "neg" else None
    if op == "mul":
        for factor, other in ((a, b), (b, a)):
            if factor is ONE:
                return other
            if factor is _MINUS_ONE:
                return -other
            if factor is ZERO and not other.partial:
                return ZERO
    if op == "div" and (b is ONE or (a is ZERO and b.constant and abs(b.value) > 0)):
        return a
    if op in ("min", "max"):
        if _is_nan(a) or _is_nan(b):
            return literal(math.nan)
        neutral = _INFINITY if op == "min" else _MINUS_INFINITY
        return b if a is neutral else a if b is neutral or a is b else None
    return None


def _is_nan(node: Node) -> bool:
    """Return whether the node is a constant NaN.

    A comparison with one is folded here, since compiled code takes constants to be numbers.
    """
    return not node.groups and node.value != node.value


def if_less(x: Node | float, y: Node | float, then: Node | float, otherwise: Node | float) -> Node:
    """Return `then` where `x < y`, `otherwise` where `x >= y`, and NaN where `x` or `y` is NaN."""
    return apply("if_less", x, y, then, otherwise)


def or_else(x: Node, fallback: Node | float) -> Node:
    """Return `x`, or `fallback` where `x` is NaN. This is how a graph stops a NaN."""
    return apply("or_else", x, fallback)


def total(terms: Iterable[Node]) -> Node:
    """Return the sum of the terms, added from left to right. An empty sum is 0."""
    return reduce(Node.__add__, terms, ZERO)


def minimum(nodes: Iterable[Node]) -> Node:
    """Return the least of the nodes, which is NaN if any is, and infinity if there are none."""
    return reduce(lambda a, b: apply("min", a, b), nodes, _INFINITY)


def maximum(nodes: Iterable[Node]) -> Node:
    """Return the greatest of the nodes, which is NaN if any is, and -inf if there are none."""
    return reduce(lambda a, b: apply("max", a, b), nodes, _MINUS_INFINITY)


def kth_largest(nodes: Sequence[Node], k: int) -> Node:
    """Return the `k`-th largest of the nodes, counting from 1. It is NaN if any node is.

    It is an insertion sort that keeps only the `k` largest, written as minima and maxima.
    """
    if k == len(nodes):
        return minimum(nodes)
    largest = [_MINUS_INFINITY] * k
    for count, node in enumerate(nodes):
        for i in range(min(k, count + 1)):
            largest[i], node = apply("max", largest[i], node), apply("min", largest[i], node)
    return largest[-1]
