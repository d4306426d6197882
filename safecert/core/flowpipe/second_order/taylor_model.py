"""Taylor models of the states that have come from one cell, and the field that carries them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from safecert.core.flowpipe.reach_set import Signal, Vector
from safecert.core.graph import ONE, ZERO, Node, maximum, parameter, total
from safecert.core.graph.polynomials import Bound
from safecert.core.sets.affine import ROUNDOFF, TINY, Ellipsotope, Form, dot
from safecert.core.sets.ellipsoids import Matrix, outer_sum
from safecert.core.sets.enclosure import Enclosure
from safecert.core.sets.quadratic import Quadratic
from safecert.core.sets.terms import Polynomials, Terms

Term = tuple[int, ...]  # A term holds no symbol, one, or a pair.


@dataclass(frozen=True)
class TaylorModel:
    """A polynomial in the symbols, whose terms each have a column of what they add to the states.

    The remainder, or offset from it, lies in an ellipsoid with the matrix `shape`, plus a line
    segment for each of the `generators`.
    """

    columns: Mapping[Term, Vector]
    shape: Matrix
    generators: Matrix


@dataclass(frozen=True)
class TaylorField:
    """A vector field on Taylor models, whose last symbol is the time.

    The `rates` are functions of the states `x`, and of the variables below.

    Attributes:
        relays: inputs whose laws can jump. Each one's error is the last of the signals, in reverse.
        constants: each one's symbol, middle and half-width.
        residuals: variables that stand for what is no larger than a bound.
        inputs: the range of each input, for those bounds.
    """

    terms: Terms
    x: Vector
    rates: Vector
    relays: Mapping[Node, Node] = field(default_factory=dict)
    signals: Sequence[Signal] = ()
    constants: Mapping[Node, tuple[int, Node, Node]] = field(default_factory=dict)
    residuals: Mapping[Node, Bound] = field(default_factory=dict)
    inputs: Mapping[Node, tuple[Node, Node]] = field(default_factory=dict)

    @property
    def time(self) -> int:
        return len(self.terms.symbols) - 1

    def place(self, term: Term) -> int:
        return self.terms.symbols[term[0]] if len(term) == 1 else self.terms.pairs[term[0], term[1]]

    def read(self, forms: Sequence[Form], term: Term) -> list[Node]:
        """One term's column in these forms."""
        return [form.slopes[self.place(term)] if term else form.centre for form in forms]

    def enclosure(self, model: TaylorModel, box: Vector | None = None) -> Quadratic:
        """Return the enclosure over the Taylor model, with this box added to its remainder."""
        offsets = Ellipsotope(model.generators, box or [ZERO] * len(self.x), model.shape)
        domain, forms = Polynomials(self.terms, offsets), {}
        for i, x in enumerate(self.x):
            slopes = {self.place(term): column[i] for term, column in model.columns.items() if term}
            forms[x] = domain.form(model.columns[()][i], slopes | {i: ONE})
        for w, (symbol, middle, half) in self.constants.items():
            forms[w] = domain.form(middle, {self.place((symbol,)): half})
        for signal, places in zip(self.signals, self.terms.signal_groups):
            for w, centre, place in zip(signal.variables, signal.centres, places):
                forms[w] = domain.form(centre, {place: signal.radius})
        plain = self.intervals(forms)
        for variable, bound in self.residuals.items():
            most = largest(bound, plain)
            forms[variable] = domain.interval(-most, most)
        return Quadratic(domain, forms)

    def intervals(self, forms: Mapping[Node, Form]) -> Enclosure:
        """A far cheaper enclosure, from the ranges of these forms' variables alone."""
        plain = Ellipsotope([], [])
        ranges = {v: (form.low, form.high) for v, form in forms.items() if v.op == "variable"}
        return Enclosure(
            plain, {v: plain.interval(*ends) for v, ends in (ranges | {**self.inputs}).items()}
        )

    def over_cell(
        self, coordinates: Vector, symbols: Mapping[Node, int], corners: Vector
    ) -> Quadratic:
        """Each coordinate has its symbol, or is fixed. `corners` are the lower, then the upper."""
        domain, forms = Polynomials(self.terms, Ellipsotope([], [ZERO] * len(self.x))), {}
        for z, low, high in zip(coordinates, corners, corners[len(coordinates) :]):
            forms[z], centre = domain.point(low), (low + high) * 0.5
            if z in symbols:
                radius = maximum([high - centre, centre - low]) * (1 + ROUNDOFF)
                form = domain.form(centre, {self.place((symbols[z],)): radius})
                forms[z] = replace(form, low=low, high=high)
        return Quadratic(domain, forms)

    def model(self, states: Sequence[Form]) -> TaylorModel:
        """Return the Taylor model that holds these forms of the states."""
        time, nothing = self.time, [ZERO] * len(states)
        terms = [(), *((k,) for k in range(time)), *(p for p in self.terms.pairs if time not in p)]
        errors = [form.error + ROUNDOFF * form.size + TINY for form in states]
        radii = [form.high - form.low + error + 1e-100 for form, error in zip(states, errors)]
        shape = outer_sum([nothing] * len(states), errors, radii)
        columns = {term: self.read(states, term) for term in terms}
        return TaylorModel(columns, shape, [nothing] * len(self.relays))


def largest(bound: Bound, enclose: Enclosure) -> Node:
    """Return an upper bound of `bound` over the set. It is NaN unless each factor is finite."""

    def term(size: float, factors: Sequence[Node]) -> Node:
        found = parameter(size)
        for form in enclose(factors):
            found *= maximum([-form.low, form.high])
        return found

    most = total(term(size, factors) for size, factors in bound)
    return most if most is ZERO else dot([most], [parameter(1.001)]) + (most - most) + TINY
