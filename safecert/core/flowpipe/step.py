"""One validated step of all the flows from a Taylor model, to second order in time.

This is conservative linearisation (Althoff, Stursberg and Buss, 2008) about a polynomial, and not
about a point. A step needs no bound on a derivative of the field, so the field may kink or jump:

1. Guess a polynomial `P` that follows the flows through the step, in a time `t` from -1 to 1.
2. Enclose the field about it, so that `z = x - P` obeys `dz/dt = rho + B z / 2 + C w ± e`, with a
   polynomial `rho` and signals `w`. That holds while `z` is within a guessed box of the model's
   remainder, and so throughout the step if this rate cannot carry it further (Picard's test).
3. Advance `z` by that linear equation, expanded three times in integral form.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from safecert.core.flowpipe.generators import Generators
from safecert.core.flowpipe.taylor_model import TaylorField, TaylorModel, Term, Vector
from safecert.core.graph import (
    ONE,
    ZERO,
    Node,
    derivative,
    maximum,
    or_else,
    substitute,
    total,
)
from safecert.core.sets.affine import ROUNDOFF, TINY, Form, combine, dot
from safecert.core.sets.ellipsoids import Matrix, magnitudes, mapped, outer_sum, times
from safecert.core.sets.enclosure import nonlinear_operations
from safecert.core.sets.terms import ANY, Polynomials

# Each coefficient of the polynomial is a sum of at most four terms, which this allows for.
_SUM_ROUNDING = 2.0**-50


class Advance(NamedTuple):
    """The Taylor model after a step, with the sizes of its errors in each state, which only steer.

    `errors` is all that the step adds. `forcing` is the part that is due to the uncertainty's
    signals, and `cut` is the part that is due to truncating the series. `units` are the radii that
    were hinted.
    """

    model: TaylorModel
    errors: list[Node]
    forcing: list[Node]
    cut: list[Node]
    units: Vector = ()


class TaylorStep:
    """A step of length `h`.

    `spread` is a hint. It takes the polynomial `P`, and returns how fast each state may stray from
    it. `coarse` and `margin` are as for `TaylorField.enclosure`.

    Attributes:
        path: the columns of `P`.
        enclose: the enclosure over the guessed set, which is called the a priori enclosure.
        excess: negative only if that set holds every flow throughout the step.
        rates: the forms of `dz/dt`, each of which is at most its entry of `speeds` in magnitude.
    """

    def __init__(
        self,
        field: TaylorField,
        model: TaylorModel,
        h: Node,
        spread: Callable[[dict[Term, Vector]], Vector],
        coarse: Vector,
        margin: Vector = (),
    ) -> None:
        self._field, self.model, self.h, time = field, model, h, field.time
        self._at_rest = [ZERO] * (len(field.x) - len(field.rates))  # This is for the held inputs.
        self.path = path = self._guess()
        self.spread = spread(path)
        box = [h * guess + TINY for guess in self.spread]
        # Rounding may start the polynomial a little off the Taylor model.
        self._slip = [
            _SUM_ROUNDING * total(abs(c[i]) for c in path.values()) for i in range(len(box))
        ]
        moved = [*(side + slip for side, slip in zip(box, self._slip)), *self._at_rest]
        guessed = replace(model, columns=path, box=[a + b for a, b in zip(model.box, moved)])
        self.enclose = enclose = field.enclosure(guessed, coarse, margin)
        # A relay's error is taken as a signal, so that it keeps its direction.
        for (relay, law), (place,) in zip(field.relays.items(), field.terms.signal_groups[::-1]):
            (form,) = enclose([law])
            slopes = (*form.slopes[:place], form.error, *form.slopes[place + 1 :])
            enclose.forms[relay] = replace(form, slopes=slopes, error=ZERO)
        self.rates, domain = [], Polynomials(field.terms, guessed.remainder)
        for i, rate in enumerate(enclose(field.rates)):
            turns = {field.place((k,)): path[k, time][i] for k in range(time)}
            turns[field.place((time,))] = 4 * path[time, time][i]
            followed = domain.form(path[(time,)][i], turns)
            self.rates.append(domain.unmixed(combine([(h * 0.5, rate), (-ONE, followed)], *ANY)))
        self.speeds = [
            abs(f.centre) + domain.reach(f.slopes) + f.error + ROUNDOFF * f.size for f in self.rates
        ]
        # `t` runs over a length of 2, so `|z|` grows by at most `2 * speed`. If that is below the
        # box's side, no flow gets to the box's edge. Any NaN in the field shows here too.
        self.excess = maximum(2 * speed - side for speed, side in zip(self.speeds, box))
        self.B = [[2 * slope for slope in form.slopes[: len(field.x)]] for form in self.rates]

    def highest_at_end(self, form: Form) -> Node:
        """Return an upper bound, at the end of the step, of a function with this form over it."""
        field, slopes, centre = self._field, list(form.slopes), form.centre
        for place in map(field.place, [(field.time,), (field.time, field.time)]):
            centre, slopes[place] = centre + slopes[place], ZERO
        return centre + self.enclose.domain.reach(slopes) + form.error + ROUNDOFF * form.size

    def _plain(self, point: Vector, nodes: Vector) -> list[Node]:
        """Return the `nodes` at a point, times half the step. Nothing rests on their accuracy."""
        field = self._field
        known = [pair for s in field.signals for pair in zip(s.variables, s.centres)]
        known += [(w, middle) for w, (_, middle, _) in field.constants.items()]
        found = substitute(
            nodes, dict([*known, *zip(field.x, point)]) | dict.fromkeys(field.residuals, ZERO)
        )
        return [
            *(v if v is ZERO else or_else(v, 0) * (self.h * 0.5) for v in found),
            *self._at_rest,
        ]

    def _guess(self) -> dict[Term, Vector]:
        """Return the polynomial `P`, from the field at the middle of the step.

        At `t = -1` it is the Taylor model's polynomial.
        """
        field, columns, time = self._field, dict(self.model.columns), self._field.time
        rates = substitute(field.rates, field.relays)
        middle = [c + s for c, s in zip(columns[()], self._plain(columns[()], rates))]
        travel = self._plain(middle, rates)
        bend = [
            a * 0.25 for a in self._plain(middle, derivative(rates, dict(zip(field.x, travel))))
        ]
        for k in range(time):
            moving = {w: half for w, (symbol, _, half) in field.constants.items() if symbol == k}
            turn = self._plain(
                middle, derivative(rates, moving | dict(zip(field.x, columns[(k,)])))
            )
            columns[(k,)], columns[k, time] = [a + b for a, b in zip(columns[(k,)], turn)], turn
        columns[()] = [c + s - b for c, s, b in zip(columns[()], travel, bend)]
        return columns | {(time,): travel, (time, time): bend}

    def advanced(
        self,
        radii: Callable[[Vector], Vector],
        disturbance: Vector,
        left: Node = ONE,
        unknown: Node = ZERO,
    ) -> Advance:
        """Return the end of the step, widened by a box with the half-widths `disturbance`.

        `left` is the time for which the input will still be held, and `unknown` is positive while
        that input is not known. `radii` is a hint. It takes the step's errors, and returns the
        positive units in which the remainder is kept small. With `g = rho + C w ± e`:

            z(1) = (1 + B + B^2 / 2) z(-1) + integral of (1 + (1 - t) B / 2) g ± |B^2| speeds / 3
        """
        field, model, B, n = self._field, self.model, self.B, len(self.B)
        squared = [[dot(row, column) for column in zip(*B)] for row in B]
        flow = [[ONE if i == j else ZERO for j in range(len(B[0]))] for i in range(len(B[0]))]
        for i, rows in enumerate(zip(flow, B, squared)):
            flow[i] = [one + b + b2 * 0.5 for one, b, b2 in zip(*rows)]

        def sizes(groups: list[Matrix]) -> list[Node]:
            return [total(abs(column[i]) for g in groups for column in g) for i in range(n)]

        # A signal acts by its mean over the step, and by how much of it comes early or late. Each
        # group of columns below is the image of a unit ball.
        groups, e = self._signals()
        carried = [[times(B, column) for column in group] for group in groups]
        means = [
            [[2 * a + b for a, b in zip(*pair)] for pair in zip(*both)]
            for both in zip(groups, carried)
        ]
        truncated = [[[entry * 0.5 for entry in column] for column in group] for group in carried]
        truncated += [
            [[dot([row[j]], [speed / 3]) for row in squared]] for j, speed in enumerate(self.speeds)
        ]
        if field.inputs_vary:  # Such an input is a signal, whose mean is among the `sides` below.
            varying = enumerate(model.box[n:], n)
            truncated += [
                [[dot([row[j]], [side * 0.25]) for row in squared]] for j, side in varying
            ]
        # The flow carries the model's box too. Its held inputs keep their sides.
        sides = [
            [[dot([row[j]], [side]) for row in flow[:n]]]
            for j, side in enumerate(model.box)
            if side is not ZERO
        ]
        # The rounding is that of all that went into the new model, and the slip at both ends.
        offsets = self.enclose.domain.radii
        summed = [
            n * ROUNDOFF * (r + f.size) + s for r, f, s in zip(offsets, self.rates, self._slip)
        ]
        passed_on = times(magnitudes(B), summed)
        rounding = [
            3 * a + 2 * b + c for a, b, c in zip(summed, passed_on, times(magnitudes(B), passed_on))
        ]
        box = [
            2 * direct + passed + r + more + TINY
            for direct, passed, r, more in zip(e, times(magnitudes(B), e), rounding, disturbance)
        ]
        forcing = sizes(means[-len(field.terms.signal_groups) :][: len(field.signals)])
        errors = [a + b + c for a, b, c in zip(sizes(means), sizes(truncated), box)]
        columns = {term: [*self._column(term), *model.columns[term][n:]] for term in model.columns}
        if field.boxed:
            box = [a + b for a, b in zip(errors, sizes(sides))]
            after = TaylorModel(columns, [], Generators(), [*box, *model.box[n:]])
            return Advance(after, errors, forcing, sizes(truncated))

        units = radii(errors)
        moved = model.generators.mapped(lambda old: [*times(flow[:n], old), *old[n:]])
        if field.thin:
            box, pushes = [a + b for a, b in zip(errors, sizes(sides))], []
        else:
            moved, sides = moved.with_unknown_inputs(sides, units, unknown)
            pushes = [*means, *truncated, *sides]
        generators, pushes = moved.gathered(self._directions(flow), pushes, units, left)
        box = [
            side + ROUNDOFF * total(abs(g[i]) for g in generators.all) for i, side in enumerate(box)
        ]
        shape = outer_sum(mapped(flow, model.shape), box, units, pushes)
        after = TaylorModel(columns, shape, generators, [*[ZERO] * n, *model.box[n:]])
        return Advance(after, errors, forcing, sizes(truncated), units)

    def _signals(self) -> tuple[list[Matrix], list[Node]]:
        """Return the columns of `C` in groups, and `e`.

        The error of a curved rate is taken as one more signal, unless the remainder is thin.
        """
        field, rates, n = self._field, self.rates, len(self.rates)
        groups = [
            [[form.slopes[place] for form in rates] for place in group]
            for group in field.terms.signal_groups
        ]
        e = [form.error for form in rates]
        for i, rate in enumerate(() if field.thin else field.rates):
            if nonlinear_operations([rate]):
                groups.insert(0, [[e[i] if j == i else ZERO for j in range(n)]])
                e[i] = ZERO
        return groups, e

    def _column(self, term: Term) -> list[Node]:
        """Return the polynomial's column at `t = 1`, plus the integral of its part of `rho`."""
        field, path, time, nothing = self._field, self.path, self._field.time, [ZERO] * len(self.B)
        timed, bent = (*term, time), (time, time)
        odd, in_time = (
            (field.read(self.rates, timed), path[timed]) if len(term) < 2 else [nothing] * 2
        )
        even, last = (nothing, nothing) if term else (field.read(self.rates, bent), path[bent])
        mean = [a - c / 3 for a, c in zip(field.read(self.rates, term), even)]
        passed = times(self.B, [a - b / 3 for a, b in zip(mean, odd)])
        parts = zip(path[term], in_time, last, mean, passed)
        return [(p + q + r) + (2 * direct + more) for p, q, r, direct, more in parts]

    def _directions(self, flow: Matrix) -> Matrix:
        """Return the way in which the states are moved by each relay, and by each held input."""
        field, n, directions = self._field, len(self.B), []
        for relay in field.relays:
            gain = substitute(derivative(field.rates, {relay: ONE}), field.relays)
            way = self._plain(self.path[()], gain)
            directions.append([a + b * 0.5 for a, b in zip(way, times(self.B, way))])
        return [*directions, *([row[j] for row in flow[:n]] for j in range(n, len(flow)))]
