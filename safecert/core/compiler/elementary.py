"""Elementary functions in SIMD arithmetic, since one call to the C library makes a loop scalar.

Each function reduces its argument to a short range by an identity, and sums a polynomial there.
This is the scheme of Cody and Waite, "Software Manual for the Elementary Functions" (1980).

The results stay within a few ulps (units in the last place) of the C library's over the whole range
of doubles; `pow` loses a further `|y log x|` ulps. That accuracy is tested, in
`tests/core/compiler/test_elementary.py`, and not proved. Every function gives NaN for NaN.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import cache

from safecert.core.compiler.lanes import Lanes, bits_of

_HALF_PI = Fraction("1.5707963267948966192313216916397514420985846996875529")
_LOG_2 = Fraction("0.6931471805599453094172321214581765680755001343602553")
# Adding this to `x`, for `|x| < 2**51`, rounds `x` to a whole number and leaves it in the low bits.
_ROUNDER = 1.5 * 2.0**52
_SIGN_BIT = -(2**63)

# Each entry gives the k-th Taylor coefficient of a series S, the range of its argument, and the
# number of terms that double precision needs after economisation. The series are defined by
#
#     expm1(r) = r + r**2 S(r)       for |r| <= log(2) / 2
#     sin(r)   = r + r**3 S(r**2)    for |r| <= pi / 4
#     cos(r)   = 1 + r**2 S(r**2)    for |r| <= pi / 4
#     atan(s)  = s + s**3 S(s**2)    for |s| <= tan(pi / 8)
#     atanh(s) = s + s**3 S(s**2)    for |s| <= (sqrt(2) - 1) / (sqrt(2) + 1)
#     erf(x)   = 2 x exp(-x**2) S(x**2) / sqrt(pi)    for |x| <= 2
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
    """Return the coefficients of a short polynomial for one of `_SERIES`, the constant first.

    The method is Chebyshev economisation (Lanczos, "Applied Analysis", 1956), in exact arithmetic.
    It starts from a long Taylor series, and removes the top term `c z**n` by subtracting `c` times
    the monic Chebyshev polynomial of degree `n`. On a range of length `w`, that changes the sum by
    at most `2 |c| (w / 4)**n`.
    """
    taylor, low, high, terms = _SERIES[name]
    middle, quarter = (Fraction(low) + Fraction(high)) / 2, (Fraction(high) - Fraction(low)) / 4
    series = [taylor(k) for k in range(2 * terms + 2)]
    zero = Fraction(0)
    # Build the monic Chebyshev polynomials of the range by their three-term recurrence.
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
    """Return the named series at `z`, by Horner's rule."""
    *lower, top = _coefficients(name)
    result = z.emitter.splat(top)
    for coefficient in reversed(lower):
        result = result * z + coefficient
    return result


def _minus_multiple(x: Lanes, k: Lanes, constant: Fraction, pieces: int) -> Lanes:
    """Return `x - k * constant` for a whole number `k`, without losing digits to cancellation.

    This is Cody and Waite's argument reduction. The constant is subtracted in pieces. Each but the
    last has at most 33 bits, so its product with `k` is exact while `|k| < 2**20`.
    """
    for place in range(1, pieces):
        piece = Fraction(math.floor(constant * 2 ** (32 * place)), 2 ** (32 * place))
        x, constant = x - k * float(piece), constant - piece
    return x - k * float(constant)


def _copysign(size: Lanes | float, sign: Lanes) -> Lanes:
    return sign.emitter.call("copysign", size, sign)


def _at_most(x: Lanes, limit: float) -> Lanes:
    """Return the lesser of `x` and `limit`, or NaN if `x` is."""
    return (x > limit).select(limit, x)


def _power_of_two(k: Lanes) -> Lanes:
    """Return `2**k` for a whole `k` from -1022 to 1023, by writing its exponent bits."""
    return ((k + (_ROUNDER + 1023)).bitcast() << 52).bitcast()


def _split_exponential(x: Lanes) -> tuple[Lanes, Lanes]:
    """Return the whole number `k` nearest to `x / log(2)`, and `p` with `exp(x) = 2**k (1 + p)`."""
    k = (x * float(1 / _LOG_2) + _ROUNDER) - _ROUNDER
    r = _minus_multiple(x, k, _LOG_2, 2)
    return k, r * r * _series("expm1", r) + r


def exp(x: Lanes) -> Lanes:
    k, p = _split_exponential(_at_most((x < -746).select(-746, x), 710))
    # 2**k is applied as two factors, so that the result can be subnormal or overflow to infinity.
    half = (k * 0.5 + _ROUNDER) - _ROUNDER
    return (p + 1) * _power_of_two(half) * _power_of_two(k - half)


def _expm1(x: Lanes) -> Lanes:
    """Return `exp(min(x, 40)) - 1`, for `x >= -40`."""
    k, p = _split_exponential(_at_most(x, 40))
    scale = _power_of_two(k)
    return p * scale + (scale - 1)


def expm1(x: Lanes) -> Lanes:
    return (x > 40).select(exp(x), _expm1((x < -40).select(-40, x)))


def tanh(x: Lanes) -> Lanes:
    """Return `tanh(x)`, whose size is `e / (e + 2)` with `e = expm1(2 |x|)`."""
    e = _expm1(abs(x) * 2)
    return _copysign(e / (e + 2), x)


def sinh(x: Lanes) -> Lanes:
    """Return `sinh(x)`, whose size is `(e + e / (e + 1)) / 2` with `e = expm1(|x|)`.

    Beyond 20 it is `exp(|x|) / 2`, formed from `exp(|x| / 2)` so that it does not overflow early.
    """
    e, root = _expm1(abs(x)), exp(abs(x) * 0.5)
    return _copysign((abs(x) > 20).select(root * 0.5 * root, (e + e / (e + 1)) * 0.5), x)


def cosh(x: Lanes) -> Lanes:
    """Return `1 + e**2 / (2 e + 2)` with `e = expm1(|x|)`, or beyond 20 the size of `sinh(x)`."""
    e, root = _expm1(abs(x)), exp(abs(x) * 0.5)
    return (abs(x) > 20).select(root * 0.5 * root, e * e / (e * 2 + 2) + 1)


def _odd_series(name: str, s: Lanes) -> Lanes:
    """Return `s + s**3 S(s**2)` for the named series `S`."""
    return s * (s * s) * _series(name, s * s) + s


def log(x: Lanes) -> Lanes:
    """Return `log(x)` as `k log(2) + 2 atanh((m - 1) / (m + 1))`, where `x = 2**k m`."""
    subnormal = x < 2.0**-1022
    bits = subnormal.select(x * 2.0**54, x).bitcast()
    # Split x into 2**k m, with m between sqrt(1/2) and sqrt(2).
    biased = (bits + (bits_of(1.0) - bits_of(math.sqrt(0.5)))) >> 52
    m = (bits - ((biased - 1023) << 52)).bitcast()
    minus_k = (
        subnormal.select(2.0**52 + 1077, 2.0**52 + 1023) - (biased | bits_of(2.0**52)).bitcast()
    )
    result = _minus_multiple(_odd_series("atanh", (m - 1) / (m + 1)) * 2, minus_k, _LOG_2, 2)
    result = x.compare("oeq", 0).select(-math.inf, x.compare("oeq", math.inf).select(x, result))
    return result.nan_where(x.compare("ult", 0))


def log1p(x: Lanes) -> Lanes:
    """Return `log(1 + x)`, which near 0 is `2 atanh(s)` with `s = x / (x + 2)`.

    The leading term `2 s` is written as `x - s x`, so that a tiny `x` keeps all its bits.
    """
    s = x / (x + 2)
    small = x - s * (x - s * s * _series("atanh", s * s) * 2)
    return (abs(x) < 0.29).select(small, log(x + 1))


def softplus(x: Lanes) -> Lanes:
    """Return `log(1 + exp(x))`, in a form that cannot overflow."""
    return (x > 0).select(x, 0) + log1p(exp(-abs(x)))


def asinh(x: Lanes) -> Lanes:
    """Return `asinh(x)`, whose size is `log(|x| + sqrt(x**2 + 1))`, or `log(2 |x|)` beyond 1e8."""
    near = abs(x) + x * x / (x.emitter.call("sqrt", x * x + 1) + 1)
    return _copysign((abs(x) > 1e8).select(log(abs(x)) + float(_LOG_2), log1p(near)), x)


def acosh(x: Lanes) -> Lanes:
    """Return `log(x + sqrt(x**2 - 1))`, which is `log(2 x)` beyond 1e8."""
    near = (x - 1) + x.emitter.call("sqrt", (x - 1) * (x + 1))
    return (x > 1e8).select(log(x) + float(_LOG_2), log1p(near)).nan_where(x < 1)


def erf(x: Lanes) -> Lanes:
    """Return `erf(x)`, from a series up to `|x| = 2` and a continued fraction beyond.

    The series has only positive terms, so nothing cancels. The fraction is Laplace's, for
    `1 - erf(x)`. They are 7.1.6 and 7.1.14 in Abramowitz and Stegun, "Handbook of Mathematical
    Functions".
    """
    size = _at_most(abs(x), 7)
    gaussian = exp(-(size * size)) * (1 / math.sqrt(math.pi))
    # The continued fraction is evaluated from its 48th term back, as the ratio `upper / lower`.
    lower, upper = size, x.emitter.splat(1.0)
    for k in range(48, 0, -1):
        lower, upper = size * lower + upper * (k / 2), lower
    small = size * 2 * (gaussian * _series("erf", size * size))
    return _copysign((size < 2).select(small, 1 - gaussian * upper / lower), x)


def mod(a: Lanes, b: Lanes) -> Lanes:
    """Return `a` modulo `b` with the sign of `b`, as Python's `%` does."""
    rest = a.emitter.remainder(a, b) + 0.0  # Adding 0.0 turns -0.0 into 0.0.
    return (_copysign(1, b) * rest < 0).select(rest + b, rest)


def pick(address: Lanes, last: Lanes, index: Lanes) -> Lanes:
    """Return entry `index` of the table at `address`, or NaN if `index` is.

    The index is first clamped to the range from 0 to `last`, so no read is ever outside the table.
    """
    place = (index > 0).select((index < last).select(index, last), 0)
    return address.emitter.table_entry(address, place).nan_where(index.compare("uno", index))


def atanh(x: Lanes) -> Lanes:
    return (abs(x) < 0.171).select(_odd_series("atanh", x), log((x + 1) / (1 - x)) * 0.5)


def power(x: Lanes, y: Lanes) -> Lanes:
    """Return `x**y`, whose size is `exp(y log|x|)`.

    It is NaN for a negative `x` unless `y` is whole. Unlike C's `pow`, it is NaN if `x` or `y` is.
    """

    def whole(number: Lanes) -> Lanes:
        return number.emitter.call("rint", number).compare("oeq", number)

    trivial = y.compare("oeq", 0) | abs(x).compare("oeq", 1)
    size = trivial.select(1, exp(y * log(abs(x))))
    signed = (whole(y) ^ whole(y * 0.5)).select(_copysign(size, x), size)
    return signed.nan_where(x.compare("uno", y) | ((x < 0) & (whole(y) ^ 1)))


def _sinusoid(x: Lanes, name: str) -> Lanes:
    """Return the sine or cosine of `x = k pi / 2 + r`, from the series at `|r| <= pi / 4`."""
    rounded = x * float(1 / _HALF_PI) + _ROUNDER
    r = _minus_multiple(x, rounded - _ROUNDER, _HALF_PI, 3)
    quadrant = rounded.bitcast() + int(name == "cos")
    sine, cosine = _odd_series("sin", r), r * r * _series("cos", r * r) + 1
    # Bit 0 of the quadrant chooses between the two series, and bit 1 flips the sign.
    size = (quadrant << 63).compare("slt", 0).select(cosine, sine)
    result = (size.bitcast() ^ ((quadrant << 62) & _SIGN_BIT)).bitcast()
    # The reduction is exact only for |k| < 2**20, so larger arguments go to the C library.
    return x.emitter.library_where(abs(x) > 1e6, name, x, result)


def sin(x: Lanes) -> Lanes:
    return _sinusoid(x, "sin")


def cos(x: Lanes) -> Lanes:
    return _sinusoid(x, "cos")


def tan(x: Lanes) -> Lanes:
    return sin(x) / cos(x)


def atan2(y: Lanes, x: Lanes) -> Lanes:
    """Return the angle of the point `(x, y)`.

    Symmetry reduces it to `atan(t)` with `0 <= t <= 1`. For `t > tan(pi / 8)` that is
    `pi / 4 + atan((t - 1) / (t + 1))`.
    """
    steep = abs(y) > abs(x)
    ratio = steep.select(abs(x), abs(y)) / steep.select(abs(y), abs(x))
    ratio = abs(x).compare("oeq", abs(y)).select(x.compare("oeq", 0).select(0, 1), ratio)
    wide = ratio > math.tan(math.pi / 8)
    angle = _odd_series("atan", wide.select((ratio - 1) / (ratio + 1), ratio))
    angle = wide.select(angle + math.pi / 4, angle)
    angle = steep.select(math.pi / 2 - angle, angle)
    return _copysign(x.bitcast().compare("slt", 0).select(math.pi - angle, angle), y)


def atan(x: Lanes) -> Lanes:
    return atan2(x, x.emitter.splat(1.0))


def _other_leg(x: Lanes) -> Lanes:
    """Return `sqrt(1 - x**2)`, factored so that it stays accurate near `|x| = 1`."""
    return x.emitter.call("sqrt", (1 - x) * (x + 1))


def asin(x: Lanes) -> Lanes:
    return atan2(x, _other_leg(x))


def acos(x: Lanes) -> Lanes:
    return atan2(_other_leg(x), x)
