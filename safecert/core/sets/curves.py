"""Enclosures of functions of one argument: the secant, and how far the curve strays from it.

Where the second derivative is at most `M`, a curve lies at most `M w**2 / 8` below its secant
over a width `w`; and likewise above. Every argument here must be a tightened form.
"""

from collections.abc import Callable
from dataclasses import replace

from safecert.core.graph import ONE, ZERO, Node, apply, if_less, maximum, minimum
from safecert.core.sets.affine import NAN, TINY, Form, combine, down, positive_part, up

# The relative error allowed to an elementary function. The kernels' are under a 50th of it.
ACCURACY = 2.0**-36


def _secant(
    x: Form,
    ends: tuple[Node, Node],
    below: Node,
    above: Node,
    span: tuple[Node, Node] | None = None,
    floor: float = TINY,
) -> Form:
    """`ends` are the values at the ends of the range; `span` holds all, if they do not.

    `floor` is the absolute error of those values, beside their relative one.
    """
    low, high = span or (minimum(ends), maximum(ends))
    doubt = ACCURACY * (abs(ends[0]) + abs(ends[1]) + below + above) + floor
    low, high = low - ACCURACY * abs(low) - floor, high + ACCURACY * abs(high) + floor
    slope = (ends[1] - ends[0]) / maximum([x.high - x.low, ONE * TINY])
    shift, error = ends[0] - slope * x.low + (above - below) * 0.5, (above + below) * 0.5 + doubt

    def better(sloped: Node, flat: Node) -> Node:
        """Over a wide range the plain interval can be the tighter."""
        return if_less(below + above, high - low, sloped, flat)

    slope = better(slope, ZERO)
    size = abs(slope) * (abs(x.low) + abs(x.high)) + abs(low) + abs(high)
    shift, error = better(shift, (low + high) * 0.5), better(error, (high - low) * 0.5)
    return combine([(slope, x)], low, high, shift, error, size)


def _ends(name: str, x: Form) -> tuple[Node, Node]:
    return apply(name, x.low), apply(name, x.high)


def _sag(x: Form, curvature: Node) -> Node:
    return curvature * ((x.high - x.low) * (x.high - x.low) * 0.125)


def _within(form: Form, low: float, high: float = float("inf")) -> Form:
    """With its interval cut to the function's known range."""
    return replace(form, low=maximum([form.low, ONE * low]), high=minimum([form.high, ONE * high]))


def square(x: Form) -> Form:
    half = (x.high - x.low) * (x.high - x.low) * 0.125
    nearest, furthest = maximum([x.low, -x.high, ZERO]), maximum([-x.low, x.high])
    low, high = down(nearest * nearest), up(furthest * furthest) + TINY
    return combine(
        [(x.low + x.high, x)], low, high, -(x.low * x.high) - half, half, x.size * x.size * 4
    )


def absolute(x: Form) -> Form:
    above, below = positive_part(x.high) + TINY, positive_part(-x.low)
    half = above / (above + below) * below
    low, high = maximum([x.low, -x.high, ZERO]), maximum([-x.low, x.high])
    return combine([((above - below) / (above + below), x)], low, high, half, half, x.size)


def reciprocal(x: Form) -> Form:
    """`1 / x` is `(low + high - x) / (low * high)`, less a sag toward 0."""
    product = x.low * x.high
    inverse = 1 / if_less(1e-280, product, if_less(product, 1e280, product, NAN), NAN)
    width, near = x.high - x.low, minimum([abs(x.low), abs(x.high)])
    # Exactly, the sag is (near**-0.5 - far**-0.5)**2. This is a close bound with no roots.
    half = width * inverse * (width / (4 * near + width)) * 0.5
    shift = (x.low + x.high) * inverse - if_less(0, x.low, half, -half)
    low, high = (if_less(0, inverse, end, NAN) for end in (down(1 / x.high), up(1 / x.low)))
    return combine([(-inverse, x)], low, high, shift, half, 1 / near)


def sqrt(x: Form) -> Form:
    low, high = apply("sqrt", x.low), apply("sqrt", x.high + TINY)
    slope = 1 / (low + high)
    half = (high - low) * (high - low) * slope * 0.125
    return combine([(slope, x)], down(low), up(high), low * high * slope + half, half, high)


def inverse_root(x: Form) -> Form:
    ends = 1 / apply("sqrt", x.low), 1 / apply("sqrt", x.high)
    return _secant(x, ends, _sag(x, 0.751 * ends[0] / (x.low * x.low)), ZERO)


def exp(x: Form) -> Form:
    ends = _ends("exp", x)
    return _within(_secant(x, ends, _sag(x, ends[1]), ZERO), 0)


def log(x: Form) -> Form:
    relative = (x.high - x.low) / x.low
    return _secant(x, _ends("log", x), ZERO, relative * relative * 0.125)


def expm1(x: Form) -> Form:
    return _within(_secant(x, _ends("expm1", x), _sag(x, apply("exp", x.high)), ZERO), -1)


def log1p(x: Form) -> Form:
    relative = (x.high - x.low) / (1 + x.low)
    return _secant(x, _ends("log1p", x), ZERO, relative * relative * 0.125)


def softplus(x: Form) -> Form:
    curvature = minimum([apply("exp", minimum([-x.low, x.high])), ONE * 0.25])
    return _within(_secant(x, _ends("softplus", x), _sag(x, curvature), ZERO), 0)


def acosh(x: Form) -> Form:
    # Its curvature, x / (x**2 - 1)**1.5, is below 1 / (x - 1)**1.5 and below 1 / (x - 1)**2.
    relative, room = (x.high - x.low) / (x.low - 1 + TINY), minimum([x.low - 1 + TINY, ONE])
    sag = relative * relative * apply("sqrt", room) * 0.125
    return _within(_secant(x, _ends("acosh", x), ZERO, minimum([sag, ONE * 1e3])), 0)


def _sinusoid(name: str) -> Callable[[Form], Form]:
    def enclose(x: Form) -> Form:
        ends, most = _ends(name, x), _sag(x, ONE)
        # With a turning point in the range, the ends differ by at most half the width squared.
        bulge = if_less(4.001 * most + 1e-9, abs(ends[1] - ends[0]), 0, most)
        low, high = maximum([minimum(ends) - bulge, -ONE]), minimum([maximum(ends) + bulge, ONE])
        below, above = _sag(x, positive_part(1e-9 - low)), _sag(x, positive_part(high + 1e-9))
        return _within(_secant(x, ends, below, above, (low, high), floor=1e-15), -1, 1)

    return enclose


def _sigmoid(x: Form, ends: tuple[Node, Node], bend: Callable[[Node, Node], Node]) -> Form:
    """An odd function that is concave above 0, where `bend(near, far)` bounds its curvature."""
    above = bend(positive_part(x.low), positive_part(x.high))
    below = bend(positive_part(-x.high), positive_part(-x.low))
    return _secant(x, ends, _sag(x, below), _sag(x, above))


def tanh(x: Form) -> Form:
    def bend(near: Node, far: Node) -> Node:
        # 2 tanh(t) / cosh(t)**2, with tanh(t) <= t and cosh(t) >= 1 + t**2 / 2 + t**4 / 24.
        cosh = 1 + near * near * (0.5 + near * near / 24)
        return minimum([2 * minimum([far, ONE]) / (cosh * cosh), ONE * 0.77])

    return _within(_sigmoid(x, _ends("tanh", x), bend), -1, 1)


def atan(x: Form) -> Form:
    def bend(near: Node, far: Node) -> Node:
        return minimum([2 * far / (1 + near * near) ** 2, ONE * 0.65])

    return _sigmoid(x, _ends("atan", x), bend)


def asinh(x: Form) -> Form:
    def bend(near: Node, far: Node) -> Node:
        return minimum([far, 1 / (1 + near * near) + TINY, ONE * 0.39])

    return _sigmoid(x, _ends("asinh", x), bend)


def erf(x: Form) -> Form:
    def bend(near: Node, far: Node) -> Node:
        return minimum([2.26 * far * (apply("exp", -(near * near)) + TINY), ONE * 0.97])

    return _within(_sigmoid(x, _ends("erf", x), bend), -1, 1)


def asin(x: Form) -> Form:
    def bend(far: Node) -> Node:
        return far / ((1 - far) * (1 + far)) ** 1.5

    below, above = bend(positive_part(x.high)), bend(positive_part(-x.low))
    return _secant(x, _ends("asin", x), _sag(x, below), _sag(x, above))


def power(x: Form, exponent: Node) -> Form:
    """For a constant exponent, and a base that is not negative."""
    p = exponent.value
    ends = apply("pow", if_less(x.low, 0, NAN, x.low), exponent), apply("pow", x.high, exponent)
    steepest = apply("pow", x.low if p < 2 else x.high, exponent - 2)
    sag = _sag(x, abs(exponent * (exponent - 1)) * steepest * 1.001)
    return _within(_secant(x, ends, *((ZERO, sag) if 0 < p < 1 else (sag, ZERO))), 0)


def gain_of_ratio(q: Node) -> Node:
    """Sontag's gain `q + sqrt(1 + q**2)`, where `q = a / bb`."""
    grown = abs(q) + apply("sqrt", 1 + q * q)
    return if_less(q, 0, 1 / grown, grown)


def gain_of_inverse(p: Node) -> Node:
    """The same gain where `a < 0`, with `p = -bb / a`."""
    return p / (1 + apply("sqrt", 1 + p * p))


def sontag_of_ratio(q: Form) -> Form:
    nearest, ends = maximum([q.low, -q.high, ZERO]), (gain_of_ratio(q.low), gain_of_ratio(q.high))
    return _secant(q, ends, _sag(q, (1 + nearest * nearest) ** -1.5), ZERO)


def sontag_of_inverse(p: Form) -> Form:
    def bend(near: Node, far: Node) -> Node:
        # The curvature is at most 3 t / 4, and at most 2 / t**3, and never above a quarter.
        return minimum([0.75 * far, 2 / (near**3 + TINY), ONE * 0.27])

    return _sigmoid(p, (gain_of_inverse(p.low), gain_of_inverse(p.high)), bend)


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
