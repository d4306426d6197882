"""Approximate a function of one argument by a parabola over `middle ± radius`, with an error bound.

The parabola interpolates the function at the three Chebyshev points of the range. The error of
interpolation is `f'''(t) / 6`, for some `t` in the range, times the product of the distances to the
points. That product is at most `radius**3 / 4`. So where `|f'''| <= M`,

    |f(x) - parabola(x)| <= M radius**3 / 24
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from safecert.core.graph import ONE, ZERO, Node, apply, if_less, maximum, minimum
from safecert.core.sets.affine import NAN, ROUNDOFF, TINY
from safecert.core.sets.curves import ACCURACY, gain_of_inverse, gain_of_ratio

# The Chebyshev points of degree 3 on [-1, 1] are 0 and plus or minus this.
_CHEBYSHEV = 3**0.5 / 2


class Parabola(NamedTuple):
    """The enclosure `value + slope d + bend d**2 ± error`, at a distance `d` from the middle."""

    value: Node
    slope: Node
    bend: Node
    error: Node


class _Range(NamedTuple):
    """An interval, with the least magnitude (`near`) and the greatest (`far`) of a number in it."""

    low: Node
    high: Node
    near: Node
    far: Node


def _positive(x: _Range) -> Node:
    """Return the lower end of the range, or NaN unless it is positive."""
    return if_less(0, x.low, x.low, NAN)


def _power_bound(x: _Range, p: Node) -> Node:
    """Bound `|p (p - 1) (p - 2)| x**(p - 3)`. The result is NaN unless `x` is positive."""
    steepest = apply("pow", _positive(x) if p.value < 3 else x.high + 0 * _positive(x), p - 3)
    return abs(p * (p - 1) * (p - 2)) * steepest


def _tanh_bound(x: _Range) -> Node:
    """Bound `|f'''| = |6 tanh(x)**2 - 2| / cosh(x)**2 <= min(4 / cosh(x)**2, 2)`."""
    cosh = 1 + x.near * x.near * (0.5 + x.near * x.near / 24)  # This is a lower bound of cosh.
    return minimum([4 / (cosh * cosh), ONE * 2])


def _acosh_bound(x: _Range) -> Node:
    """Bound `f''' = (2 x**2 + 1) / (x**2 - 1)**2.5`, which falls as `x` rises."""
    return (2 * x.low**2 + 1) * if_less(1, x.low, (x.low - 1) * (x.low + 1), NAN) ** -2.5


def _ratio_bound(x: _Range) -> Node:
    """Bound `|f'''| = 3 |q| / (1 + q**2)**2.5 < 0.86`, for `gain_of_ratio`."""
    return minimum([3 * x.far * (1 + x.near**2) ** -2.5, 3 / (1 + x.near**2) ** 2, ONE * 0.86])


def _reciprocal_bound(x: _Range) -> Node:
    """Return an `M` for `1 / x` that is valid in the error bound, though less than `max |f'''|`.

    The error is exactly the product of the three distances, divided by `x` and by the three points.
    Here `|x| >= near`, the middle point is `(near + far) / 2`, and the outer two multiply to at
    least `near * far`.
    """
    return 6 / (x.near * x.near * x.far * (x.near + x.far) * 0.5)


# Each function, and a bound on the magnitude of its third derivative over a range. The bound is NaN
# or infinite if the range reaches a singularity.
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
    """Return a parabola that encloses the function `name` over `middle ± radius`."""
    if name == "abs":
        return _kink(middle, radius)
    function, third = _SMOOTH[name]
    # With this floor, rounding moves the three points by a negligible share of their distance.
    radius = radius + 1e-6 * abs(middle) + 1e-30
    low, high = middle - radius * 1.001, middle + radius * 1.001
    span = _Range(low, high, maximum([low, -high, ZERO]), maximum([-low, high]))
    points = middle - radius * _CHEBYSHEV, middle + radius * _CHEBYSHEV
    left, value, right = (function(at, *constants) for at in (points[0], middle, points[1]))
    before, after = middle - points[0], points[1] - middle
    # The coefficients come from Newton's divided differences.
    right_slope = (right - value) / after
    bend = (right_slope - (value - left) / before) / (before + after)
    # Errors in the three values grow by at most 5/3 over the range: the points' Lebesgue constant.
    inaccuracy = 2 * ACCURACY * (abs(left) + abs(value) + abs(right))
    inaccuracy += (1e-14 if name in ("sin", "cos") else 0) + 1e-200 * (1 + radius**3)
    error = third(span, *constants) * radius**3 * (1.001 / 24) + inaccuracy
    return Parabola(value, right_slope - bend * after, bend, error)


def _kink(middle: Node, radius: Node) -> Parabola:
    """Return a parabola that encloses `|x|`, which has no third derivative to bound.

    Measure in units of the radius, with `t = d / radius` and the kink at `t = k`. Then `|x|` lies
    below its secant by a tent function, whose peak at `k` has the `height` `1 - k**2`. The tent is
    fitted by `height * (1 - t**2)`.

    The tent less that fit is convex on each side of the peak and 0 at the ends. So it is greatest
    at the peak, where it is `above`. It is least on the longer side. At a distance `s` from that
    end it is `(1 - |k|) s - height * s * (2 - s)`, whose minimum is `-below`.
    """
    radius = radius + TINY
    k = maximum([minimum([-middle / radius, ONE]), -ONE])
    height = 1 - k * k
    above = height * k * k
    tent_slope = 1 - abs(k)
    below = (2 * height - tent_slope) ** 2 / (4 * height + 1e-100)
    error = radius * (above + below) * 0.5 + 8 * ROUNDOFF * (abs(middle) + radius)
    value = maximum([abs(middle), radius]) - radius * (height + (above - below) * 0.5)
    return Parabola(value, -k, height / radius, error)
