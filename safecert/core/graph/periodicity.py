"""Tell whether graphs are periodic in a variable, from their structure and never from samples."""

import math
from collections.abc import Iterable

from safecert.core.graph.node import Node
from safecert.core.graph.traversal import walk

# The period of each periodic operation.
_PERIODS = {"sin": 2 * math.pi, "cos": 2 * math.pi, "tan": math.pi, "wrap": 2 * math.pi}
# A common period may hold at most this many cycles of the lowest frequency.
_MOST_CYCLES = 24


def cycles(roots: Iterable[Node], variable: Node) -> list[float] | None:
    """Return the frequency, in cycles per unit, of each periodic operation that the variable
    enters.

    The result is None if the graphs depend on the variable in any other way, and empty if they do
    not depend on it at all.
    """
    roots, found = list(roots), []
    # Each node is `slope * variable` plus a periodic part. If it is not, its slope is NaN.
    slopes = {variable: 1.0}
    for node in walk(roots):
        if node.constant or not node.args:
            slopes.setdefault(node, 0.0)
        elif (length := _period_of(node)) and math.isfinite(inner := slopes[_argument(node)]):
            found += [abs(inner) / length] if inner else []
            slopes[node] = 0.0
        else:
            slopes[node] = _slope(node, [slopes[arg] for arg in node.args])
    return None if any(slopes[root] for root in roots) else found


def _argument(node: Node) -> Node:
    return node.args[1] if node.op == "wrap" else node.args[0]


def _period_of(node: Node) -> float | None:
    """Return the period of the node's operation, or None if it is not periodic."""
    if node.op == "mod" and node.args[1].constant:
        return abs(node.args[1].value)
    return _PERIODS.get(node.op)


def _slope(node: Node, slopes: list[float]) -> float:
    """Return the node's slope in the variable, given its arguments', or NaN if it is not linear."""
    a, b = node.args[0], node.args[-1]
    if not any(slopes):
        return 0.0
    if node.op in ("add", "sub", "neg"):
        return slopes[0] + slopes[1] if node.op == "add" else sum(slopes[:-1]) - slopes[-1]
    if node.op == "mul" and (a.constant or b.constant):
        return a.value * slopes[1] if a.constant else slopes[0] * b.value
    return slopes[0] / b.value if node.op == "div" and b.constant and b.value else math.nan


def repeat_after(frequencies: list[float] | None, length: float, tolerance: float) -> bool:
    """Return whether each frequency makes a whole number of cycles in `length`.

    `tolerance` is relative to that number, which must be below a million. None gives False.
    """
    counts = [frequency * length for frequency in frequencies or ()]
    whole = (count < 1e6 and abs(count - round(count)) <= tolerance * count for count in counts)
    return frequencies is not None and all(whole)


def period(roots: Iterable[Node], variable: Node) -> float | None:
    """Return a period of the graphs in the variable, or None if none is found or they ignore it."""
    frequencies = cycles(roots, variable)
    lengths = (
        [count / min(frequencies) for count in range(1, _MOST_CYCLES + 1)] if frequencies else []
    )
    return next((length for length in lengths if repeat_after(frequencies, length, 1e-15)), None)
