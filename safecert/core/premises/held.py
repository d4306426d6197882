"""What the enclosures must show of each box, for the held premise to be proved.

From a state `x` of the box the input `u = k(x)` is held. Picard's iteration gives a *sweep*, which
holds the state throughout the period `P`. A face `c` then stays non-negative throughout if

    c(x) + P c'(x, u) + P^2 / 2 min(c'', 0) >= 0,    with c'' anywhere in the sweep,

since Taylor's lower bound is concave in time, and not negative at either end. Where `c'` may jump,
`c(x) + P min(c', 0) >= 0` must hold instead. A signal that switches gives a mean of such bounds,
provided that `c''` is enclosed over all of its values.
"""

from collections.abc import Sequence

from safecert.core.graph import (
    ONE,
    ZERO,
    Node,
    apply,
    branched,
    derivative,
    if_less,
    literal,
    maximum,
    minimum,
    or_else,
    parameter,
    total,
    variables,
    walk,
)
from safecert.core.sets.affine import Ellipsotope, Form, add, combine, dot, down, pick, up
from safecert.core.sets.enclosure import Enclosure
from safecert.steering.falsification.inspection import Inspection

_INFINITY = literal(float("inf"))
_INFLATION = 1.5
_ROUNDS = 2
Range = tuple[Node, Node]


class Sweeps:
    """`enclose` has forms for the states."""

    def __init__(
        self, site: Inspection, enclose: Enclosure, faces: Sequence[Node], period: Node
    ) -> None:
        self._plant, self._enclose, self._period = site.problem.plant, enclose, period
        plant, bounds, backup = self._plant, site.problem.input_set, site.backup
        usual, lift = site.speeds, site.space.lift
        self.states = _moving(plant.x, plant.dynamics, faces)
        # A signal may have any value on the way, and another at the instant whose rate is taken.
        (self._earlier, free), (self._later, others) = (
            lift.loosened() if lift else (list(plant.dynamics), {}) for _ in range(2)
        )
        self._free = free | others
        self._rates = [rate for x, rate in zip(plant.x, self._earlier) if x in self.states]
        self._held = variables("the held input", len(plant.u))
        inputs = enclose(backup.controller or ())
        if backup.saturated:
            ends = zip(*bounds.outer_box)
            inputs = [_within(enclose.domain, u, *map(parameter, e)) for u, e in zip(inputs, ends)]
        enclose.forms.update(zip(self._held, inputs))
        self._inputs = [(form.low, form.high) for form in inputs]
        starts = [(form.low, form.high) for form in enclose(self.states)]
        floors = [period * parameter(size) for x, size in zip(plant.x, usual) if x in self.states]
        self._sweep, moves, self._valid = self._picard(starts, floors)
        domain = enclose.domain
        swept = map(add, enclose(self.states), (domain.interval(*move) for move in moves))
        self._fine = Enclosure(domain, dict(zip([*self.states, *plant.u], [*swept, *inputs])))
        self._fine.forms.update({v: domain.interval(*ends) for v, ends in self._free.items()})

    def _over(self, ranges: Sequence[Range]) -> Enclosure:
        """In plain intervals, which are cheap. Only the second derivative needs more."""
        domain = Ellipsotope([], [])
        known = [
            *zip([*self.states, *self._plant.u], [*ranges, *self._inputs]),
            *self._free.items(),
        ]
        return Enclosure(domain, {v: domain.interval(*ends) for v, ends in known})

    def _picard(
        self, starts: Sequence[Range], floors: Sequence[Node]
    ) -> tuple[Enclosure, list[Range], Node]:
        """If no rate in `start + moves` carries a state beyond those moves, none gets there.

        Gives an enclosure over the sweep, the moves within it, and 1 if that was shown.
        """

        def reach(enclose: Enclosure) -> list[Range]:
            return [
                (
                    down(self._period * minimum([f.low, ZERO])),
                    up(self._period * maximum([f.high, ZERO])),
                )
                for f in enclose(self._rates)
            ]

        sweep = self._over(starts)
        reached = moves = reach(sweep)
        for _ in range(_ROUNDS):
            spare = [(high - low) * (_INFLATION - 1) + 1e-280 for low, high in reached]
            spare = [room + floor * 0.125 for room, floor in zip(spare, floors)]
            moves = [(low - room, high + room) for (low, high), room in zip(reached, spare)]
            sweep = self._over([(down(a + c), up(b + d)) for (a, b), (c, d) in zip(starts, moves)])
            reached = reach(sweep)
        inside = (minimum([c - a, b - d]) for (a, b), (c, d) in zip(moves, reached))
        return sweep, reached, or_else(if_less(0, minimum(inside), 1, 0), 0)

    def keeps(self, face: Node) -> tuple[Node, Node]:
        """1 if the face stays non-negative from every state of the box where it is; a suspicion."""
        plant, sweep, period = self._plant, self._sweep, self._period
        (direct,) = sweep([face])
        continuous = sweep.smooth
        rate = _rate(face, plant.x, self._later)
        (rates,) = sweep([rate])
        smooth = minimum([continuous, sweep.smooth])
        (bends,) = self._fine([_rate(rate, plant.x, self._earlier)])

        first = _rate(face, plant.x, plant.closed_loop(self._held))
        value, first_form = self._enclose([face, first])
        dip = down(down(period * minimum([bends.low, ZERO])) * 0.5) - 1e-290
        low, high = self._least(value, first_form)
        taylor = if_less(0, smooth, low + down(period * dip), -1)
        plain = maximum([value.low, ZERO]) + down(period * rates.low) - 1e-290
        reasons = [direct.low, taylor, if_less(0, continuous, plain, -1)]
        shown = maximum([ZERO, *(or_else(reason, 0) for reason in reasons)])
        clear = if_less(0, shown, self._valid, 0)
        share = or_else(minimum([maximum([-taylor / (high - low), ZERO]), ONE]), 0.5)
        return clear, (1 - clear) * if_less(0, smooth, share, 0.5)

    def _least(self, value: Form, rate: Form) -> Range:
        """A range from the least of `value + P rate` where the value is not negative. Any share of
        the value up to all of it may be left out there, or more: take what cancels most slope.
        """
        domain, period = self._enclose.domain, self._period
        weighted = [slope * side * side for slope, side in zip(value.slopes, domain.box)]
        length = dot(weighted, value.slopes)
        best = ZERO if length is ZERO else -period * dot(weighted, rate.slopes) / length
        forms = [
            domain.tightened(combine([(period, rate), (share, value)], -_INFINITY, _INFINITY))
            for share in (ONE, or_else(minimum([best, ONE]), 0))
        ]
        plain = down(maximum([value.low, ZERO]) + down(period * rate.low)) - 1e-290
        low = maximum(or_else(end, -_INFINITY) for end in (plain, *(form.low for form in forms)))
        return low, forms[0].high


def _moving(x: Sequence[Node], field: Sequence[Node], functions: Sequence[Node]) -> list[Node]:
    """The states that these functions depend on, now or later."""
    used: set[Node] = set()
    while (
        fresh := set(walk([*functions, *(f for v, f in zip(x, field) if v in used)])) & {*x} - used
    ):
        used |= fresh
    return [v for v in x if v in used]


def _rate(function: Node, x: Sequence[Node], field: Sequence[Node]) -> Node:
    """With each kink as a branch. No constant is folded with a rounding, as `2 * 0.1` would be."""
    (sides,), used = branched([function]), set(walk([function]))
    one = apply("rescue", x[0])
    return total(
        derivative([sides], {v: one})[0] * (one * f) for v, f in zip(x, field) if v in used
    )


def _within(domain: Ellipsotope, form: Form, low: Node, high: Node) -> Form:
    """The form, or this range where that is narrower or the form is NaN."""
    return pick(
        or_else(form.error, _INFINITY), (high - low) * 0.5, form, domain.interval(low, high)
    )
