"""The set of states at one time: a quadratic polynomial in some symbols, plus a remainder.

The symbols run from -1 to 1. They are the coordinates of the first cell and the unknown constants,
so from one state of an exact plant the polynomial is a single point. The remainder gathers all
errors in an ellipsoid, which turns with the flow and so loses nothing to wrapping.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import zip_longest

from safecert.core.flowpipe.generators import Generators, Vector
from safecert.core.flowpipe.unknowns import Signal
from safecert.core.graph import ONE, ZERO, Node, maximum, parameter, total
from safecert.core.graph.polynomials import Bound
from safecert.core.sets.affine import ROUNDOFF, TINY, Ellipsotope, Form, dot
from safecert.core.sets.ellipsoids import Matrix, mapped, outer_sum, times
from safecert.core.sets.enclosure import Enclosure
from safecert.core.sets.quadratic import FirstOrder, Quadratic
from safecert.core.sets.terms import Polynomials, Terms

Term = tuple[int, ...]  # It lists the symbols that are multiplied. `Terms` defines the pairs.


@dataclass(frozen=True)
class TaylorModel:
    """A set whose coordinates are the states, followed by any held inputs.

    It is the polynomial that has a column of coefficients for each term, plus the remainder. The
    remainder is the sum of the ellipsoid of the matrix `shape`, a line segment for each of the
    `generators`, and a `box` with these half-widths.
    """

    columns: Mapping[Term, Vector]
    shape: Matrix
    generators: Generators
    box: Vector

    @property
    def remainder(self) -> Ellipsotope:
        return Ellipsotope(self.generators.all, self.box, self.shape)


@dataclass(frozen=True)
class TaylorField:
    """A vector field on Taylor models, whose last symbol is the time.

    Attributes:
        x: the variables for a model's coordinates.
        rates: the rate of each state, as a function of `x` and of the variables below.
        arithmetic: the rules by which functions are enclosed over a model.
        relays: variables that stand for functions which jump, with those functions.
        constants: each unknown constant's symbol, middle and half-width.
        residuals: variables that stand for what is no larger than a bound.
        inputs: the range of each input, for those bounds.
        clock: variables that keep one exact value throughout a step.
        inputs_err: whether the controller sees the state with an error, which its inputs inherit.
        inputs_vary: whether a held input may be unknown, and so vary in time within its side of
            the box.
        thin: whether the remainder is only the integrator's error. It is then small beside a step,
            so the box about it may stand for it wherever that cannot cause wrapping.
        boxed: whether the remainder is a box alone. That costs far less in many states, but wraps.
    """

    terms: Terms
    x: Vector
    rates: Vector
    arithmetic: type[FirstOrder]
    relays: Mapping[Node, Node] = field(default_factory=dict)
    signals: Sequence[Signal] = ()
    constants: Mapping[Node, tuple[int, Node, Node]] = field(default_factory=dict)
    residuals: Mapping[Node, Bound] = field(default_factory=dict)
    inputs: Mapping[Node, tuple[Node, Node]] = field(default_factory=dict)
    clock: Vector = ()
    inputs_err: bool = False
    inputs_vary: bool = False
    thin: bool = False
    boxed: bool = False

    @property
    def time(self) -> int:
        return len(self.terms.symbols) - 1

    def place(self, term: Term) -> int:
        """Return the index of a term among a form's slopes."""
        return self.terms.symbols[term[0]] if len(term) == 1 else self.terms.pairs[term[0], term[1]]

    def read(self, forms: Sequence[Form], term: Term) -> list[Node]:
        """Return one term's column in these forms."""
        return [form.slopes[self.place(term)] if term else form.centre for form in forms]

    def enclosure(self, model: TaylorModel, coarse: Vector = (), margin: Vector = ()) -> FirstOrder:
        """Return the enclosure over a Taylor model, widened by the `margin` in each state.

        `coarse` is as for `FirstOrder`.
        """
        box = [side + more for side, more in zip_longest(model.box, margin, fillvalue=ZERO)]
        offsets = replace(model, box=box).remainder
        offsets = Ellipsotope([], offsets.radii) if self.thin else offsets
        domain = Polynomials(self.terms, offsets)
        forms = {clock: domain.point(clock) for clock in self.clock}
        for i, x in enumerate(self.x):
            slopes = {self.place(term): column[i] for term, column in model.columns.items() if term}
            forms[x] = domain.form(model.columns[()][i], slopes | {i: ONE})
        for w, (symbol, middle, half) in self.constants.items():
            forms[w] = domain.form(middle, {self.place((symbol,)): half})
        for signal, places in zip(self.signals, self.terms.signal_groups):
            for w, centre, place in zip(signal.variables, signal.centres, places):
                forms[w] = domain.form(centre, {place: signal.radius})
        for variable, bound in self.residuals.items():
            most = largest(bound, self.intervals(forms))
            forms[variable] = domain.interval(-most, most)
        enclose = self.arithmetic(domain, forms)
        enclose.coarse = coarse
        return enclose

    def intervals(self, forms: Mapping[Node, Form]) -> Enclosure:
        """Return a far cheaper enclosure, from the ranges of these forms' variables alone."""
        plain = Ellipsotope([], [])
        ranges = {v: (form.low, form.high) for v, form in forms.items() if v.op == "variable"}
        return Enclosure(
            plain, {v: plain.interval(*ends) for v, ends in (ranges | {**self.inputs}).items()}
        )

    def over_cell(
        self, coordinates: Vector, symbols: Mapping[Node, int], lower: Vector, upper: Vector
    ) -> Quadratic:
        """Return the enclosure over a cell. A coordinate with no symbol is fixed at `lower`."""
        domain, forms = Polynomials(self.terms, Ellipsotope([], [ZERO] * len(self.x))), {}
        for z, low, high in zip(coordinates, lower, upper):
            forms[z], centre = domain.point(low), (low + high) * 0.5
            if z in symbols:
                radius = maximum([high - centre, centre - low]) * (1 + ROUNDOFF)
                form = domain.form(centre, {self.place((symbols[z],)): radius})
                forms[z] = replace(form, low=low, high=high)
        return Quadratic(domain, forms)

    def model(self, forms: Sequence[Form], sides: Vector) -> TaylorModel:
        """Return a Taylor model that holds these forms, widened by a box with these `sides`.

        The forms must have no offsets.
        """
        time, nothing, n = self.time, [ZERO] * len(forms), len(self.rates)
        terms = [(), *((k,) for k in range(time)), *(p for p in self.terms.pairs if time not in p)]
        columns = {term: self.read(forms, term) for term in terms}
        errors = [f.error if f.error is ZERO else f.error + ROUNDOFF * f.size for f in forms]
        if self.boxed:
            return TaylorModel(columns, [], Generators(), [a + b for a, b in zip(errors, sides)])
        radii = [form.high - form.low + error + 1e-100 for form, error in zip(forms, errors)]
        shape = outer_sum([nothing] * len(forms), errors, radii)
        edges = [[*nothing[:i], side, *nothing[i + 1 :]] for i, side in enumerate(sides[:n])]
        each_input = [nothing] * (len(forms) - n)
        generators = Generators(
            relays=[nothing] * len(self.relays),
            fresh=each_input * self.inputs_err,
            seen=each_input * self.inputs_err,
            first=[edge for edge in edges if edge != nothing],
            unknown=each_input * self.inputs_vary,
        )
        return TaylorModel(columns, shape, generators, [*nothing[:n], *sides[n:]])

    def holding(self, model: TaylorModel, inputs: Sequence[Form]) -> TaylorModel:
        """Return the model with new held inputs, given their forms over it with no mixed terms.

        Each input is `polynomial + K z ± error`, where `z` is the states' offset from the model's
        polynomial. Mapping the ellipsoid and most generators by `K` keeps the input correlated with
        the state. What `K` makes of the rest goes to the input's side of the box.
        """
        n, old = len(self.rates), model.generators
        gains = [list(form.slopes[:n]) for form in inputs]
        matrix = [*([ONE if i == j else ZERO for j in range(n)] for i in range(n)), *gains]
        rest = Ellipsotope([list(g) for g in old.relays], model.box)
        errors = [f.error + ROUNDOFF * f.size + rest.reach(gain) for f, gain in zip(inputs, gains)]
        new = old.mapped(lambda generator: times(matrix, generator))
        return TaylorModel(
            {term: [*c[:n], *self.read(inputs, term)] for term, c in model.columns.items()},
            model.shape and mapped(matrix, [row[:n] for row in model.shape[:n]]),
            # `Generators.gathered` has emptied `seen` in the period's last step.
            replace(
                new,
                relays=old.relays,
                fresh=[[ZERO] * len(matrix)] * len(new.fresh),
                seen=new.fresh,
            ),
            [*model.box[:n], *errors],
        )


def largest(bound: Bound, enclose: Enclosure) -> Node:
    """Return an upper bound of `bound` over the set. It is NaN unless each factor is finite."""

    def term(size: float, factors: Sequence[Node]) -> Node:
        found = parameter(size)
        for form in enclose(factors):
            found *= maximum([-form.low, form.high])
        return found

    most = total(term(size, factors) for size, factors in bound)
    return most if most is ZERO else dot([most], [parameter(1.001)]) + (most - most) + TINY
