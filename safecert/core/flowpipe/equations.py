"""Equations `g = 0` of a chart's surface, which flowpipes may use since no flow leaves them.

A hint suggests them. Exact algebra then writes `g` on the chart, and its rate anywhere, as

    g(chart) = start        g' = growth @ g + drift

where `start` and `drift` are what the rounding of the study's constants leaves over, and often 0.
A flowpipe bounds those as it goes, so nothing rests on the hint.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Protocol

from safecert.core.graph import ONE, ZERO, Node, apply, total, variables
from safecert.core.graph.division import divided
from safecert.core.graph.polynomials import (
    SMOOTH,
    Bound,
    Monomial,
    Polynomial,
    Ring,
    TooLarge,
    graph_of,
    in_doubles,
)
from safecert.core.graph.sums import summed
from safecert.core.model.chart import surface_dimension
from safecert.core.model.problem import Problem
from safecert.core.sets.enclosure import nonlinear_operations


class Relations(Protocol):
    """Guesses at the polynomials that vanish on a chart's surface. `Equations` checks each one."""

    def independent(self, count: int) -> Sequence[Polynomial]:
        """Return up to `count` polynomials in the smooth atoms that seem to vanish there."""

    def lowest(self, polynomial: Polynomial) -> Polynomial | None:
        """Return a polynomial of low degree that seems to equal this one there, if there is one."""


# It takes the problem, the atoms of its dynamics, and the indices of those that are smooth.
RelationSearch = Callable[[Problem, Sequence[Node], Sequence[int]], Relations]


class Equations:
    """The functions that vanish on the chart's surface, with bounds on how far they can stray.

    There are no `functions` if none of low degree is found, or if flows can leave the surface.
    `start`, `drift` and `growth` are bounds, each summed over the functions.
    """

    def __init__(self, problem: Problem, search: RelationSearch) -> None:
        self.functions: list[Node] = []
        self.start: Bound = []
        self.drift: Bound = []
        self.growth: Bound = []
        grid = problem.grid
        if grid.has_chart and (count := len(problem.plant.x) - surface_dimension(grid)[0]):
            with suppress(TooLarge):
                self._find(problem, count, search)

    @property
    def exact(self) -> bool:
        """True if the functions are exactly 0 on the chart, and stay 0 along every flow."""
        return bool(self.functions) and not (self.start or self.drift)

    def _find(self, problem: Problem, count: int, search: RelationSearch) -> None:
        self._ring = ring = Ring()
        ring.expand(x := problem.plant.x)
        rates = dict(enumerate(ring.expand(problem.real_dynamics)))
        self._smooth = smooth = _smooth_atoms(ring, len(x))
        self._relations = search(problem, tuple(ring.nodes), smooth)
        guesses = (_usable(guess, smooth) for guess in self._relations.independent(count))
        found = [g for g in guesses if g]
        graphs, chart = [graph_of(g, ring.nodes.__getitem__) for g in found], ring.copy()
        charted = chart.expand(graphs, dict(zip(x, problem.grid.state)))
        starts = {
            k: part
            for k, g in enumerate(charted)
            if (part := divided(g, chart.identities, found[k]))
        }
        changes, kept = [ring.rate(g, rates) for g in found], list(starts)
        while True:
            self._zero = [*(found[k] for k in kept), *ring.identities]
            parts = {k: part for k in kept if (part := divided(changes[k], self._zero, found[k]))}
            if list(parts) == kept:
                break
            kept = list(parts)
        self.functions = [graphs[k] for k in kept]
        for k, part in parts.items():
            self.start += chart.size(starts[k].remainder)
            self.drift += ring.size(part.remainder)
            self.growth += [term for c in part.cofactors[: len(kept)] for term in ring.size(c)]

    def simplified(self, rates: Sequence[Node]) -> tuple[list[Node], dict[Node, Bound]] | None:
        """Graphs with fewer curved steps that equal these on the surface, if there are any.

        What rounding leaves over is in new variables, each with a bound.
        """
        if not self.exact:
            return None
        writer = _Rewriter(self._ring.copy(), self._smooth, self._relations, self._zero)
        try:
            found = writer.graphs(rates)
        except TooLarge, RecursionError:
            return None
        if nonlinear_operations(found) >= nonlinear_operations(rates):
            return None
        # What has cancelled must still be defined.
        lost = [n for i, n in enumerate(writer.ring.nodes) if n.partial and i not in writer.atoms]
        found[0] += writer.residual([(0.0, [node]) for node in lost])
        return found, writer.residuals


def _smooth_atoms(ring: Ring, states: int) -> tuple[int, ...]:
    """Return the indices of the states, which are the first atoms, and their smooth functions."""
    smooth = list(range(states))
    for i, (op, argument) in enumerate(ring.kinds):
        if op in SMOOTH and all(atom in smooth for monomial in argument for atom in monomial):
            smooth.append(i)
    return tuple(smooth)


def _usable(guess: Polynomial | None, smooth: Sequence[int]) -> Polynomial | None:
    """Return the guess with doubles for coefficients, or None if it is no polynomial in `smooth`.

    Its graph has doubles, and must be the very polynomial that the exact algebra has checked.
    """
    if guess is None or not all(map(math.isfinite, guess.values())):
        return None
    ordered = all(list(m) == sorted(m) and set(m) <= set(smooth) for m in guess)
    return in_doubles(guess) if ordered else None


class _Rewriter:
    """Rewrites graphs with the polynomials in `zero`, which vanish on the surface."""

    def __init__(
        self, ring: Ring, smooth: Sequence[int], relations: Relations, zero: list[Polynomial]
    ) -> None:
        self.ring, self._smooth, self._relations, self._zero = ring, smooth, relations, zero
        self.atoms: dict[int, Node] = {}
        self.residuals: dict[Node, Bound] = {}

    def graphs(self, roots: Sequence[Node]) -> list[Node]:
        return list(map(self._graph, self.ring.expand(roots)))

    def residual(self, bound: Bound) -> Node:
        if not bound:
            return ZERO
        (variable,) = variables("rounding", 1)
        self.residuals[variable] = bound
        return variable

    def _graph(self, polynomial: Polynomial) -> Node:
        """An atom with a kink or a jump has the largest error, so it is multiplied in once."""
        smooth, groups = self._smooth, dict[Monomial, Polynomial]()
        for monomial, coefficient in polynomial.items():
            outer = tuple(i for i in monomial if i not in smooth)
            groups.setdefault(outer, {})[tuple(i for i in monomial if i in smooth)] = coefficient
        return total(
            math.prod(map(self._atom, outer), start=self._lowest(inner))
            for outer, inner in groups.items()
        )

    def _lowest(self, polynomial: Polynomial) -> Node:
        kept = in_doubles(polynomial)
        rest = summed([(1, polynomial), (-1, kept)])
        lower = _usable(self._relations.lowest(dict(polynomial)), self._smooth)
        if lower is not None and (
            part := divided(summed([(1, polynomial), (-1, lower)]), self._zero, polynomial)
        ):
            kept, rest = lower, part.remainder
        return graph_of(kept, self._atom) + self.residual(self.ring.size(rest))

    def _atom(self, i: int) -> Node:
        if i not in self.atoms:
            (op, argument), node = self.ring.kinds[i], self.ring.nodes[i]
            if op == "other":
                args = (a if a.constant else self.graphs([a])[0] for a in node.args)
                node = apply(node.op, *args) if node.args else node
            else:
                inner = self._graph(argument)
                node = ONE / inner if op == "inverse" else apply(op, inner)
            self.atoms[i] = node
        return self.atoms[i]
