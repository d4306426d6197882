"""Polynomials that seem to vanish on a chart's surface. Samples only suggest them."""

from fractions import Fraction
from itertools import combinations_with_replacement

import numpy as np

from safecert.core.graph import evaluate, gradient
from safecert.core.graph.division import solved
from safecert.core.graph.polynomials import (
    SMOOTH,
    Monomial,
    Polynomial,
    Ring,
    graph_of,
    in_doubles,
    quotient,
)
from safecert.core.graph.sums import summed
from safecert.core.model.box import Box
from safecert.core.model.problem import Problem
from safecert.support.arrays import Array

_MOST_MONOMIALS, _MOST_DEGREE = 300, 4
_DEPENDENT = 1e-10


class Relations:
    """The ring's first atoms are the states. The `smooth` ones are those and their functions."""

    def __init__(self, ring: Ring, problem: Problem) -> None:
        grid, x, rng = problem.grid, problem.plant.x, np.random.default_rng(0)
        self._ring, self._x = ring, x
        points = Box.of(grid).sample(4 * _MOST_MONOMIALS, seed=0)
        points += (grid.lower == grid.upper) * rng.uniform(-0.5, 0.5, points.shape)
        self.smooth = smooth = list(range(len(x)))
        for i, (op, argument) in enumerate(ring.kinds):
            smooth += [i] * (op in SMOOTH and all(k in smooth for own in argument for k in own))
        values = np.ones((len(points), len(ring.nodes)))
        values[:, smooth] = evaluate([ring.nodes[i] for i in smooth], x, grid.states(points))
        self._values = values[(np.abs(values) < 1e30).all(axis=1)]
        self._plain = _Basis(self._values, smooth[: len(x)])

    def independent(self, count: int) -> list[Polynomial]:
        """Up to `count` whose slopes are. Those of the states alone come first."""
        found: list[Polynomial] = []
        if len(self._values) < 2 * _MOST_MONOMIALS:
            return found
        x, sizes = self._x, np.abs(self._values).mean(axis=0) + 1e-50
        slopes = np.empty((0, len(x)))
        for atoms in (None, self.smooth):
            for relation in (_Basis(self._values, atoms) if atoms else self._plain).relations:
                graph = graph_of(relation, self._ring.nodes.__getitem__)
                own = evaluate(gradient(graph, x), x, self._values[0, : len(x)]) * sizes[: len(x)]
                usual = sum(abs(float(c)) * sizes[list(m)].prod() for m, c in relation.items())
                more = np.vstack([slopes, np.nan_to_num(own / usual)])
                if np.linalg.matrix_rank(more, 1e-6) > len(found):
                    found, slopes = [*found, relation], more
                if len(found) == count:
                    return found
        return found

    def lowest(self, polynomial: Polynomial) -> Polynomial | None:
        """One of the states alone, of least degree, that seems equal to this smooth one."""
        terms = (float(c) * self._values[:, list(m)].prod(axis=1) for m, c in polynomial.items())
        return self._plain.written(np.sum(list(terms), axis=0))


class _Basis:
    """Monomials that are independent on the samples, lowest first (Buchberger and Möller)."""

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
        for _ in range(2):
            column = column - self._frame @ (self._frame.T @ column)
        return column

    def written(self, column: Array) -> Polynomial | None:
        """As a sum of the monomials so far, if it is one."""
        if np.linalg.norm(self._beyond(column)) > _DEPENDENT * np.linalg.norm(column):
            return None
        return in_doubles(dict(zip(self._basis, solved(self._columns, column))))
