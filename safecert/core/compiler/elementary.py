"""Elementary functions in SIMD arithmetic, since one call to the C library makes a loop scalar.

Each reduces its argument to a short range and sums a series there. They stay within a few ulps
of the C library over the whole range of doubles; `pow` loses a further `|y log x|` ulps.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import cache

from safecert.core.compiler.lanes import Lanes, bits_of

_HALF_PI = Fraction("1.5707963267948966192313216916397514420985846996875529")
_LOG_2 = Fraction("0.6931471805599453094172321214581765680755001343602553")
_ROUNDER = 1.5 * 2.0**52  # adding it rounds to a whole number, and leaves that in the low bits
_SIGN_BIT = -(2**63)

# The k-th Taylor coefficient, the argument's range, and the terms that double precision needs.
_SERIES: dict[str, tuple[Callable[[int], Fraction], float, float, int]] = {
    "expm1": (lambda k: Fraction(1, math.factorial(k + 2)), -0.347, 0.347, 11),
    "sin": (lambda k: Fraction(-((-1) ** k), math.factorial(2 * k + 3)), 0, 0.618, 6),
    "cos": (lambda k: Fraction(-((-1) ** k), math.factorial(2 * k + 2)), 0, 0.618, 7),
    "atan": (lambda k: Fraction(-((-1) ** k), 2 * k + 3), 0, 0.172, 11),
    "atanh": (lambda k: Fraction(1, 2 * k + 3), 0, 0.0295, 7),
    "erf": (lambda k: Fraction(2**k, math.prod(range(1, 2 * k + 2, 2))), 0, 4, 20),
}


@cache
def _coefficients(name: str) -> list[float]:
    """Chebyshev economisation: fold a long Taylor series into few terms, in exact arithmetic."""
    taylor, low, high, terms = _SERIES[name]
    middle, quarter = (Fraction(low) + Fraction(high)) / 2, (Fraction(high) - Fraction(low)) / 4
    series = [taylor(k) for k in range(2 * terms + 2)]
    zero = Fraction(0)
    monic = [[Fraction(1)], [-middle, Fraction(1)]]
    while len(monic) < len(series):
        weight = quarter**2 * (2 if len(monic) == 2 else 1)
        shifted, last, before = [zero, *monic[-1]], [*monic[-1], zero], [*monic[-2], zero, zero]
        monic.append([s - middle * a - weight * b for s, a, b in zip(shifted, last, before)])
    while len(series) > terms:
        top = series.pop()
        series = [c - top * m for c, m in zip(series, monic[len(series)])]
    return [float(c) for c in series]


def _series(name: str, z: Lanes) -> Lanes:
    *lower, top = _coefficients(name)
    result = z.emitter.splat(top)
    for coefficient in reversed(lower):
        result = result * z + coefficient
    return result


def _minus_multiple(x: Lanes, k: Lanes, constant: Fraction, pieces: int) -> Lanes:
    """`x - k * constant`, in pieces short enough that each product is exact (Cody and Waite)."""
    for place in range(1, pieces):
        piece = Fraction(math.floor(constant * 2 ** (32 * place)), 2 ** (32 * place))
        x, constant = x - k * float(piece), constant - piece
    return x - k * float(constant)


def _copysign(size: Lanes | float, sign: Lanes) -> Lanes:
    return sign.emitter.call("copysign", size, sign)


def _at_most(x: Lanes, limit: float) -> Lanes:
    return (x > limit).select(limit, x)


def _power_of_two(k: Lanes) -> Lanes:
    return ((k + (_ROUNDER + 1023)).recast() << 52).recast()


def _split_exponential(x: Lanes) -> tuple[Lanes, Lanes]:
    """`k` and `p` with `exp(x) = 2**k (1 + p)`."""
    k = (x * float(1 / _LOG_2) + _ROUNDER) - _ROUNDER
    r = _minus_multiple(x, k, _LOG_2, 2)
    return k, r * r * _series("expm1", r) + r


def exp(x: Lanes) -> Lanes:
    k, p = _split_exponential(_at_most((x < -746).select(-746, x), 710))
    half = (k * 0.5 + _ROUNDER) - _ROUNDER  # two factors reach both the subnormals and infinity
    return (p + 1) * _power_of_two(half) * _power_of_two(k - half)


def _expm1(x: Lanes) -> Lanes:
    k, p = _split_exponential(_at_most(x, 40))
    scale = _power_of_two(k)
    return p * scale + (scale - 1)


def expm1(x: Lanes) -> Lanes:
    return (x > 40).select(exp(x), _expm1((x < -40).select(-40, x)))


def tanh(x: Lanes) -> Lanes:
    grown = _expm1(abs(x) * 2)
    return _copysign(grown / (grown + 2), x)


def sinh(x: Lanes) -> Lanes:
    grown, root = _expm1(abs(x)), exp(abs(x) * 0.5)
    return _copysign(
        (abs(x) > 20).select(root * 0.5 * root, (grown + grown / (grown + 1)) * 0.5), x
    )


def cosh(x: Lanes) -> Lanes:
    grown, root = _expm1(abs(x)), exp(abs(x) * 0.5)
    return (abs(x) > 20).select(root * 0.5 * root, grown * grown / (grown * 2 + 2) + 1)


def _odd_series(name: str, s: Lanes) -> Lanes:
    return s * (s * s) * _series(name, s * s) + s


def log(x: Lanes) -> Lanes:
    subnormal = x < 2.0**-1022
    bits = subnormal.select(x * 2.0**54, x).recast()
    # Split x into 2**k m, with m between sqrt(1/2) and sqrt(2).
    biased = (bits + (bits_of(1.0) - bits_of(math.sqrt(0.5)))) >> 52
    m = (bits - ((biased - 1023) << 52)).recast()
    minus_k = (
        subnormal.select(2.0**52 + 1077, 2.0**52 + 1023) - (biased | bits_of(2.0**52)).recast()
    )
    result = _minus_multiple(_odd_series("atanh", (m - 1) / (m + 1)) * 2, minus_k, _LOG_2, 2)
    result = x.compare("oeq", 0).select(-math.inf, x.compare("oeq", math.inf).select(x, result))
    return result.nan_where(x.compare("ult", 0))


def log1p(x: Lanes) -> Lanes:
    # This is 2 atanh(s), written so that a tiny x keeps all its bits.
    s = x / (x + 2)
    small = x - s * (x - s * s * _series("atanh", s * s) * 2)
    return (abs(x) < 0.29).select(small, log(x + 1))


def softplus(x: Lanes) -> Lanes:
    return (x > 0).select(x, 0) + log1p(exp(-abs(x)))


def asinh(x: Lanes) -> Lanes:
    near = abs(x) + x * x / (x.emitter.call("sqrt", x * x + 1) + 1)
    return _copysign((abs(x) > 1e8).select(log(abs(x)) + float(_LOG_2), log1p(near)), x)


def acosh(x: Lanes) -> Lanes:
    near = (x - 1) + x.emitter.call("sqrt", (x - 1) * (x + 1))
    return (x > 1e8).select(log(x) + float(_LOG_2), log1p(near)).nan_where(x < 1)


def erf(x: Lanes) -> Lanes:
    """Up to 2, a series with positive terms; beyond, Laplace's continued fraction for `1 - erf`."""
    size = _at_most(abs(x), 7)
    bell = exp(-(size * size)) * (1 / math.sqrt(math.pi))
    lower, upper = size, x.emitter.splat(1.0)
    for k in range(48, 0, -1):
        lower, upper = size * lower + upper * (k / 2), lower
    small = size * 2 * (bell * _series("erf", size * size))
    return _copysign((size < 2).select(small, 1 - bell * upper / lower), x)


def mod(a: Lanes, b: Lanes) -> Lanes:
    """With the sign of `b`. The fused product is exact while the quotient is a whole double."""
    ratio = a / b
    rest = a.emitter.call("fma", -a.emitter.call("trunc", ratio), b, a)
    rest = a.emitter.remainder((abs(ratio) > 2.0**52) | abs(b).compare("oeq", math.inf), a, b, rest)
    return (_copysign(1, b) * rest < 0).select(rest + b, rest)


def pick(address: Lanes, last: Lanes, index: Lanes) -> Lanes:
    place = (index > 0).select((index < last).select(index, last), 0)
    found = address.emitter.gather(address + address.emitter.call("trunc", place) * 8)
    return found.nan_where(index.compare("uno", index))


def atanh(x: Lanes) -> Lanes:
    return (abs(x) < 0.171).select(_odd_series("atanh", x), log((x + 1) / (1 - x)) * 0.5)


def power(x: Lanes, y: Lanes) -> Lanes:
    def whole(number: Lanes) -> Lanes:
        return number.emitter.call("rint", number).compare("oeq", number)

    trivial = y.compare("oeq", 0) | abs(x).compare("oeq", 1)
    size = trivial.select(1, exp(y * log(abs(x))))
    signed = (whole(y) ^ whole(y * 0.5)).select(_copysign(size, x), size)
    return signed.nan_where(x.compare("uno", y) | ((x < 0) & (whole(y) ^ 1)))


def _sinusoid(x: Lanes, name: str) -> Lanes:
    rounded = x * float(1 / _HALF_PI) + _ROUNDER
    r = _minus_multiple(x, rounded - _ROUNDER, _HALF_PI, 3)
    quadrant = rounded.recast() + int(name == "cos")
    sine, cosine = _odd_series("sin", r), r * r * _series("cos", r * r) + 1
    size = (quadrant << 63).compare("slt", 0).select(cosine, sine)
    result = (size.recast() ^ ((quadrant << 62) & _SIGN_BIT)).recast()
    # Beyond this the products in the reduction are no longer exact.
    return x.emitter.rarely(abs(x) > 1e6, name, x, result)


def sin(x: Lanes) -> Lanes:
    return _sinusoid(x, "sin")


def cos(x: Lanes) -> Lanes:
    return _sinusoid(x, "cos")


def tan(x: Lanes) -> Lanes:
    return sin(x) / cos(x)


def atan2(y: Lanes, x: Lanes) -> Lanes:
    steep = abs(y) > abs(x)
    ratio = steep.select(abs(x), abs(y)) / steep.select(abs(y), abs(x))
    ratio = abs(x).compare("oeq", abs(y)).select(x.compare("oeq", 0).select(0, 1), ratio)
    wide = ratio > math.tan(math.pi / 8)
    angle = _odd_series("atan", wide.select((ratio - 1) / (ratio + 1), ratio))
    angle = wide.select(angle + math.pi / 4, angle)
    angle = steep.select(math.pi / 2 - angle, angle)
    return _copysign(x.recast().compare("slt", 0).select(math.pi - angle, angle), y)


def atan(x: Lanes) -> Lanes:
    return atan2(x, x.emitter.splat(1.0))


def _cathetus(x: Lanes) -> Lanes:
    return x.emitter.call("sqrt", (1 - x) * (x + 1))


def asin(x: Lanes) -> Lanes:
    return atan2(x, _cathetus(x))


def acos(x: Lanes) -> Lanes:
    return atan2(_cathetus(x), x)
