"""Find polynomials that seem to vanish on a chart's surface. Samples only suggest them."""

from collections.abc import Sequence
from fractions import Fraction
from itertools import combinations_with_replacement

import numpy as np

from safecert.core.graph import Node, evaluate, gradient
from safecert.core.graph.division import rational_least_squares
from safecert.core.graph.polynomials import (
    Monomial,
    Polynomial,
    graph_of,
    in_doubles,
    quotient,
)
from safecert.core.graph.sums import summed
from safecert.core.model.box import Box
from safecert.core.model.problem import Problem
from safecert.support.arrays import Array

_MOST_MONOMIALS, _MOST_DEGREE = 300, 4
_DEPENDENT = 1e-10  # At most this share of a dependent column lies outside the others' span.


class SampledRelations:
    """The `Relations` that SafeCert uses. It evaluates the `smooth` atoms at samples of the chart.

    The first of the `atoms` are the states.
    """

    def __init__(self, problem: Problem, atoms: Sequence[Node], smooth: Sequence[int]) -> None:
        grid, x, rng = problem.grid, problem.plant.x, np.random.default_rng(0)
        self._atoms, self._smooth, self._x = atoms, list(smooth), x
        points = Box.of(grid).sample(4 * _MOST_MONOMIALS, seed=0)
        points += (grid.lower == grid.upper) * rng.uniform(-0.5, 0.5, points.shape)
        values = np.ones((len(points), len(atoms)))
        values[:, self._smooth] = evaluate([atoms[i] for i in smooth], x, grid.states(points))
        self._values = values[(np.abs(values) < 1e30).all(axis=1)]
        self._plain = _Basis(self._values, self._smooth[: len(x)])

    def independent(self, count: int) -> list[Polynomial]:
        """Return up to `count` relations whose gradients are independent.

        Relations among the states alone come first.
        """
        found: list[Polynomial] = []
        if len(self._values) < 2 * _MOST_MONOMIALS:
            return found
        x, sizes = self._x, np.abs(self._values).mean(axis=0) + 1e-50
        slopes = np.empty((0, len(x)))
        for atoms in (None, self._smooth):
            for relation in (_Basis(self._values, atoms) if atoms else self._plain).relations:
                graph = graph_of(relation, self._atoms.__getitem__)
                slope = evaluate(gradient(graph, x), x, self._values[0, : len(x)]) * sizes[: len(x)]
                usual = sum(abs(float(c)) * sizes[list(m)].prod() for m, c in relation.items())
                more = np.vstack([slopes, np.nan_to_num(slope / usual)])
                if np.linalg.matrix_rank(more, 1e-6) > len(found):
                    found, slopes = [*found, relation], more
                if len(found) == count:
                    return found
        return found

    def lowest(self, polynomial: Polynomial) -> Polynomial | None:
        """Return a polynomial in the states, of least degree, that seems to equal this one."""
        terms = (float(c) * self._values[:, list(m)].prod(axis=1) for m, c in polynomial.items())
        return self._plain.written(np.sum(list(terms), axis=0))


class _Basis:
    """The monomials in some atoms that are independent on the samples, lowest degree first.

    Each other monomial is a combination of those, and so gives one of the `relations`. This is the
    Buchberger-Möller algorithm, with least squares in place of exact elimination.
    """

    def __init__(self, values: Array, atoms: list[int]) -> None:
        self.relations: list[Polynomial] = []
        self._basis: list[Monomial] = []
        self._columns, self._frame = np.empty((2, len(values), 0))
        leads: list[Monomial] = []
        for degree in range(_MOST_DEGREE + 1):
            for monomial in combinations_with_replacement(atoms, degree):
                if len(self._basis) == _MOST_MONOMIALS:
                    return
                if any(quotient(monomial, lead) is not None for lead in leads):
                    continue
                column = values[:, list(monomial)].prod(axis=1)
                if (lower := self.written(column)) is not None:
                    leads.append(monomial)
                    self.relations.append(summed([(1, {monomial: Fraction(1)}), (-1, lower)]))
                    continue
                rest = self._beyond(column)
                self._basis.append(monomial)
                self._columns = np.c_[self._columns, column]
                self._frame = np.c_[self._frame, rest / np.linalg.norm(rest)]

    def _beyond(self, column: Array) -> Array:
        """Return the column's part that is orthogonal to the basis. Two passes cut rounding."""
        for _ in range(2):
            column = column - self._frame @ (self._frame.T @ column)
        return column

    def written(self, column: Array) -> Polynomial | None:
        """Return the column as a combination of the monomials so far, or None if it is not one."""
        if np.linalg.norm(self._beyond(column)) > _DEPENDENT * np.linalg.norm(column):
            return None
        return in_doubles(dict(zip(self._basis, rational_least_squares(self._columns, column))))
