"""Graphs as polynomials with exact coefficients, so that terms which cancel do so exactly.

Whatever is not a sum or a product becomes an *atom*, which is an indeterminate of the polynomials:
a variable of the graph, or a node such as `sin(x)` or `1 / r`. A constant counts as the exact value
of its double.
"""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction

from safecert.core.graph.node import ONE, Node, apply, parameter, total
from safecert.core.graph.structure import guards_a_root
from safecert.core.graph.sums import as_sum, is_implied, summed
from safecert.core.graph.traversal import substitute, walk

# The indices of the atoms in a product, sorted, and repeated for powers.
Monomial = tuple[int, ...]
# The coefficient of each monomial, none of which is 0.
Polynomial = dict[Monomial, Fraction]
# Pairs `(c, factors)`, which stand for the sum over the pairs of `c * product(|factors|)`.
Bound = list[tuple[float, list[Node]]]

UNIT: Polynomial = {(): Fraction(1)}
# The kinds of atom whose derivatives are polynomials in atoms again.
SMOOTH = ("sin", "cos", "exp", "inverse")
_MOST_TERMS = 4000


class TooLarge(Exception):
    """The polynomial would have too many terms, or a coefficient that is not finite."""


def shifted(polynomial: Polynomial, by: Monomial) -> Polynomial:
    """Return the polynomial multiplied by the monomial `by`."""
    return {tuple(sorted(monomial + by)): c for monomial, c in polynomial.items()}


def product(a: Polynomial, b: Polynomial) -> Polynomial:
    if len(a) * len(b) > _MOST_TERMS:
        raise TooLarge
    return summed((coefficient, shifted(b, monomial)) for monomial, coefficient in a.items())


class Ring:
    """The atoms of some polynomials. More are added as graphs are expanded.

    Attributes:
        nodes: for each atom, the graph that gives its value.
        identities: polynomials that are 0 wherever their atoms are defined. They are
            `x * (1 / x) - 1`, `sqrt(x)**2 - x` and `sin(x)**2 + cos(x)**2 - 1`.
        kinds: for each atom, its operation and its argument. The operation is "other" unless it is
            "sqrt" or one of `SMOOTH`.
    """

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.identities: list[Polynomial] = []
        self.kinds: list[tuple[str, Polynomial]] = []
        self._known: dict[object, int] = {}

    def copy(self) -> Ring:
        other = Ring()
        vars(other).update({name: part.copy() for name, part in vars(self).items()})
        return other

    def expand(
        self, roots: Sequence[Node], given: Mapping[Node, Node] | None = None
    ) -> list[Polynomial]:
        """Return the graphs as polynomials, with the `given` graphs in place of some variables."""
        given, order = given or {}, walk(roots)
        found = dict(zip(given, self.expand(list(given.values())))) if given else {}
        for node, substituted in zip(order, substitute(order, given)):
            if node not in found:
                args = [found[arg] for arg in node.args] if node.groups else []
                found[node] = self._expanded(node, substituted, args, given)
        return [found[root] for root in roots]

    def _expanded(
        self, node: Node, substituted: Node, args: list[Polynomial], given: Mapping[Node, Node]
    ) -> Polynomial:
        """Return one node as a polynomial, given its arguments as polynomials."""
        if node.constant:
            if not math.isfinite(node.value):
                raise TooLarge
            return summed([(Fraction(node.value), UNIT)])
        if node.op in ("add", "sub", "neg"):
            return summed(zip({"add": (1, 1), "sub": (1, -1), "neg": (-1,)}[node.op], args))
        if node.op == "rescue":
            return UNIT
        if guards_a_root(node) and is_implied(as_sum(node.args[1]), []):
            return args[2]
        if node.op == "mul":
            return product(*args)
        if node.op == "div" and set(args[1]) == {()}:
            return summed([(1 / args[1][()], args[0])])
        if node.op in ("div", "sqrt", *SMOOTH):
            (inner,) = substitute(node.args[-1:], given)
            atom = self._smooth("inverse" if node.op == "div" else node.op, args[-1], inner)
            return product(args[0], atom) if node.op == "div" else atom
        # Substitution may round, so under it no two such atoms are taken to be the same.
        return self._atom((node, bool(given)), substituted, ("other", {}))

    def _smooth(self, op: str, argument: Polynomial, inner: Node) -> Polynomial:
        """Return the atom `op(argument)`, and record its identity if the atom is new.

        `inner` is the argument as a graph. A sine and its cosine are always added together.
        """
        key = op, frozenset(argument.items())
        new = key not in self._known
        node = ONE / inner if op == "inverse" else apply(op, inner)
        atom = self._atom(key, node, (op, argument))
        if new and op == "inverse":
            self.identities.append(summed([(1, product(atom, argument)), (-1, UNIT)]))
        elif new and op == "sqrt":
            self.identities.append(summed([(1, product(atom, atom)), (-1, argument)]))
        elif new and op == "sin":
            other = self._smooth("cos", argument, inner)
            squares = [(1, product(atom, atom)), (1, product(other, other))]
            self.identities.append(summed([*squares, (-1, UNIT)]))
        elif new and op == "cos":
            self._smooth("sin", argument, inner)
        return atom

    def _atom(self, key: object, node: Node, kind: tuple[str, Polynomial]) -> Polynomial:
        """Return the atom that `key` names as a polynomial, adding it to the ring if it is new."""
        if key not in self._known:
            self._known[key] = len(self.nodes)
            self.nodes.append(node)
            self.kinds.append(kind)
        return {(self._known[key],): Fraction(1)}

    def rate(self, polynomial: Polynomial, rates: Mapping[int, Polynomial]) -> Polynomial:
        """Return the derivative of the polynomial, given the `rates` of the variables' atoms.

        Its other atoms must be `SMOOTH` functions of those.
        """
        parts = []
        for monomial, coefficient in polynomial.items():
            for i, atom in enumerate(monomial):
                inner = rates[atom] if atom in rates else self._chained(atom, rates)
                parts.append((coefficient, shifted(inner, monomial[:i] + monomial[i + 1 :])))
        return summed(parts)

    def _chained(self, atom: int, rates: Mapping[int, Polynomial]) -> Polynomial:
        """Return the derivative of a `SMOOTH` atom, by the chain rule."""
        (op, argument), node = self.kinds[atom], self.nodes[atom]
        itself: Polynomial = {(atom,): Fraction(1)}
        slopes: dict[str, Callable[[], Polynomial]] = {
            "sin": lambda: self._smooth("cos", argument, node.args[0]),
            "cos": lambda: summed([(-1, self._smooth("sin", argument, node.args[0]))]),
            "exp": lambda: itself,
            "inverse": lambda: {(atom, atom): Fraction(-1)},
        }
        return product(slopes[op](), self.rate(argument, rates))

    def size(self, polynomial: Polynomial) -> Bound:
        """Return a bound on the polynomial's magnitude, by the triangle inequality.

        The coefficients are rounded to the nearest double, which the caller must allow for.
        """
        return [(abs(float(c)), [self.nodes[i] for i in m]) for m, c in polynomial.items()]


def graph_of(polynomial: Polynomial, atoms: Callable[[int], Node]) -> Node:
    """Return the polynomial as a graph, in which `atoms(i)` stands for atom `i`.

    It uses Horner's rule, on the commonest atom first. Each coefficient is rounded to a double.
    """
    counts = Counter(atom for monomial in polynomial for atom in set(monomial))
    if max(map(len, polynomial), default=0) <= 2 and max(counts.values(), default=0) <= 2:
        return total(
            parameter(float(c)) * math.prod(map(atoms, monomial), start=ONE)
            for monomial, c in polynomial.items()
        )
    ((atom, _),) = counts.most_common(1)
    inner = {q: c for m, c in polynomial.items() if (q := quotient(m, (atom,))) is not None}
    others = {monomial: c for monomial, c in polynomial.items() if atom not in monomial}
    return atoms(atom) * graph_of(inner, atoms) + graph_of(others, atoms)


def quotient(monomial: Monomial, factor: Monomial) -> Monomial | None:
    """Return the monomial divided by `factor`, or None if that does not divide it."""
    rest = list(monomial)
    for atom in factor:
        if atom not in rest:
            return None
        rest.remove(atom)
    return tuple(rest)


def in_doubles(polynomial: Polynomial) -> Polynomial:
    """Return the polynomial with each coefficient rounded to a double."""
    return {monomial: Fraction(float(c)) for monomial, c in polynomial.items() if float(c)}
