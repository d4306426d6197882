"""Divide a polynomial by several. Floating point finds the cofactors; the remainder is exact."""

from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from safecert.core.graph.polynomials import Monomial, Polynomial, quotient, shifted
from safecert.core.graph.sums import summed
from safecert.support.arrays import Array

_MOST_COFACTORS, _ROUNDS = 1000, 4


def solved(matrix: Array, target: Array) -> list[Fraction]:
    """Least squares, with what is all but a simple fraction taken to be that."""
    if not target.any():
        return [Fraction()] * matrix.shape[1]
    lengths = np.linalg.norm(matrix, axis=0)
    weights = np.linalg.lstsq(matrix / lengths, target, rcond=1e-13)[0]
    if not (used := np.abs(weights) > 1e-8 * np.linalg.norm(target)).all():
        weights[:], weights[used] = 0, np.linalg.lstsq((matrix / lengths)[:, used], target)[0]
    exact = list(map(Fraction, weights / lengths))
    simple = [own.limit_denominator(1000) for own in exact]
    return [
        near if abs(near - own) <= 1e-12 * abs(own) else own for near, own in zip(simple, exact)
    ]


class Division(NamedTuple):
    """The target is exactly each cofactor times its divisor, plus the remainder."""

    cofactors: list[Polynomial]
    remainder: Polynomial


def divided(
    target: Polynomial, divisors: Sequence[Polynomial], usual: Polynomial
) -> Division | None:
    """If a remainder is found that is negligible beside the target, or beside a `usual` one."""
    rows, multiples = dict.fromkeys(target), dict[tuple[int, Monomial], Polynomial]()
    cofactors: list[Polynomial] = [{} for _ in divisors]
    negligible = 1e-11 * max(map(abs, [*usual.values(), *target.values()]))
    if all(abs(own) <= negligible for own in target.values()):
        return Division(cofactors, target)
    for _ in range(_ROUNDS):
        for k, divisor in enumerate(divisors):
            quotients = (quotient(row, term) for row in rows for term in divisor if term)
            multiples |= {(k, q): shifted(divisor, q) for q in quotients if q is not None}
        rows |= dict.fromkeys(row for own in multiples.values() for row in own)
        if not 0 < len(multiples) <= _MOST_COFACTORS:
            break
        matrix = np.array([[float(own.get(row, 0)) for own in multiples.values()] for row in rows])
        weights = solved(matrix, np.array([float(target.get(row, 0)) for row in rows]))
        rest = summed([(1, target), *((-w, own) for w, own in zip(weights, multiples.values()))])
        if all(abs(own) <= negligible for own in rest.values()):
            for (k, monomial), weight in zip(multiples, weights):
                cofactors[k] |= {monomial: weight} if weight else {}
            return Division(cofactors, rest)
    return None
