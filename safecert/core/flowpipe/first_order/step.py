"""Validated integration: one step of a tube that holds every flow from a set.

At each time the states lie in a `ReachSet`. Its generators are carried by the linearised flow, and
its ellipsoid gathers every error and signal. Neither is ever boxed, so nothing is lost to wrapping.
A step needs no derivative of the field:

1. Guess a set that holds the flow throughout the step, and enclose the field over it as
   `b + A y + E w ± e`, for signals `w`. The guess is right if that cannot carry a state out.
2. Advance by the solution of that linear equation, expanded three times in integral form.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from safecert.core.graph import ONE, ZERO, Node, maximum, substitute
from safecert.core.sets.affine import SLACK, TINY, Ellipsotope, Form, dot
from safecert.core.sets.ellipsoids import Matrix, grown, mapped, sizes, times
from safecert.core.sets.enclosure import Enclosure

Vector = Sequence[Node]


class Signal(NamedTuple):
    """Variables that may vary in any way within a radius of their centres."""

    variables: Vector
    centres: Vector
    radius: Node


@dataclass(frozen=True)
class ReachSet:
    """`centre + generators @ [-1, 1]^d + ellipsoid`, plus each of `balls` times a unit ball.

    The coordinates are the states, then whatever stays constant over a step. The ellipsoid may
    leave out the last of those.
    """

    centre: Vector
    generators: Matrix
    shape: Matrix
    balls: Sequence[Matrix] = ()

    def enclosure(self, variables: Vector) -> Enclosure:
        domain = Ellipsotope(self.generators, [ZERO] * len(variables), self.shape, self.balls)
        return _about(domain, variables, self.centre)

    def through(self, matrix: Matrix, centre: Vector) -> "ReachSet":
        """The matrix gives the first coordinates about this centre. The others stay."""

        def image(vector: Vector) -> list[Node]:
            return [*times(matrix, vector), *vector[len(matrix) :]]

        k = len(self.shape)
        kept = [[ONE if i == j else ZERO for j in range(k)] for i in range(len(matrix), k)]
        return ReachSet(
            [*centre, *self.centre[len(matrix) :]],
            list(map(image, self.generators)),
            mapped([*(row[:k] for row in matrix), *kept], self.shape),
            [list(map(image, ball)) for ball in self.balls],
        )


class Input(NamedTuple):
    """What stands for a variable: its value at the section's centre, and its form on any set."""

    centre: Node
    form: Callable[[Enclosure], Form]


class ReachStep:
    """A step of length `h`. `spread` guesses how far each rate strays from that at the centre.

    The error of each of the `inputs` acts as one more signal, and so keeps its direction.
    `enclose` is over the guessed set, which holds the whole step if `excess` is negative. `within`
    is over the signals too.
    """

    def __init__(
        self,
        section: ReachSet,
        variables: Vector,
        field: Vector,
        h: Node,
        spread: Vector,
        signals: Sequence[Signal] = (),
        inputs: Mapping[Node, Input] | None = None,
    ) -> None:
        inputs, n = inputs or {}, len(field)
        self._section, self._h, self._still = section, h, len(variables)
        known = [*zip(variables, section.centre), *((u, own.centre) for u, own in inputs.items())]
        known += [pair for signal in signals for pair in zip(signal.variables, signal.centres)]
        velocity = substitute(field, dict(known))
        self.sweep = [entry * (h * 0.5) for entry in velocity]
        self._middle = [c + s for c, s in zip(section.centre, self.sweep)]
        drift = [h * guess + TINY for guess in spread]
        box = [d + SLACK * (abs(c) + abs(s)) for d, c, s in zip(drift, section.centre, self.sweep)]
        box += [ZERO] * (len(variables) - n)
        domain = Ellipsotope([*section.generators, self.sweep], box, section.shape, section.balls)
        self.enclose = _about(domain, variables, [*self._middle, *section.centre[n:]])
        self._signalled(signals, {u: own.form(self.enclose) for u, own in inputs.items()})
        self.field = self.within(field)
        self.strays = [
            maximum([f.high - v, v - f.low]) * (1 + SLACK) for f, v in zip(self.field, velocity)
        ]
        radii, rough = self.within.domain.radii, len(self.within.domain.box) - len(inputs)
        slopes = sizes([list(f.slopes) for f in self.field])
        # How fast the signals can move each state, and how fast what is not linear can.
        self.forcing = [dot(row[self._still : rough], radii[self._still :]) for row in slopes]
        self.roughness = [
            f.error + dot(r[rough:], radii[rough:]) for f, r in zip(self.field, slopes)
        ]
        # A flow leaves the line `centre + t * velocity` by at most `h * stray`. If that is below
        # `drift`, none gets to the guess's edge. Any NaN in the field shows here too.
        self.excess = maximum(h * stray - d for stray, d in zip(self.strays, drift))

    def _signalled(self, signals: Sequence[Signal], inputs: Mapping[Node, Form]) -> None:
        """Give the domain an axis for each signal."""
        self.within, self._groups = self.enclose, []
        if not (signals or inputs):
            return
        old, start = self.enclose.domain, self._still
        for count, radius in [
            *((len(signal.variables), signal.radius) for signal in signals),
            *((1, form.error) for form in inputs.values()),
        ]:
            axes = range(start, start := start + count)
            self._groups.append([[ZERO] * axis + [radius] for axis in axes])
        more = [ZERO] * (start - self._still)
        domain = Ellipsotope(
            old.generators, [*old.box, *more], old.shape, [*old.balls, *self._groups]
        )
        forms = {
            node: replace(form, slopes=(*form.slopes, *more))
            for node, form in self.enclose.forms.items()
        }
        axis = self._still
        for signal in signals:
            for variable, centre in zip(signal.variables, signal.centres):
                forms[variable], axis = domain.coordinate(axis, centre), axis + 1
        for u, form in inputs.items():
            unit = [ONE if i == axis else ZERO for i in range(self._still, start)]
            forms[u] = replace(form, slopes=(*form.slopes, *unit), error=ZERO)
            forms[u], axis = replace(forms[u], size=form.size + form.error), axis + 1
        self.within = Enclosure(domain, forms)

    def advanced(self, radii: Vector) -> tuple[ReachSet, list[Node], list[Node]]:
        """The next section, the error that this step adds to each state, and the part of that which
        comes from cutting the series short. The ellipsoid is kept small as measured by `radii`.

        With `y = x - middle`, `d = E w ± e`, and `y'` in `b ± range`:

            y(h) = y + (h + h^2 A / 2)(b + A y) + h^3 A^2 y' / 6 + integral of (1 + (h - s) A) d
        """
        field, h, domain, still = self.field, self._h, self.within.domain, self._still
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
        start = [c - m for c, m in zip(self._section.centre, self._middle)]
        terms = zip(self._middle, times(flow, start), b, times(A, b), times(A2, b))
        centre = [
            m + (y + h * one + second * two + third * three) for m, y, one, two, three in terms
        ]

        ranges = [domain.reach(f.slopes) + f.error for f in field]
        gross = [f.size for f in field]  # each bounds |b| + |A| radii + e
        once = times(sizes(A), gross)
        rounding = [
            len(domain.box) * SLACK * (abs(m) + radius + h * s0 + second * s1 + third * s2) + TINY
            for m, radius, s0, s1, s2 in zip(
                self._middle, domain.radii, gross, once, times(sizes(A), once)
            )
        ]
        # A signal acts by its mean over the step, to within a quarter of `h^2 |A E| w`.
        uneven = [0.5 * dot(row[still:], domain.radii[still:]) for row in sizes(squared)]
        parts = zip(times(sizes(A), e), uneven, times(sizes(A2), ranges))
        cut = [second * (passed + own) + third * tail for passed, own, tail in parts]
        errors = [h * own + short + r for own, short, r in zip(e, cut, rounding)]
        pushes = [[times(flow, column) for column in group] for group in self._groups]
        moved = self._section.through([row[:still] for row in flow], centre)
        return replace(moved, shape=grown(moved.shape, errors, radii, pushes)), errors, cut


def _about(domain: Ellipsotope, variables: Vector, centre: Vector) -> Enclosure:
    return Enclosure(domain, {v: domain.coordinate(i, centre[i]) for i, v in enumerate(variables)})
