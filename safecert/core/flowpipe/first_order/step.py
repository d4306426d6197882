"""One validated step of first order, which carries a reach set forward in time.

This is conservative linearisation (Althoff, Stursberg and Buss, 2008). It differs in that errors
gather in an ellipsoid beside the zonotope, so that no generator is ever boxed and nothing is lost
to wrapping. A step needs no derivative of the field:

1. Guess an a priori enclosure of the flow over the step, and enclose the field over it as
   `b + A y + E w ± e`, for signals `w`. The guess is right if that cannot carry a state out of it.
2. Advance by the solution of that linear equation, expanded three times in integral form.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from safecert.core.flowpipe.reach_set import ReachSet, Signal, Vector, enclosure_about
from safecert.core.graph import ONE, ZERO, Node, maximum, substitute
from safecert.core.sets.affine import ROUNDOFF, TINY, Ellipsotope, Form, dot
from safecert.core.sets.ellipsoids import magnitudes, outer_sum, times
from safecert.core.sets.enclosure import Enclosure


class Input(NamedTuple):
    """What stands for an input: its value at the reach set's centre, and its form over any set."""

    centre: Node
    form: Callable[[Enclosure], Form]


class ReachStep:
    """A step of length `h`. `spread` guesses how far each rate strays from that at the centre.

    The error of each of the `inputs` acts as one more signal, and so keeps its direction.

    Attributes:
        enclose: the enclosure over the guessed set.
        excess: negative only if the guessed set holds every flow throughout the step.
        within: the same enclosure, over the signals too.
        time_generator: half of the way that the centre travels in the step.
        deviations: how far each rate does stray from that at the centre.
    """

    def __init__(
        self,
        reach: ReachSet,
        variables: Vector,
        field: Vector,
        h: Node,
        spread: Vector,
        signals: Sequence[Signal] = (),
        inputs: Mapping[Node, Input] | None = None,
    ) -> None:
        inputs, n = inputs or {}, len(field)
        self._start, self.h, self._coordinates = reach, h, len(variables)
        known = [*zip(variables, reach.centre), *((u, given.centre) for u, given in inputs.items())]
        known += [pair for signal in signals for pair in zip(signal.variables, signal.centres)]
        velocity = substitute(field, dict(known))
        self.time_generator = [entry * (h * 0.5) for entry in velocity]
        self._middle = [c + s for c, s in zip(reach.centre, self.time_generator)]
        drift = [h * guess + TINY for guess in spread]
        box = [
            d + ROUNDOFF * (abs(c) + abs(s))
            for d, c, s in zip(drift, reach.centre, self.time_generator)
        ]
        box += [ZERO] * (len(variables) - n)
        domain = Ellipsotope(
            [*reach.generators, self.time_generator], box, reach.shape, reach.balls
        )
        self.enclose = enclosure_about(domain, variables, [*self._middle, *reach.centre[n:]])
        self._signalled(signals, {u: given.form(self.enclose) for u, given in inputs.items()})
        self.field = self.within(field)
        self.deviations = [
            maximum([f.high - v, v - f.low]) * (1 + ROUNDOFF) for f, v in zip(self.field, velocity)
        ]
        radii, rough = self.within.domain.radii, len(self.within.domain.box) - len(inputs)
        slopes = magnitudes([list(f.slopes) for f in self.field])
        # How fast the signals can move each state, and how fast what is not linear can.
        self.forcing = [
            dot(row[self._coordinates : rough], radii[self._coordinates :]) for row in slopes
        ]
        self.nonlinearity = [
            f.error + dot(r[rough:], radii[rough:]) for f, r in zip(self.field, slopes)
        ]
        # A flow leaves the line `centre + t * velocity` by at most `h * deviation`. If that is
        # below `drift`, none gets to the guess's edge. Any NaN in the field shows here too.
        self.excess = maximum(h * deviation - d for deviation, d in zip(self.deviations, drift))

    def _signalled(self, signals: Sequence[Signal], inputs: Mapping[Node, Form]) -> None:
        """Give the domain an axis for each signal."""
        self.within, self._groups = self.enclose, []
        if not (signals or inputs):
            return
        old, start = self.enclose.domain, self._coordinates
        for count, radius in [
            *((len(signal.variables), signal.radius) for signal in signals),
            *((1, form.error) for form in inputs.values()),
        ]:
            axes = range(start, start := start + count)
            self._groups.append([[ZERO] * axis + [radius] for axis in axes])
        more = [ZERO] * (start - self._coordinates)
        domain = Ellipsotope(
            old.generators, [*old.box, *more], old.shape, [*old.balls, *self._groups]
        )
        forms = {
            node: replace(form, slopes=(*form.slopes, *more))
            for node, form in self.enclose.forms.items()
        }
        axis = self._coordinates
        for signal in signals:
            for variable, centre in zip(signal.variables, signal.centres):
                forms[variable], axis = domain.coordinate(axis, centre), axis + 1
        for u, form in inputs.items():
            unit = [ONE if i == axis else ZERO for i in range(self._coordinates, start)]
            forms[u] = replace(form, slopes=(*form.slopes, *unit), error=ZERO)
            forms[u], axis = replace(forms[u], size=form.size + form.error), axis + 1
        self.within = Enclosure(domain, forms)

    def advanced(self, radii: Vector) -> tuple[ReachSet, list[Node]]:
        """Return the next reach set, and the error that truncating the series adds to each state.

        The ellipsoid is kept small in units of the positive `radii`. With `y = x - middle`,
        `d = E w ± e`, and `y'` in `b ± range`:

            y(h) = y + (h + h^2 A / 2)(b + A y) + h^3 A^2 y' / 6 + integral of (1 + (h - s) A) d
        """
        field, h, domain, coordinates = self.field, self.h, self.within.domain, self._coordinates
        n, second, third = len(field), h * h * 0.5, h * h * h / 6
        whole = [list(f.slopes) for f in field]
        A, squared = [row[:n] for row in whole], [[dot(r, c) for c in zip(*whole)] for r in whole]
        A2, b, e = [row[:n] for row in squared], [f.centre for f in field], [f.error for f in field]
        flow = [
            [
                (ONE if i == j else ZERO) + dot([h, second], pair)
                for j, pair in enumerate(zip(*rows))
            ]
            for i, rows in enumerate(zip(whole, squared))
        ]
        start = [c - m for c, m in zip(self._start.centre, self._middle)]
        terms = zip(self._middle, times(flow, start), b, times(A, b), times(A2, b))
        centre = [
            m + (y + h * one + second * two + third * three) for m, y, one, two, three in terms
        ]

        ranges = [domain.reach(f.slopes) + f.error for f in field]
        gross = [f.size for f in field]  # each bounds |b| + |A| radii + e
        once = times(magnitudes(A), gross)
        rounding = [
            len(domain.box) * ROUNDOFF * (abs(m) + radius + h * s0 + second * s1 + third * s2)
            + TINY
            for m, radius, s0, s1, s2 in zip(
                self._middle, domain.radii, gross, once, times(magnitudes(A), once)
            )
        ]
        # A signal acts by its mean over the step, to within a quarter of `h^2 |A E| w`.
        uneven = [
            0.5 * dot(row[coordinates:], domain.radii[coordinates:]) for row in magnitudes(squared)
        ]
        parts = zip(times(magnitudes(A), e), uneven, times(magnitudes(A2), ranges))
        truncation = [second * (passed + signal) + third * tail for passed, signal, tail in parts]
        errors = [h * error + short + r for error, short, r in zip(e, truncation, rounding)]
        pushes = [[times(flow, column) for column in group] for group in self._groups]
        moved = self._start.mapped([row[:coordinates] for row in flow], centre)
        return replace(moved, shape=outer_sum(moved.shape, errors, radii, pushes)), truncation
