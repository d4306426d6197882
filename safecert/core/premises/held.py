"""The inequalities that show, over one box, that a function stays non-negative for a held period.

From a state `x` of the box, the input `u = k(x + e)` is held for the period `P`, where `e` is any
error in the predicted state. One step of the flowpipe gives an a priori enclosure, which holds the
state throughout that period. That alone cannot clear a box across the boundary of a function `c`.
But `c(x) >= 0` stays true if

    c(x) + P c'(x, u) + P^2 / 2 min(c'', 0) >= 0,    with c'' anywhere in the enclosure,

since Taylor's lower bound is concave in time, and is not negative at either end. Where `c'` may
jump, `c(x) + P min(c', 0) >= 0` must hold instead. A disturbance that switches within the period
gives a mean of such bounds, provided that `c''` is enclosed over all of its values.
"""

from collections.abc import Sequence

from safecert.core.flowpipe.generators import Generators
from safecert.core.flowpipe.step import TaylorStep
from safecert.core.flowpipe.taylor_model import TaylorField, TaylorModel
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
from safecert.core.graph.structure import influencing
from safecert.core.premises.boundary import INFINITY, BoxResult, as_share, largest_known
from safecert.core.premises.terminal_set import TerminalSet
from safecert.core.sets.affine import TINY, Ellipsotope, Form, add, combine, dot, down, pick, up
from safecert.core.sets.enclosure import Enclosure
from safecert.core.sets.quadratic import QuadraticProducts
from safecert.core.sets.terms import Terms
from safecert.support.arrays import Array

Interval = tuple[Node, Node]


class APrioriEnclosure:
    """All the states that flows from one box pass through in a period, with the input held.

    `enclose` has forms for the states in the box, and `inputs` are the controller's forms there.
    `speeds` are a hint at how fast each state moves.

    Attributes:
        states: the states that `functions` depend on, now or later. Only these are enclosed.
    """

    def __init__(
        self,
        terminal: TerminalSet,
        enclose: Enclosure,
        inputs: Sequence[Form],
        functions: Sequence[Node],
        period: float,
        speeds: Array,
    ) -> None:
        loop, lift, domain = terminal.loop, terminal.lift, enclose.domain
        self._plant = plant = loop.plant
        self._enclose, self._period = enclose, parameter(period)
        self.states = influencing(plant.x, plant.dynamics, functions)

        # A signal may have any value on the way, and another at the instant whose rate is taken.
        (self._field_on_way, on_way), (self._field_now, now) = (
            lift.with_free_signals() if lift else (list(plant.dynamics), {}) for _ in range(2)
        )
        self._signals = on_way | now
        self._rates = [rate for x, rate in zip(plant.x, self._field_on_way) if x in self.states]

        self._held_input = variables("the held input", len(plant.u))
        if loop.backup.saturated:
            bounds = zip(*loop.input_set.outer_box)
            inputs = [_within(domain, u, *map(parameter, ends)) for u, ends in zip(inputs, bounds)]
        enclose.forms.update(zip(self._held_input, inputs))
        self._inputs = [(form.low, form.high) for form in inputs]

        usual = [parameter(v) for x, v in zip(plant.x, speeds) if x in self.states]
        starts = enclose(self.states)
        self._starts = [(form.low, form.high) for form in starts]
        step = self._step(usual)
        self._valid = or_else(if_less(step.excess, 0, 1, 0), 0)
        # Intervals can tell that a state moves only one way, which matters in an unbounded box.
        moves = self._moves(self._after(self._moves(step.enclose)))
        self._coarse = self._after(moves)
        # The same enclosure in affine forms is tighter, but only the second derivative needs that.
        moved = map(add, starts, (domain.interval(*move) for move in moves))
        self._fine = Enclosure(domain, dict(zip([*self.states, *plant.u], [*moved, *inputs])))
        self._fine.forms.update({w: domain.interval(*ends) for w, ends in self._signals.items()})

    def keeps(self, function: Node) -> BoxResult:
        """Test that a function stays non-negative, from each state of the box at which it is."""
        plant, coarse, period = self._plant, self._coarse, self._period
        (throughout,) = coarse([function])
        continuous = coarse.continuous
        rate = _rate(function, plant.x, self._field_now)
        (rates,) = coarse([rate])
        smooth = minimum([continuous, coarse.continuous])
        (second_derivative,) = self._fine([_rate(rate, plant.x, self._field_on_way)])

        field_at_start = plant.closed_loop(self._held_input)
        value, first_rate = self._enclose([function, _rate(function, plant.x, field_at_start)])
        dip = down(down(period * minimum([second_derivative.low, ZERO])) * 0.5) - TINY
        low, high = self._linear_part(value, first_rate)
        second_order = if_less(0, smooth, low + down(period * dip), -1)
        first_order = maximum([value.low, ZERO]) + down(period * rates.low) - TINY
        bounds = [throughout.low, second_order, if_less(0, continuous, first_order, -1)]
        passed = if_less(0, largest_known(*bounds), self._valid, 0)
        share = as_share(-second_order / (high - low))
        return BoxResult(passed, (1 - passed) * if_less(0, smooth, share, 0.5))

    def _step(self, usual_speeds: Sequence[Node]) -> TaylorStep:
        """Return the flowpipe's step of one period, from the box about the states and inputs.

        The step is never advanced, so the signals can be taken for inputs that are held.
        """
        x = [*self.states, *self._plant.u, *self._signals]
        terms = Terms(len(x), signals=[], symbols=[1], pairs=[(0, 0)])
        field = TaylorField(terms, x, self._rates, QuadraticProducts, thin=True, boxed=True)
        forms = self._after([(ZERO, ZERO)] * len(self.states)).forms
        centre = [forms[v].centre for v in x]
        model = TaylorModel({(): centre}, [], Generators(), [forms[v].error for v in x])
        # Any guess is sound. This one is most of the range of each rate, over rough steps.
        moves, spread = [ZERO] * len(self.states), list[Node]()
        for _ in range(2):
            rates = self._after([(-move, move) for move in moves])(self._rates)
            spread = [0.75 * (r.high - r.low) + v / 8 + 1e-280 for r, v in zip(rates, usual_speeds)]
            moves = [self._period * (s + maximum([-r.low, r.high])) for r, s in zip(rates, spread)]
        return TaylorStep(field, model, self._period, lambda _: spread, [literal(1e100)] * len(x))

    def _moves(self, throughout: Enclosure) -> list[Interval]:
        """Return how far each state can move, given an enclosure that holds it all the period."""
        return [
            (
                down(self._period * minimum([rate.low, ZERO])),
                up(self._period * maximum([rate.high, ZERO])),
            )
            for rate in throughout(self._rates)
        ]

    def _after(self, moves: Sequence[Interval]) -> Enclosure:
        """Return an enclosure over the box widened by these moves, in plain intervals for speed."""
        domain = Ellipsotope([], [])
        states = [(down(a + c), up(b + d)) for (a, b), (c, d) in zip(self._starts, moves)]
        known = [
            *zip([*self.states, *self._plant.u], [*states, *self._inputs]),
            *self._signals.items(),
        ]
        return Enclosure(domain, {v: domain.interval(*ends) for v, ends in known})

    def _linear_part(self, value: Form, rate: Form) -> Interval:
        """Return bounds on `value + P rate` over the part of the box where `value >= 0`.

        There `value + P rate >= m value + P rate` for any `m <= 1`. The lower bound is the best of
        `m = 1`, the `m` that cancels most of the slope, and plain intervals.
        """
        domain, period = self._enclose.domain, self._period
        weighted = [slope * side * side for slope, side in zip(value.slopes, domain.box)]
        length = dot(weighted, value.slopes)
        best = ZERO if length is ZERO else -period * dot(weighted, rate.slopes) / length
        forms = [
            domain.tightened(combine([(period, rate), (m, value)], -INFINITY, INFINITY))
            for m in (ONE, or_else(minimum([best, ONE]), 0))
        ]
        plain = down(maximum([value.low, ZERO]) + down(period * rate.low)) - TINY
        low = maximum(or_else(end, -INFINITY) for end in (plain, *(form.low for form in forms)))
        return low, forms[0].high


def _rate(function: Node, x: Sequence[Node], field: Sequence[Node]) -> Node:
    """Return the rate of a function along a field, with each kink written as a branch.

    The `rescue` node stands for 1. It keeps the graph from folding constants such as `3 * 0.1`,
    whose rounding the enclosure would not see.
    """
    (sides,), used = branched([function]), set(walk([function]))
    one = apply("rescue", x[0])
    return total(
        derivative([sides], {v: one})[0] * (one * f) for v, f in zip(x, field) if v in used
    )


def _within(domain: Ellipsotope, form: Form, low: Node, high: Node) -> Form:
    """Return the form, or the interval `low..high` where that is narrower or the form is NaN."""
    return pick(or_else(form.error, INFINITY), (high - low) * 0.5, form, domain.interval(low, high))
