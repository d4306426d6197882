"""One step of numerical integration, written as a graph."""

import math
from collections.abc import Sequence

from safecert.core.graph.node import Node, if_less, maximum, parameter
from safecert.core.graph.reciprocals import share_reciprocals
from safecert.core.graph.traversal import substitute


def runge_kutta(field: Sequence[Node], x: Sequence[Node], step: Node | float) -> list[Node]:
    """Return the state after one classical fourth-order Runge-Kutta step of `x' = field(x)`.

    The step is an approximation, and comes with no bound on its error.
    """
    whole = step if isinstance(step, Node) else parameter(step)
    half, sixth = whole * 0.5, whole / 6
    k1 = share_reciprocals(field)

    def slope(fraction: Node, direction: Sequence[Node]) -> list[Node]:
        return substitute(k1, {v: v + fraction * d for v, d in zip(x, direction)})

    k2 = slope(half, k1)
    k3 = slope(half, k2)
    k4 = slope(whole, k3)
    return [v + sixth * (a + 2 * b + 2 * c + d) for v, a, b, c, d in zip(x, k1, k2, k3, k4)]


def if_finite(x: Sequence[Node], value: Node) -> Node:
    """Return `value` where the state `x` is finite, and -inf or NaN where it has overflowed.

    An infinite or NaN state stays so under `x + step`, so one test at the end of a flow is enough.
    """
    return if_less(maximum(map(abs, x)), math.inf, value, -math.inf)
