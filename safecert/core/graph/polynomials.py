"""Graphs as polynomials with exact coefficients, so that what cancels is seen to.

Whatever is not a sum or a product becomes an *atom*: a variable of the polynomial.
"""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction

from safecert.core.graph.calculus import guards_a_root, substitute
from safecert.core.graph.node import ONE, Node, apply, parameter, total, walk
from safecert.core.graph.sums import as_sum, follows, summed

Monomial = tuple[int, ...]  # its atoms, in order and with repeats
Polynomial = dict[Monomial, Fraction]  # no coefficient is 0
Bound = list[tuple[float, list[Node]]]  # the sum of each size times the sizes of its factors

UNIT: Polynomial = {(): Fraction(1)}
SMOOTH = ("sin", "cos", "exp", "inverse")
_MOST_TERMS = 4000


class TooLarge(Exception):
    """The polynomial would have too many terms, or a coefficient that is not finite."""


def shifted(polynomial: Polynomial, by: Monomial) -> Polynomial:
    return {tuple(sorted(monomial + by)): own for monomial, own in polynomial.items()}


def product(a: Polynomial, b: Polynomial) -> Polynomial:
    if len(a) * len(b) > _MOST_TERMS:
        raise TooLarge
    return summed((coefficient, shifted(b, monomial)) for monomial, coefficient in a.items())


class Ring:
    """Atom `i` has the value of `nodes[i]`. The `identities` are 0 wherever they are defined."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.identities: list[Polynomial] = []
        self.kinds: list[tuple[str, Polynomial]] = []  # each atom's operation and its argument
        self._known: dict[object, int] = {}

    def copy(self) -> "Ring":
        other = Ring()
        vars(other).update({name: own.copy() for name, own in vars(self).items()})
        return other

    def expand(
        self, roots: Sequence[Node], given: Mapping[Node, Node] | None = None
    ) -> list[Polynomial]:
        """With the `given` graphs in place of some variables."""
        given, order = given or {}, walk(roots)
        found = dict(zip(given, self.expand(list(given.values())))) if given else {}
        for node, meaning in zip(order, substitute(order, given)):
            if node not in found:
                args = [found[arg] for arg in node.args] if node.groups else []
                found[node] = self._expanded(node, meaning, args, given)
        return [found[root] for root in roots]

    def _expanded(
        self, node: Node, meaning: Node, args: list[Polynomial], given: Mapping[Node, Node]
    ) -> Polynomial:
        if node.constant:
            if not math.isfinite(node.value):
                raise TooLarge
            return summed([(Fraction(node.value), UNIT)])
        if node.op in ("add", "sub", "neg"):
            return summed(zip({"add": (1, 1), "sub": (1, -1), "neg": (-1,)}[node.op], args))
        if node.op == "rescue":
            return UNIT
        if guards_a_root(node) and follows(as_sum(node.args[1]), []):
            return args[2]
        if node.op == "mul":
            return product(*args)
        if node.op == "div" and set(args[1]) == {()}:
            return summed([(1 / args[1][()], args[0])])
        if node.op in ("div", "sqrt", *SMOOTH):
            (inner,) = substitute(node.args[-1:], given)
            own = self._smooth("inverse" if node.op == "div" else node.op, args[-1], inner)
            return product(args[0], own) if node.op == "div" else own
        # Substitution may round, so under it no two such atoms are taken to be the same.
        return self._atom((node, bool(given)), meaning, ("other", {}))

    def _smooth(self, op: str, argument: Polynomial, inner: Node) -> Polynomial:
        key = op, frozenset(argument.items())
        new = key not in self._known
        node = ONE / inner if op == "inverse" else apply(op, inner)
        own = self._atom(key, node, (op, argument))
        if new and op == "inverse":
            self.identities.append(summed([(1, product(own, argument)), (-1, UNIT)]))
        elif new and op == "sqrt":
            self.identities.append(summed([(1, product(own, own)), (-1, argument)]))
        elif new and op == "sin":
            other = self._smooth("cos", argument, inner)
            squares = [(1, product(own, own)), (1, product(other, other))]
            self.identities.append(summed([*squares, (-1, UNIT)]))
        elif new and op == "cos":
            self._smooth("sin", argument, inner)
        return own

    def _atom(self, key: object, node: Node, kind: tuple[str, Polynomial]) -> Polynomial:
        if key not in self._known:
            self._known[key] = len(self.nodes)
            self.nodes.append(node)
            self.kinds.append(kind)
        return {(self._known[key],): Fraction(1)}

    def rate(self, polynomial: Polynomial, rates: Mapping[int, Polynomial]) -> Polynomial:
        """Given that of each variable's atom. The others must be smooth functions of those."""
        parts = []
        for monomial, coefficient in polynomial.items():
            for i, atom in enumerate(monomial):
                own = rates[atom] if atom in rates else self._chained(atom, rates)
                parts.append((coefficient, shifted(own, monomial[:i] + monomial[i + 1 :])))
        return summed(parts)

    def _chained(self, atom: int, rates: Mapping[int, Polynomial]) -> Polynomial:
        (op, argument), node = self.kinds[atom], self.nodes[atom]
        own: Polynomial = {(atom,): Fraction(1)}
        slopes: dict[str, Callable[[], Polynomial]] = {
            "sin": lambda: self._smooth("cos", argument, node.args[0]),
            "cos": lambda: summed([(-1, self._smooth("sin", argument, node.args[0]))]),
            "exp": lambda: own,
            "inverse": lambda: {(atom, atom): Fraction(-1)},
        }
        return product(slopes[op](), self.rate(argument, rates))

    def size(self, polynomial: Polynomial) -> Bound:
        return [(abs(float(own)), [self.nodes[i] for i in m]) for m, own in polynomial.items()]


def graph_of(polynomial: Polynomial, atoms: Callable[[int], Node]) -> Node:
    """By Horner's rule, on the commonest atom first. Each coefficient is rounded to a double."""
    counts = Counter(atom for monomial in polynomial for atom in set(monomial))
    if max(map(len, polynomial), default=0) <= 2 and max(counts.values(), default=0) <= 2:
        return total(
            parameter(float(own)) * math.prod(map(atoms, monomial), start=ONE)
            for monomial, own in polynomial.items()
        )
    ((atom, _),) = counts.most_common(1)
    inner = {q: own for m, own in polynomial.items() if (q := quotient(m, (atom,))) is not None}
    others = {monomial: own for monomial, own in polynomial.items() if atom not in monomial}
    return atoms(atom) * graph_of(inner, atoms) + graph_of(others, atoms)


def quotient(monomial: Monomial, factor: Monomial) -> Monomial | None:
    rest = list(monomial)
    for atom in factor:
        if atom not in rest:
            return None
        rest.remove(atom)
    return tuple(rest)


def in_doubles(polynomial: Polynomial) -> Polynomial:
    return {monomial: Fraction(float(own)) for monomial, own in polynomial.items() if float(own)}
