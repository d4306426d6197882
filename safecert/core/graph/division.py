"""Divide a polynomial by several others.

The cofactors are found by least squares in floating point, and so are only a guess. The remainder
is then computed from them in exact arithmetic, so the identity of a `Division` always holds.
"""

from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from safecert.core.graph.polynomials import Monomial, Polynomial, quotient, shifted
from safecert.core.graph.sums import summed
from safecert.support.arrays import Array

_MOST_COFACTORS, _ROUNDS = 1000, 4


def rational_least_squares(matrix: Array, target: Array) -> list[Fraction]:
    """Return an approximate least-squares solution of `matrix @ x = target`, as fractions.

    Negligible entries become 0, and one that is within 1e-12 of a simple fraction, relative to its
    size, becomes that fraction.
    """
    if not target.any():
        return [Fraction()] * matrix.shape[1]
    lengths = np.linalg.norm(matrix, axis=0)
    weights = np.linalg.lstsq(matrix / lengths, target, rcond=1e-13)[0]
    if not (used := np.abs(weights) > 1e-8 * np.linalg.norm(target)).all():
        weights[:], weights[used] = 0, np.linalg.lstsq((matrix / lengths)[:, used], target)[0]
    exact = list(map(Fraction, weights / lengths))
    simple = [weight.limit_denominator(1000) for weight in exact]
    return [near if abs(near - w) <= 1e-12 * abs(w) else w for near, w in zip(simple, exact)]


class Division(NamedTuple):
    """The exact identity `target = sum(cofactors[k] * divisors[k]) + remainder`."""

    cofactors: list[Polynomial]
    remainder: Polynomial


def divided(
    target: Polynomial, divisors: Sequence[Polynomial], usual: Polynomial
) -> Division | None:
    """Return a division of `target` with a negligible remainder, or None if none is found.

    Negligible means that no coefficient exceeds 1e-11 of the largest in `target` or in `usual`,
    which sets the scale. The remainder need not be 0, so a proof must still account for it.
    """
    rows, multiples = dict.fromkeys(target), dict[tuple[int, Monomial], Polynomial]()
    cofactors: list[Polynomial] = [{} for _ in divisors]
    negligible = 1e-11 * max(map(abs, [*usual.values(), *target.values()]))
    if all(abs(c) <= negligible for c in target.values()):
        return Division(cofactors, target)
    for _ in range(_ROUNDS):
        # Try each multiple of a divisor by a monomial that could cancel a monomial seen so far.
        for k, divisor in enumerate(divisors):
            quotients = (quotient(row, term) for row in rows for term in divisor if term)
            multiples |= {(k, q): shifted(divisor, q) for q in quotients if q is not None}
        rows |= dict.fromkeys(row for m in multiples.values() for row in m)
        if not 0 < len(multiples) <= _MOST_COFACTORS:
            break
        matrix = np.array([[float(m.get(row, 0)) for m in multiples.values()] for row in rows])
        weights = rational_least_squares(
            matrix, np.array([float(target.get(row, 0)) for row in rows])
        )
        rest = summed([(1, target), *((-w, m) for w, m in zip(weights, multiples.values()))])
        if all(abs(c) <= negligible for c in rest.values()):
            for (k, monomial), weight in zip(multiples, weights):
                cofactors[k] |= {monomial: weight} if weight else {}
            return Division(cofactors, rest)
    return None
