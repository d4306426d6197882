"""A curve as a parabola, and how far it strays from that over a range `middle ± radius`.

The parabola meets a smooth curve at Chebyshev's three points. Where the third derivative is at most
`M`, the two then differ by at most `M radius**3 / 24`.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from safecert.core.graph import ONE, ZERO, Node, apply, if_less, maximum, minimum
from safecert.core.sets.affine import NAN, SLACK, TINY
from safecert.core.sets.curves import ACCURACY, gain_of_inverse, gain_of_ratio

_NODE = 3**0.5 / 2


class Parabola(NamedTuple):
    """`value + slope * d + bend * d**2 ± error`, at a distance `d` from the middle."""

    value: Node
    slope: Node
    bend: Node
    error: Node


class _Range(NamedTuple):
    low: Node
    high: Node
    near: Node  # the least magnitude in it
    far: Node


def _positive(x: _Range) -> Node:
    return if_less(0, x.low, x.low, NAN)


def _power_bound(x: _Range, p: Node) -> Node:
    steepest = apply("pow", _positive(x) if p.value < 3 else x.high + 0 * _positive(x), p - 3)
    return abs(p * (p - 1) * (p - 2)) * steepest


def _tanh_bound(x: _Range) -> Node:
    cosh = 1 + x.near * x.near * (0.5 + x.near * x.near / 24)  # from below
    return minimum([4 / (cosh * cosh), ONE * 2])


def _acosh_bound(x: _Range) -> Node:
    return (2 * x.low**2 + 1) * if_less(1, x.low, (x.low - 1) * (x.low + 1), NAN) ** -2.5


def _ratio_bound(x: _Range) -> Node:
    return minimum([3 * x.far * (1 + x.near**2) ** -2.5, 3 / (1 + x.near**2) ** 2, ONE * 0.86])


def _reciprocal_bound(x: _Range) -> Node:
    """Less than that derivative's, since the error is exactly the three distances' product over
    `x` and the three points. The outer two of those multiply to at least `near * far`.
    """
    return 6 / (x.near * x.near * x.far * (x.near + x.far) * 0.5)


# Each curve, and a bound on its third derivative. That is NaN or infinite if there is none.
_SMOOTH: dict[str, tuple[Callable[..., Node], Callable[..., Node]]] = {
    "reciprocal": (lambda x: 1 / x, _reciprocal_bound),
    "power": (partial(apply, "pow"), _power_bound),
    "sqrt": (partial(apply, "sqrt"), lambda x: 0.375 * _positive(x) ** -2.5),
    "inverse_root": (lambda x: 1 / apply("sqrt", x), lambda x: 1.875 * _positive(x) ** -3.5),
    "exp": (partial(apply, "exp"), lambda x: apply("exp", x.high)),
    "log": (partial(apply, "log"), lambda x: 2 / _positive(x) ** 3),
    "sin": (partial(apply, "sin"), lambda x: ONE),
    "cos": (partial(apply, "cos"), lambda x: ONE),
    "tanh": (partial(apply, "tanh"), _tanh_bound),
    "atan": (partial(apply, "atan"), lambda x: 2 * (1 + x.near**2) ** -1.5),
    "asin": (partial(apply, "asin"), lambda x: 3 * ((1 - x.far) * (1 + x.far)) ** -2.5),
    "asinh": (partial(apply, "asinh"), lambda x: minimum([2 * (1 + x.near**2) ** -1.5, ONE])),
    "acosh": (partial(apply, "acosh"), _acosh_bound),
    "expm1": (partial(apply, "expm1"), lambda x: apply("exp", x.high)),
    "log1p": (partial(apply, "log1p"), lambda x: 2 / if_less(-1, x.low, 1 + x.low, NAN) ** 3),
    "softplus": (partial(apply, "softplus"), lambda x: minimum([apply("exp", -x.near), ONE * 0.1])),
    "erf": (partial(apply, "erf"), lambda x: 2.6 * apply("exp", -0.5 * x.near**2)),
    "sontag_of_ratio": (gain_of_ratio, _ratio_bound),
    "sontag_of_inverse": (gain_of_inverse, lambda x: minimum([6 / x.near**4, ONE * 0.75])),
}


def parabola(name: str, middle: Node, radius: Node, *constants: Node) -> Parabola:
    if name == "abs":
        return _kink(middle, radius)
    function, third = _SMOOTH[name]
    # With this floor, rounding moves the three points by a negligible share of their distance.
    radius = radius + 1e-6 * abs(middle) + 1e-30
    low, high = middle - radius * 1.001, middle + radius * 1.001
    span = _Range(low, high, maximum([low, -high, ZERO]), maximum([-low, high]))
    points = middle - radius * _NODE, middle + radius * _NODE
    left, value, right = (function(at, *constants) for at in (points[0], middle, points[1]))
    before, after = middle - points[0], points[1] - middle
    rising = (right - value) / after
    bend = (rising - (value - left) / before) / (before + after)
    # An error in the three values is at most 5/3 times larger anywhere in the range.
    doubt = 2 * ACCURACY * (abs(left) + abs(value) + abs(right))
    doubt += (1e-14 if name in ("sin", "cos") else 0) + 1e-200 * (1 + radius**3)
    error = third(span, *constants) * radius**3 * (1.001 / 24) + doubt
    return Parabola(value, rising - bend * after, bend, error)


def _kink(middle: Node, radius: Node) -> Parabola:
    """In `t = d / radius`, `|x|` lies below its secant by a tent of height `1 - k**2`, with its
    peak at `t = k`. That is fitted by `height * (1 - t**2)`. What remains is convex on either side
    of the peak, and so is greatest at the peak and least where its slope is 0.
    """
    radius = radius + TINY
    k = maximum([minimum([-middle / radius, ONE]), -ONE])
    height = 1 - k * k
    above = height * k * k
    # On the long side it is (1 - |k|) s - height * s * (2 - s), for s from 0.
    short = 1 - abs(k)
    below = (2 * height - short) ** 2 / (4 * height + 1e-100)
    error = radius * (above + below) * 0.5 + 8 * SLACK * (abs(middle) + radius)
    value = maximum([abs(middle), radius]) - radius * (height + (above - below) * 0.5)
    return Parabola(value, -k, height / radius, error)
