"""Whether graphs are periodic in a variable, read from their form and never from samples."""

import math
from collections.abc import Iterable

from safecert.core.graph.node import Node, walk

_TURNS = {"sin": 2 * math.pi, "cos": 2 * math.pi, "tan": math.pi, "wrap": 2 * math.pi}
_MOST_CYCLES = 24  # of the slowest wave, in a common period


def cycles(roots: Iterable[Node], variable: Node) -> list[float] | None:
    """The cycles per unit of each wave through which the variable enters; None if it enters in
    any other way.
    """
    roots, found = list(roots), []
    # Each node is `slope * variable` plus a periodic part, or its slope is NaN.
    slopes = {variable: 1.0}
    for node in walk(roots):
        if node.constant or not node.args:
            slopes.setdefault(node, 0.0)
        elif (turn := _turn(node)) and math.isfinite(inner := slopes[node.args[node.op == "wrap"]]):
            found += [abs(inner) / turn] if inner else []
            slopes[node] = 0.0
        else:
            slopes[node] = _slope(node, [slopes[arg] for arg in node.args])
    return None if any(slopes[root] for root in roots) else found


def _turn(node: Node) -> float | None:
    if node.op == "mod" and node.args[1].constant:
        return abs(node.args[1].value)
    return _TURNS.get(node.op)


def _slope(node: Node, slopes: list[float]) -> float:
    a, b = node.args[0], node.args[-1]
    if not any(slopes):
        return 0.0
    if node.op in ("add", "sub", "neg"):
        return slopes[0] + slopes[1] if node.op == "add" else sum(slopes[:-1]) - slopes[-1]
    if node.op == "mul" and (a.constant or b.constant):
        return a.value * slopes[1] if a.constant else slopes[0] * b.value
    return slopes[0] / b.value if node.op == "div" and b.constant and b.value else math.nan


def repeat_after(waves: list[float] | None, length: float, tolerance: float) -> bool:
    """Whether each wave makes a whole number of cycles in that length."""
    turns = [wave * length for wave in waves or ()]
    whole = (turn < 1e6 and abs(turn - round(turn)) <= tolerance * turn for turn in turns)
    return waves is not None and all(whole)


def period(roots: Iterable[Node], variable: Node) -> float | None:
    """None if these graphs have no period in the variable, or do not depend on it."""
    waves = cycles(roots, variable)
    lengths = [count / min(waves) for count in range(1, _MOST_CYCLES + 1)] if waves else []
    return next((length for length in lengths if repeat_after(waves, length, 1e-15)), None)
