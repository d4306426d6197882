"""The terms of a second-order form, and the set over which they range.

A second-order form is an ordinary `Form` with one slope for each of these terms:

- A *symbol* is a variable of the polynomial, from -1 to 1, such as a coordinate of the initial
  cell, an uncertain constant, or the time within a step.
- An *offset* is one coordinate of the small remainder by which a state differs from the polynomial.
- A *signal* is a further variable from -1 to 1, such as a disturbance, that is kept only to first
  order.
- A *pair* is the product of two symbols. For a symbol `s` with itself it is the Chebyshev
  polynomial `2 s**2 - 1`, so that every pair runs from -1 to 1.
- A *mixed* term is a symbol times an offset.

Sums, branches and ranges treat the terms as independent coordinates, which can only widen a bound.
Only the products and curves of `quadratic.py` use the fact that some are products of others.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

from safecert.core.graph import ONE, ZERO, Node, literal, total
from safecert.core.sets.affine import ROUNDOFF, TINY, Ellipsotope, Form, dot, length
from safecert.support.locks import once

# The numbers of two symbols, the lower first.
Pair = tuple[int, int]
# The ends of an interval that says nothing.
ANY = literal(float("-inf")), literal(float("inf"))


class Terms:
    """The index of each term among a form's slopes.

    The constructor takes the number of offsets, the size of each group of signals and of symbols,
    the pairs to keep, and the symbols whose mixed terms to keep. Each group ranges over a unit
    ball. Symbols are numbered from 0. A product that is not kept goes to a form's error.

    Attributes:
        count: the number of terms.
        offsets: the indices of the offsets, which come first.
        signal_groups: the indices of each group of signals. `signals` lists them all.
        symbol_groups: the indices of each group of symbols. `symbols` lists them all.
        pairs: the index of each pair that is kept.
        mixed: for each symbol that has mixed terms, their indices, in the order of the offsets.
    """

    def __init__(
        self,
        offsets: int,
        signals: Sequence[int],
        symbols: Sequence[int],
        pairs: Sequence[Pair],
        mixed: Sequence[int] = (),
    ) -> None:
        self.count = 0
        self.offsets = self._allocate(offsets)
        self.signal_groups = list(map(self._allocate, signals))
        self.symbol_groups = list(map(self._allocate, symbols))
        self.signals = list(chain(*self.signal_groups))
        self.symbols = list(chain(*self.symbol_groups))
        self.pairs = dict(zip(pairs, self._allocate(len(pairs))))
        self.mixed = {symbol: self._allocate(offsets) for symbol in mixed}

    def _allocate(self, count: int) -> range:
        """Return the next `count` unused indices."""
        self.count += count
        return range(self.count - count, self.count)


class Polynomials(Ellipsotope):
    """The set over which the `terms` range, given the set in which the `offsets` lie."""

    def __init__(self, terms: Terms, offsets: Ellipsotope) -> None:
        super().__init__([], [ONE] * terms.count)
        self.terms, self.offsets = terms, offsets

    def along(self, slopes: Sequence[Node]) -> list[Node]:
        """Return how far each symbol can move a form with these slopes, to first order."""
        return [abs(slopes[i]) for i in self.terms.symbols]

    def parts(self, slopes: Sequence[Node]) -> tuple[Node, Node, Node]:
        """Return bounds on the sum of the terms in the symbols, in the offsets, and in all else."""
        terms = self.terms
        symbols, signals = (
            total(length([slopes[i] for i in group]) for group in groups)
            for groups in (terms.symbol_groups, terms.signal_groups)
        )
        offsets = self.offsets.reach(slopes[: len(terms.offsets)])
        return symbols, offsets, self._products(slopes) + signals

    def _products(self, slopes: Sequence[Node]) -> Node:
        """Return a bound on the sum of the pairs and the mixed terms."""
        rows = self.terms.mixed.values()
        mixed = [total(abs(slopes[row[i]]) for row in rows) for i in self.terms.offsets]
        paired = total(abs(slopes[i]) for i in self.terms.pairs.values())
        return paired + dot(mixed, self.offsets.radii)

    def reach(self, slopes: Sequence[Node]) -> Node:
        return total(self.parts(slopes))

    def extent(self, slopes: Sequence[Node]) -> Node:
        terms = self.terms
        units = (total(abs(slopes[i]) for i in part) for part in (terms.symbols, terms.signals))
        offsets = self.offsets.extent(slopes[: len(terms.offsets)])
        return total(units) + self._products(slopes) + offsets

    @once
    def radii(self) -> list[Node]:
        """The greatest value of each offset. The other terms are not listed."""
        return self.offsets.radii

    def form(self, centre: Node, slopes: dict[int, Node]) -> Form:
        """Return the tightened form with this centre and these slopes, given by their indices."""
        whole = tuple(slopes.get(i, ZERO) for i in range(self.terms.count))
        return self.tightened(Form(centre, whole, literal(TINY), abs(centre), *ANY))

    def unmixed(self, form: Form) -> Form:
        """Return the form with its mixed terms moved into its error.

        No symbol exceeds 1, so the mixed terms of each are bounded by the offsets' support
        function. Call this last, when most of them have cancelled.
        """
        slopes, error = list(form.slopes), form.error
        for row in self.terms.mixed.values():
            error += self.offsets.reach(slopes[row.start : row.stop]) * (1 + ROUNDOFF)
            slopes[row.start : row.stop] = [ZERO] * len(row)
        return replace(form, slopes=tuple(slopes), error=error + ROUNDOFF * form.size)
