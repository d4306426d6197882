"""Enclosures of functions of one argument: the secant, and a bound on the distance from it.

On an interval of width `w`, the error of linear interpolation is

    secant(x) - f(x) = f''(t) (x - low) (high - x) / 2

for some `t` in the interval. So where `f'' <= M` with `M >= 0`, the function lies at most
`M w**2 / 8` below its secant, and where `f'' >= -M` at most that far above. Each rule states its
bound on `f''`, which is called the curvature here. Every argument must be a tightened form.
"""

from collections.abc import Callable
from dataclasses import replace

from safecert.core.graph import ONE, ZERO, Node, apply, if_less, maximum, minimum
from safecert.core.sets.affine import NAN, TINY, Form, combine, down, positive_part, up

# The relative error that an elementary function is assumed to stay within, which is 65,536 ulps
# or more. Tests find the compiled functions within 8 ulps, and `pow` within about 3,000.
ACCURACY = 2.0**-36


def _secant(
    x: Form,
    ends: tuple[Node, Node],
    below: Node,
    above: Node,
    span: tuple[Node, Node] | None = None,
    floor: float = TINY,
) -> Form:
    """Return the form of a function that lies at most `below` under its secant and `above` over it.

    `ends` are its computed values at the ends of the interval of `x`. Their relative error is at
    most `ACCURACY`, and `floor` is a further absolute error. `span` is the function's range, and
    may be left out if the function is monotonic.
    """
    low, high = span or (minimum(ends), maximum(ends))
    inaccuracy = ACCURACY * (abs(ends[0]) + abs(ends[1]) + below + above) + floor
    low, high = low - ACCURACY * abs(low) - floor, high + ACCURACY * abs(high) + floor
    slope = (ends[1] - ends[0]) / maximum([x.high - x.low, ONE * TINY])
    shift = ends[0] - slope * x.low + (above - below) * 0.5
    error = (above + below) * 0.5 + inaccuracy

    def better(sloped: Node, flat: Node) -> Node:
        """Choose the secant, unless the range is so wide that a constant has less error."""
        return if_less(below + above, high - low, sloped, flat)

    slope = better(slope, ZERO)
    size = abs(slope) * (abs(x.low) + abs(x.high)) + abs(low) + abs(high)
    shift, error = better(shift, (low + high) * 0.5), better(error, (high - low) * 0.5)
    return combine([(slope, x)], low, high, shift, error, size)


def _ends(name: str, x: Form) -> tuple[Node, Node]:
    return apply(name, x.low), apply(name, x.high)


def _secant_gap(x: Form, curvature: Node) -> Node:
    """Return `curvature * w**2 / 8`, where `w` is the width of the interval of `x`."""
    return curvature * ((x.high - x.low) * (x.high - x.low) * 0.125)


def _within(form: Form, low: float, high: float = float("inf")) -> Form:
    """Return the form with its interval cut to the function's known range."""
    return replace(form, low=maximum([form.low, ONE * low]), high=minimum([form.high, ONE * high]))


def square(x: Form) -> Form:
    """Enclose `x**2`, which is `(low + high) x - low high`, less something from 0 to `w**2 / 4`."""
    half = (x.high - x.low) * (x.high - x.low) * 0.125
    nearest, furthest = maximum([x.low, -x.high, ZERO]), maximum([-x.low, x.high])
    low, high = down(nearest * nearest), up(furthest * furthest) + TINY
    return combine(
        [(x.low + x.high, x)], low, high, -(x.low * x.high) - half, half, x.size * x.size * 4
    )


def absolute(x: Form) -> Form:
    """Enclose `|x|`.

    For `x` from `-B` to `A`, it exceeds `x (A - B) / (A + B)` by something from 0 to
    `2 A B / (A + B)`.
    """
    above, below = positive_part(x.high) + TINY, positive_part(-x.low)
    half = above / (above + below) * below
    low, high = maximum([x.low, -x.high, ZERO]), maximum([-x.low, x.high])
    return combine([((above - below) / (above + below), x)], low, high, half, half, x.size)


def reciprocal(x: Form) -> Form:
    """Enclose `1 / x`. The form is NaN if `x` may be 0, or if `low * high` is near overflow or 0.

    The secant is `(low + high - x) / (low high)`, and the function lies between it and 0. With
    `near` and `far` the magnitudes of the ends, the distance from the secant is at most

        (near**-0.5 - far**-0.5)**2 <= w**2 / (low high (4 near + w))
    """
    product = x.low * x.high
    inverse = 1 / if_less(1e-280, product, if_less(product, 1e280, product, NAN), NAN)
    width, near = x.high - x.low, minimum([abs(x.low), abs(x.high)])
    half = width * inverse * (width / (4 * near + width)) * 0.5
    shift = (x.low + x.high) * inverse - if_less(0, x.low, half, -half)
    low, high = (if_less(0, inverse, end, NAN) for end in (down(1 / x.high), up(1 / x.low)))
    return combine([(-inverse, x)], low, high, shift, half, 1 / near)


def sqrt(x: Form) -> Form:
    """Enclose `sqrt(x)`. The form is NaN if `x` may be negative.

    With `p` and `q` the roots of the ends, the secant is `(x + p q) / (p + q)`. The root lies at
    most `(q - p)**2 / (4 (p + q))` above it, which stays finite when `p` is 0.
    """
    low, high = apply("sqrt", x.low), apply("sqrt", x.high + TINY)
    slope = 1 / (low + high)
    half = (high - low) * (high - low) * slope * 0.125
    return combine([(slope, x)], down(low), up(high), low * high * slope + half, half, high)


def inverse_root(x: Form) -> Form:
    """Enclose `1 / sqrt(x)`, where `0 < f'' <= 0.75 low**-2.5`."""
    ends = 1 / apply("sqrt", x.low), 1 / apply("sqrt", x.high)
    return _secant(x, ends, _secant_gap(x, 0.751 * ends[0] / (x.low * x.low)), ZERO)


def exp(x: Form) -> Form:
    """Enclose `exp(x)`, where `0 < f'' <= exp(high)`."""
    ends = _ends("exp", x)
    return _within(_secant(x, ends, _secant_gap(x, ends[1]), ZERO), 0)


def log(x: Form) -> Form:
    """Enclose `log(x)`, where `0 < -f'' <= 1 / low**2`."""
    relative = (x.high - x.low) / x.low
    return _secant(x, _ends("log", x), ZERO, relative * relative * 0.125)


def expm1(x: Form) -> Form:
    """Enclose `exp(x) - 1`, where `0 < f'' <= exp(high)`."""
    return _within(_secant(x, _ends("expm1", x), _secant_gap(x, apply("exp", x.high)), ZERO), -1)


def log1p(x: Form) -> Form:
    """Enclose `log(1 + x)`, where `0 < -f'' <= 1 / (1 + low)**2`."""
    relative = (x.high - x.low) / (1 + x.low)
    return _secant(x, _ends("log1p", x), ZERO, relative * relative * 0.125)


def softplus(x: Form) -> Form:
    """Enclose `log(1 + exp(x))`, where `0 < f'' <= min(exp(-|x|), 1 / 4)`."""
    curvature = minimum([apply("exp", minimum([-x.low, x.high])), ONE * 0.25])
    return _within(_secant(x, _ends("softplus", x), _secant_gap(x, curvature), ZERO), 0)


def acosh(x: Form) -> Form:
    """Enclose `acosh(x)`, where `-f'' = x / (x**2 - 1)**1.5`.

    That is below both `1 / (x - 1)**1.5` and `1 / (x - 1)**2`. The distance from the secant is also
    below 1000, since the `acosh` of every double is.
    """
    relative, distance = (x.high - x.low) / (x.low - 1 + TINY), minimum([x.low - 1 + TINY, ONE])
    gap = relative * relative * apply("sqrt", distance) * 0.125
    return _within(_secant(x, _ends("acosh", x), ZERO, minimum([gap, ONE * 1e3])), 0)


def _sinusoid(name: str) -> Callable[[Form], Form]:
    """Return the rule for "sin" or "cos".

    If the interval holds a turning point, then `|f''| <= 1` keeps the values at its ends within
    `w**2 / 2` of each other. So if they differ by more, the function is monotonic there. Otherwise
    it passes them by at most `w**2 / 8`. Since `f'' = -f`, that range also bounds the curvature.
    """

    def enclose(x: Form) -> Form:
        ends, most = _ends(name, x), _secant_gap(x, ONE)
        overshoot = if_less(4.001 * most + 1e-9, abs(ends[1] - ends[0]), 0, most)
        low = maximum([minimum(ends) - overshoot, -ONE])
        high = minimum([maximum(ends) + overshoot, ONE])
        below = _secant_gap(x, positive_part(1e-9 - low))
        above = _secant_gap(x, positive_part(high + 1e-9))
        return _within(_secant(x, ends, below, above, (low, high), floor=1e-15), -1, 1)

    return enclose


def _sigmoid(x: Form, ends: tuple[Node, Node], curvature: Callable[[Node, Node], Node]) -> Form:
    """Enclose an odd, increasing function that is concave for positive arguments.

    `curvature(near, far)` must bound `|f''(t)|` for `0 <= near <= t <= far`.
    """
    above = curvature(positive_part(x.low), positive_part(x.high))
    below = curvature(positive_part(-x.high), positive_part(-x.low))
    return _secant(x, ends, _secant_gap(x, below), _secant_gap(x, above))


def tanh(x: Form) -> Form:
    """Enclose `tanh(x)`, where `|f''(t)| = 2 tanh(t) / cosh(t)**2 < 0.77`.

    The bound uses `tanh(t) <= min(t, 1)` and `cosh(t) >= 1 + t**2 / 2 + t**4 / 24`.
    """

    def curvature(near: Node, far: Node) -> Node:
        cosh = 1 + near * near * (0.5 + near * near / 24)
        return minimum([2 * minimum([far, ONE]) / (cosh * cosh), ONE * 0.77])

    return _within(_sigmoid(x, _ends("tanh", x), curvature), -1, 1)


def atan(x: Form) -> Form:
    """Enclose `atan(x)`, where `|f''(t)| = 2 t / (1 + t**2)**2 < 0.65`."""

    def curvature(near: Node, far: Node) -> Node:
        return minimum([2 * far / (1 + near * near) ** 2, ONE * 0.65])

    return _sigmoid(x, _ends("atan", x), curvature)


def asinh(x: Form) -> Form:
    """Enclose `asinh(x)`, where `|f''(t)| = t / (1 + t**2)**1.5 < 0.39`.

    That is also at most `t`, and at most `1 / (1 + t**2)`.
    """

    def curvature(near: Node, far: Node) -> Node:
        return minimum([far, 1 / (1 + near * near) + TINY, ONE * 0.39])

    return _sigmoid(x, _ends("asinh", x), curvature)


def erf(x: Form) -> Form:
    """Enclose `erf(x)`, where `|f''(t)| = 4 t exp(-t**2) / sqrt(pi) < 0.97`."""

    def curvature(near: Node, far: Node) -> Node:
        return minimum([2.26 * far * (apply("exp", -(near * near)) + TINY), ONE * 0.97])

    return _within(_sigmoid(x, _ends("erf", x), curvature), -1, 1)


def asin(x: Form) -> Form:
    """Enclose `asin(x)`, where `f''(t) = t / (1 - t**2)**1.5`, which increases with `t`."""

    def curvature(far: Node) -> Node:
        return far / ((1 - far) * (1 + far)) ** 1.5

    below, above = curvature(positive_part(x.high)), curvature(positive_part(-x.low))
    return _secant(x, _ends("asin", x), _secant_gap(x, below), _secant_gap(x, above))


def power(x: Form, exponent: Node) -> Form:
    """Enclose `x**p` for a constant `p`. The form is NaN if `x` may be negative.

    `f'' = p (p - 1) x**(p - 2)` keeps one sign, and its magnitude is greatest at one end.
    """
    p = exponent.value
    ends = apply("pow", if_less(x.low, 0, NAN, x.low), exponent), apply("pow", x.high, exponent)
    steepest = apply("pow", x.low if p < 2 else x.high, exponent - 2)
    gap = _secant_gap(x, abs(exponent * (exponent - 1)) * steepest * 1.001)
    return _within(_secant(x, ends, *((ZERO, gap) if 0 < p < 1 else (gap, ZERO))), 0)


def gain_of_ratio(q: Node) -> Node:
    """Return the gain of Sontag's formula, `q + sqrt(1 + q**2)`, where `q = a / bb`.

    For negative `q` it is computed as `1 / (|q| + sqrt(1 + q**2))`, so that nothing cancels.
    """
    larger = abs(q) + apply("sqrt", 1 + q * q)
    return if_less(q, 0, 1 / larger, larger)


def gain_of_inverse(p: Node) -> Node:
    """Return the same gain where `a < 0`, as a function of `p = -bb / a`."""
    return p / (1 + apply("sqrt", 1 + p * p))


def sontag_of_ratio(q: Form) -> Form:
    """Enclose `gain_of_ratio`, where `f'' = (1 + q**2)**-1.5`."""
    nearest, ends = maximum([q.low, -q.high, ZERO]), (gain_of_ratio(q.low), gain_of_ratio(q.high))
    return _secant(q, ends, _secant_gap(q, (1 + nearest * nearest) ** -1.5), ZERO)


def sontag_of_inverse(p: Form) -> Form:
    """Enclose `gain_of_inverse`, where `|f''(t)| <= min(3 t / 4, 2 / t**3, 0.27)`."""

    def curvature(near: Node, far: Node) -> Node:
        return minimum([0.75 * far, 2 / (near**3 + TINY), ONE * 0.27])

    return _sigmoid(p, (gain_of_inverse(p.low), gain_of_inverse(p.high)), curvature)


# Each rule takes a tightened form, and then any constants.
CURVES: dict[str, Callable[..., Form]] = {
    "square": square,
    "reciprocal": reciprocal,
    "power": power,
    "abs": absolute,
    "sqrt": sqrt,
    "inverse_root": inverse_root,
    "exp": exp,
    "log": log,
    "sin": _sinusoid("sin"),
    "cos": _sinusoid("cos"),
    "tanh": tanh,
    "atan": atan,
    "asin": asin,
    "asinh": asinh,
    "acosh": acosh,
    "expm1": expm1,
    "log1p": log1p,
    "softplus": softplus,
    "erf": erf,
    "sontag_of_ratio": sontag_of_ratio,
    "sontag_of_inverse": sontag_of_inverse,
}
