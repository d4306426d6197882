"""Equations `g = 0` of a chart's surface, which its tubes may use since no flow can leave them.

Samples suggest them. Exact algebra then writes `g` on the chart, and its rate anywhere, as

    g(chart) = start        g' = growth @ g + drift

where `start` and `drift` are what the rounding of the study's constants leaves over, and often 0.
A tube bounds those as it goes, so nothing rests on the samples.
"""

import math
from collections.abc import Sequence
from contextlib import suppress

from safecert.core.graph import ONE, ZERO, Node, apply, total, variables
from safecert.core.graph.division import divided
from safecert.core.graph.polynomials import (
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
from safecert.core.sets.enclosure import curved_steps
from safecert.steering.cover.relations import Relations


class Equations:
    """There are no `functions` if the surface has none of low degree, or if flows can leave it.

    `start`, `drift` and `growth` are bounds, each summed over the functions.
    """

    def __init__(self, problem: Problem) -> None:
        self.functions: list[Node] = []
        self.start: Bound = []
        self.drift: Bound = []
        self.growth: Bound = []
        grid = problem.grid
        if grid.has_chart and (count := len(problem.plant.x) - surface_dimension(grid)[0]):
            with suppress(TooLarge):
                self._find(problem, count)

    @property
    def exact(self) -> bool:
        return bool(self.functions) and not (self.start or self.drift)

    def _find(self, problem: Problem, count: int) -> None:
        self._ring = ring = Ring()
        ring.expand(x := problem.plant.x)
        rates = dict(enumerate(ring.expand(problem.real_dynamics)))
        self._relations = Relations(ring, problem)
        found = self._relations.independent(count)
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
            self.growth += [term for own in part.cofactors[: len(kept)] for term in ring.size(own)]

    def simplified(self, rates: Sequence[Node]) -> tuple[list[Node], dict[Node, Bound]] | None:
        """Graphs with fewer curved steps that equal these on the surface, if there are any.

        What rounding leaves over is in new variables, each with a bound.
        """
        if not self.exact:
            return None
        writer = _Rewriter(self._ring.copy(), self._relations, self._zero)
        try:
            found = writer.graphs(rates)
        except (TooLarge, RecursionError):
            return None
        if curved_steps(found) >= curved_steps(rates):
            return None
        # What has cancelled must still be defined.
        lost = [n for i, n in enumerate(writer.ring.nodes) if n.partial and i not in writer.atoms]
        found[0] += writer.fuzzed([(0.0, [node]) for node in lost])
        return found, writer.fuzz


class _Rewriter:
    def __init__(self, ring: Ring, relations: Relations, zero: list[Polynomial]) -> None:
        self.ring, self._relations, self._zero = ring, relations, zero
        self.atoms: dict[int, Node] = {}
        self.fuzz: dict[Node, Bound] = {}

    def graphs(self, roots: Sequence[Node]) -> list[Node]:
        return list(map(self._graph, self.ring.expand(roots)))

    def fuzzed(self, bound: Bound) -> Node:
        if not bound:
            return ZERO
        (variable,) = variables("rounding", 1)
        self.fuzz[variable] = bound
        return variable

    def _graph(self, polynomial: Polynomial) -> Node:
        """An atom with a kink or a jump has the largest error, so it is multiplied in once."""
        smooth, groups = self._relations.smooth, dict[Monomial, Polynomial]()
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
        if (lower := self._relations.lowest(polynomial)) is not None and (
            part := divided(summed([(1, polynomial), (-1, lower)]), self._zero, polynomial)
        ):
            kept, rest = lower, part.remainder
        return graph_of(kept, self._atom) + self.fuzzed(self.ring.size(rest))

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
