"""Predict the state at which a new input will take effect, and bound the error of that prediction.

A backup's controller sees this *predicted state*. The delay then amounts to a bounded error in the
controller's argument, which is all that flowpipes and premises need to know of it. With no delay,
the predicted state is the estimate itself.

The prediction is Euler's method on the nominal plant, from the estimate and the inputs that are
under way. Many short steps make its error small without any smoothness of the field.
"""

import math
from collections.abc import Sequence

from safecert.core.compiler.scan import Stage
from safecert.core.graph import (
    ONE,
    ZERO,
    Node,
    branched,
    can_jump,
    derivative,
    if_less,
    maximum,
    minimum,
    or_else,
    parameter,
    substitute,
    total,
    variables,
    walk,
)
from safecert.core.graph.structure import influencing
from safecert.core.model.closed_loop import ClosedLoop
from safecert.core.model.inputs import InputSet
from safecert.core.model.plant import Plant
from safecert.core.model.timing import Timing
from safecert.core.sets.affine import NAN, TINY, Ellipsotope, Form, dot, down, up
from safecert.core.sets.ellipsoids import Matrix, times
from safecert.core.sets.enclosure import Enclosure

Interval = tuple[Node, Node]
_STEPS = 256  # The prediction takes at least this many steps in all.
# Its rounding is taken to be below these shares of each state's size, and of how far it can move.
_OF_SIZE, _OF_TRAVEL = 1e-12, 1e-9


def unknown_input(input_set: InputSet) -> tuple[list[Node], list[Node]]:
    """Return the middle and the half-widths of a box that holds `U`.

    The middle stands in for an input that is under way but is not known, as before the first call.
    """
    lower, upper = input_set.outer_box
    return [*map(parameter, (lower + upper) / 2)], [*map(parameter, (upper - lower) / 2)]


def prediction_stages(plant: Plant, timing: Timing) -> list[Stage]:
    """Return stages that map an estimate and the pending inputs, oldest first, to a prediction."""
    if not timing.delay:
        return [Stage(plant.x, outputs=plant.x)]
    x, u, (h,) = plant.x, plant.u, variables("the prediction", 1)
    later, count = variables("the prediction", (timing.pending - 1) * len(u)), _steps_each(timing)
    carried, uncertainty = [*x, *u, *later, h], plant.effective_uncertainty
    rates = uncertainty.nominal if uncertainty else plant.dynamics
    start = Stage(carried[:-1], [*carried[:-1], parameter(timing.first_span / count)])
    step = Stage(carried, [v + h * rate for v, rate in zip(x, rates)], repeats=count)
    shift = Stage(carried, [*x, *later, *u, parameter(_longest_step(timing))])
    return [start, step, *[shift, step] * (timing.pending - 1), Stage(carried, outputs=x)]


def _steps_each(timing: Timing) -> int:
    """Return the number of steps that the prediction takes for each pending input."""
    return max(8, math.ceil(_STEPS / timing.pending))


def _longest_step(timing: Timing) -> float:
    return min(timing.delay, timing.period or 0) / _steps_each(timing)


class PredictionError:
    """Bounds how far the predicted state is from the true one, when the new input takes effect.

    The bound holds for any error of the estimate, any pending inputs and any uncertainty within
    their bounds. It is NaN if the plant may move too fast, within the delay, for it to be found.

    Let `J` bound the magnitudes of the field's Jacobian over a *region* about the true state. Both
    the distance that the true state has come, and the prediction's error, then grow no faster than
    the solutions of linear equations in `J`. That is the comparison principle (Müller, 1926). The
    region is guessed, and the bound counts only if those two distances keep within it.

    Attributes:
        states: the states that the controller depends on, now or later, or that any `functions`
            do. Only these get a bound.
    """

    def __init__(self, loop: ClosedLoop, functions: Sequence[Node] = ()) -> None:
        plant, input_set, timing = loop.plant, loop.input_set, loop.timing
        self._plant, self._timing, self._delay = plant, timing, parameter(timing.delay)
        moving = plant.real_dynamics if timing.delay else [ZERO] * len(plant.x)
        self.states = x = influencing(plant.x, moving, functions or loop.controller)
        errors = dict(zip(plant.x, map(parameter, timing.state_error)))
        self._first_error = [errors.get(v, ZERO) for v in x]
        self._rates = [rate for v, rate in zip(plant.x, plant.real_dynamics) if v in x]
        # These are the middle and the half-width of each input, and of each uncertain entry.
        self._ranges = dict(zip(plant.u, zip(*unknown_input(input_set))))
        if uncertainty := plant.effective_uncertainty:
            sides = (map(parameter, side) for side in (uncertainty.centre, uncertainty.half))
            self._ranges |= dict(zip(uncertainty.w, zip(*sides)))

    def __call__(self, box: Sequence[Interval], unknown: Node, least: Sequence[Node]) -> list[Node]:
        """Return a bound for each state, if the true state is in `box` at the end of the delay.

        A state that is not among `states` gets 0. `unknown` is the time within the delay for which
        the input is not known. `least` is a hint, which widens the guessed region in each state.
        Further entries of `box` and `least`, such as those of a lifted plant, are ignored.
        """
        x, bounds = self._plant.x, self._first_error
        if self._timing.delay and self.states:
            chosen = [x.index(v) for v in self.states]
            bounds = self._bounds([box[i] for i in chosen], unknown, [least[i] for i in chosen])
        known = dict(zip(self.states, bounds))
        return [known.get(v, ZERO) for v in x]

    def _bounds(self, box: list[Interval], unknown: Node, least: list[Node]) -> list[Node]:
        n, m, delay = len(box), len(self._plant.u), self._delay
        # The Jacobian has a column for each state, each input, and each uncertain entry.
        sides = branched(self._rates)
        columns = [derivative(sides, {v: ONE}) for v in (*self.states, *self._ranges)]
        slopes = [list(row) for row in zip(*columns)]
        halves = [half for _, half in self._ranges.values()]

        def start(J: Matrix) -> list[Node]:
            """Return the estimate's error, plus all that an unknown input can add to it."""
            pushes = (dot(row[n:], halves[:m]) for row in J)
            return [error + dot([unknown], [p]) for error, p in zip(self._first_error, pushes)]

        speeds = list(map(_magnitude, self._over(box, [ZERO] * n)(self._rates)))
        guessed = speeds
        if can_jump(self._rates):
            nearby = [2 * delay * v + e + s for v, e, s in zip(speeds, self._first_error, least)]
            guessed = list(map(_magnitude, self._over(box, nearby)(self._rates)))
        corner = {v: middle + half for v, (middle, half) in self._ranges.items()}
        corner |= {v: (low + high) * 0.5 for v, (low, high) in zip(self.states, box)}
        usual = [[_size(entry) for entry in substitute(row, corner)] for row in slopes]
        reach = [1.5 * r + s for r, s in zip(self._grown(usual, start(usual), guessed), least)]

        region, h = self._over(box, reach), parameter(_longest_step(self._timing))
        J, M, jumps = [], [], []
        for i, (rate, row) in enumerate(zip(self._rates, slopes)):
            forms, jump = self._row(region, rate, row)
            J.append([ZERO if s is ZERO else _magnitude(f) for s, f in zip(row, forms)])
            # A state's own damping adds no error, as long as Euler's method is stable on it.
            own = maximum([forms[i].high, -forms[i].low - 2 / h, ZERO])
            M.append([own if k == i and row[k] is not ZERO else J[i][k] for k in range(n)])
            jumps.append(jump)
            if jump is not ZERO:
                speeds[i] = if_less(0, jump, _magnitude(region([rate])[0]), speeds[i])
        travel = self._grown(J, [ZERO] * n, speeds)
        fastest = [v + more for v, more in zip(speeds, times(J, travel))]
        # Within one step the true state moves on, but Euler's method keeps the step's first rate.
        forcing = [
            dot([h], [defect]) + dot(row[n + m :], halves[m:]) + jump + _OF_TRAVEL * v
            for defect, row, jump, v in zip(times(J, fastest), J, jumps, fastest)
        ]
        rounded = [
            error + _OF_SIZE * (maximum([-low, high]) + moved)
            for error, (low, high), moved in zip(start(J), box, travel)
        ]
        errors = self._grown(M, rounded, forcing)

        # The region matters only in the states that those bounds were taken over.
        read = set(walk([*(s for row in slopes for s in row), *filter(_may_fail, self._rates)]))
        parts = zip(self.states, reach, travel, errors)
        spare = minimum([ONE, *(side - moved - e for v, side, moved, e in parts if v in read)])
        return [if_less(spare, 0, NAN, error) for error in errors]

    def _row(self, region: Enclosure, rate: Node, row: list[Node]) -> tuple[list[Form], Node]:
        """Return the forms of one row of the Jacobian over the region, and a bound on any jump.

        Where the rate may jump, or has no finite slope, the second value bounds all that it can
        change under one input. Its slopes then count as 0, except for those of the inputs.
        """
        if not _may_fail(rate):
            return region(row), ZERO
        n, u = len(self.states), self._plant.u
        (value,) = region([rate])
        continuous, forms = region.continuous, region(row)
        finite = if_less(total(map(_magnitude, [value, *forms])), math.inf, continuous, 0)
        smooth, gains = or_else(finite, 0), forms[n : n + len(u)]
        (drift,) = region(substitute([rate], dict.fromkeys(u, ZERO)))
        widths = [gain.high - gain.low for gain in gains]
        jump = drift.high - drift.low + dot(widths, list(map(_magnitude, region(u)))) + TINY
        kept = [
            region.domain.interval(if_less(0, smooth, f.low, 0), if_less(0, smooth, f.high, 0))
            for f in forms
        ]
        return [*kept[:n], *gains, *kept[n + len(u) :]], if_less(0, smooth, 0, jump)

    def _over(self, box: list[Interval], reach: Sequence[Node]) -> Enclosure:
        """Return plain intervals over the widened box, with any input and any uncertainty."""
        domain = Ellipsotope([], [])
        ends = {v: (low - r, high + r) for v, (low, high), r in zip(self.states, box, reach)}
        ends |= {v: (middle - half, middle + half) for v, (middle, half) in self._ranges.items()}
        return Enclosure(domain, {v: domain.interval(down(a), up(b)) for v, (a, b) in ends.items()})

    def _grown(self, A: Matrix, start: Sequence[Node], rate: Sequence[Node]) -> list[Node]:
        """Return a bound on `z` after the delay, where `z' = A z + rate` and nothing is negative.

        It is the sum `S` of the first `K` terms of the exponential series, divided by `1 - r`, if
        `delay A` times the last term is at most `r S` with `r < 1`. For then `r S / (1 - r)`, times
        the power `K + 1` of the share of the delay, grows faster than the rest of the series.
        """
        A = [[dot([self._delay], [entry]) for entry in row[: len(A)]] for row in A]
        term = [a + dot([self._delay], [b]) for a, b in zip(times(A, start), rate)]
        sums = [a + b for a, b in zip(start, term)]
        for k in range(2, len(A) + 6):
            term = [dot([entry], [ONE / k]) for entry in times(A, term)]
            sums = [a + b for a, b in zip(sums, term)]
        rest = (a / (b + TINY) for a, b in zip(times(A, term), sums) if a is not ZERO)
        share = maximum([ZERO, *rest])
        return [dot([s], [if_less(share, 0.9, (1 + 1e-9) / (1 - share), NAN)]) for s in sums]


def _may_fail(rate: Node) -> bool:
    """Return whether a rate may jump, or be undefined, or have an infinite slope."""
    return rate.partial or can_jump([rate])


def _magnitude(form: Form) -> Node:
    return maximum([-form.low, form.high])


def _size(entry: Node) -> Node:
    """Return an entry's magnitude for a guess, in which NaN may as well be 0."""
    return entry if entry is ZERO else or_else(abs(entry), 0)
