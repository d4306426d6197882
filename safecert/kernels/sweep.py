"""A backup's flow with its error controlled, and its conditions checked at every instant.

One step is RK4, and Hermite's cubic through its ends stands for the flow in between.

1. The step's error is measured twice. The cubic's *defect*, by which it fails the equation, is an
   estimate (as in Enright's defect control). An enclosure of the field over the whole step bounds
   what any samples could miss, such as a ripple or a short pulse. Both must be within tolerance.
2. A shadow flow is pushed away by those errors at each step, and so shows how the dynamics carry
   them on. Its distance makes the flow's *doubt*: a half-width for each state.
3. The conditions are enclosed over the cubic, widened by the doubt. The step counts if they hold.

The sweep is rigorous. The doubt is a cautious estimate, where the proof's tubes have a bound.
"""

from dataclasses import dataclass
from enum import IntEnum

from safecert.enclosures.affine import dot
from safecert.enclosures.segments import Vector, enclose_along, enclose_segment
from safecert.graph import (
    ONE,
    ZERO,
    Node,
    apply,
    gradient,
    if_less,
    literal,
    maximum,
    minimum,
    or_else,
    parameter,
    substitute,
    variables,
    walk,
)
from safecert.graph.reciprocals import share_reciprocals
from safecert.kernels.compiler.scan import Stage
from safecert.kernels.flows import runge_kutta
from safecert.study import Backup, Problem
from safecert.study.inputs import TOLERANCE
from safecert.support.arrays import Array

STEPS_AT_ONCE = 8
_DEFECT_AT = (3 - 3**0.5) / 6  # where a cubic's slope errs most. No ripple keeps time with it
_SHADOW = 8  # the shadow takes this fraction of each error, so that a sliding mode can absorb it
_OVERESTIMATE = 16  # of a smooth rate's curvature by its enclosure, as a rule
_ROUNDING = 1e-10  # of a state's scale. A state that near a boundary is on it
_INPUT_ROOM = 1e-6  # of U's size, between the ends of a step: a controller may ride U's boundary
_UNENCLOSED = 1 / 1024  # of the horizon: the longest step where the field has no enclosure
_SHORTEST = 1e-13  # of the horizon
_INFINITY = float("inf")


class Outcome(IntEnum):
    FLYING = 0
    RECOVERS = 1
    BREAKS = 2  # a constraint
    LEAVES = 3  # U
    MISSES = 4  # the terminal set
    DOUBTFUL = 5  # it passes within its doubt of one of those
    TOO_LONG = 6


FAULTS = (Outcome.BREAKS, Outcome.LEAVES, Outcome.MISSES)
CAUSES = {
    Outcome.BREAKS: "breaks a constraint that the time samples miss",
    Outcome.LEAVES: "leaves U, which the time samples miss",
    Outcome.MISSES: "misses the terminal set when it is integrated accurately",
    Outcome.DOUBTFUL: "passes too near a boundary, or an undefined state, to tell",
    Outcome.TOO_LONG: "needs too many steps to follow",
}


@dataclass
class Lane:
    """What one flow carries from step to step. Only `trusted` flows can recover."""

    outcome: Node
    left: Node  # time
    step: Node
    tolerance: Node  # of each state's scale, for each step
    trusted: Node  # 0 once the doubt has touched a condition. It flies on, to learn the cause
    state: Vector
    gap: Vector  # to the shadow

    def flat(self) -> list[Node]:
        clock = [self.outcome, self.left, self.step, self.tolerance, self.trusted]
        return [*clock, *self.state, *self.gap]

    @property
    def doubt(self) -> list[Node]:
        return [_SHADOW * abs(gap) for gap in self.gap]


def _pushed(gap: Node, defect: Node, unseen: Node, bend: Node) -> Node:
    """The shadow's gap after a step's errors. The doubt is never less than the step's bound.

    That bound also holds the rate's plain curvature, which RK4 does sum. So from step to step, only
    the part adds up that the curvature in the samples does not explain.
    """
    added = maximum([defect, unseen - _OVERESTIMATE * bend])
    size = maximum([abs(gap) + added * (1 / _SHADOW), unseen * (1 / _SHADOW)])
    return if_less(gap, 0, -size, size)


class Sweep:
    """The stages of one backup's flight. `scale` holds a typical range for each state."""

    def __init__(self, problem: Problem, backup: Backup, scale: Array) -> None:
        self._problem, self._backup, self._x = problem, backup, problem.plant.x
        self._horizon, self._scale = parameter(backup.horizon), list(map(parameter, scale))
        self._field = problem.plant.closed_loop(backup.controller or ())
        excess = problem.input_set.excess(backup.controller or ())
        self._input_room = [] if backup.saturated else [TOLERANCE - excess]
        used = set(walk([*self._field, *problem.psi, *backup.components, *self._input_room]))
        # A state may be far beyond the grid, so its own size counts too.
        sizes = [scale + abs(x) * 0.01 for x, scale in zip(self._x, self._scale)]
        self._metric = [1 / size if x in used else ZERO for x, size in zip(self._x, sizes)]
        outcome, left, step, tolerance, trusted = variables("the flight", 5)
        gap = variables("the flight", len(self._x))
        self._now = Lane(outcome, left, step, tolerance, trusted, self._x, gap)

    def start(self) -> Stage:
        """From a state and a tolerance, a lane."""
        tolerance, nothing = self._now.tolerance, [ZERO] * len(self._x)
        first = self._horizon * (_DEFECT_AT / 8)
        lane = Lane(ZERO, self._horizon, first, tolerance, ONE, self._x, nothing)
        return Stage([*self._x, tolerance], outputs=lane.flat())

    def advance(self) -> tuple[Stage, Stage]:
        """From a lane, that lane some attempts later."""
        flat = self._now.flat()
        steps = Stage(flat, self._step().flat(), repeats=STEPS_AT_ONCE, fused=True)
        return steps, Stage(flat, outputs=flat)

    def finish(self) -> Stage:
        """From a lane that has ended, its outcome, now that the terminal set has had its say."""
        now, components = self._now, self._backup.components
        forms = enclose_segment(self._x, self._x, [ZERO] * len(self._x), now.doubt)(components)
        rounding = list(map(self._rounding, components))
        surely = or_else(minimum(form.low + r for form, r in zip(forms, rounding)), -1)
        arrives = if_less(minimum([surely, now.trusted - 1]), 0, Outcome.DOUBTFUL, Outcome.RECOVERS)
        arrives = if_less(self._at_best(components, now.doubt), 0, Outcome.MISSES, arrives)
        outcome = if_less(Outcome.RECOVERS, now.outcome, now.outcome, arrives)
        return Stage(now.flat(), outputs=[outcome])

    def _step(self) -> Lane:
        now, x = self._now, self._x
        h = minimum([now.step, now.left])
        after = runge_kutta(self._field, x, h)
        middle, half, bulge, defect, bend = self._cubic(after, h)
        unseen = self._unseen(middle, half, bulge, h)
        errors = map(maximum, zip(defect, unseen))
        error = maximum(
            own * weight for own, weight in zip(errors, self._metric) if weight is not ZERO
        )
        error = or_else(maximum([error, ZERO]) / now.tolerance, _INFINITY)

        shadow = substitute(after, {v: v + gap for v, gap in zip(x, now.gap)})
        gap = list(
            map(_pushed, (far - near for far, near in zip(shadow, after)), defect, unseen, bend)
        )
        new = Lane(ZERO, now.left - h, h, now.tolerance, now.trusted, after, gap)

        doubts = zip(bulge, now.doubt, new.doubt)
        width = [own + now.trusted * maximum(both) for own, *both in doubts]
        fault = if_less(1, error, 0, self._fault(new))
        # A flow that is past a condition, but within its doubt, flies on to show how far it goes.
        grazes = maximum([if_less(1, error, 0, self._grazes(after)), self._grazes(x)])
        room = if_less(0, grazes, 0, self._room(middle, half, width))
        # Not negative just if the step counts. Neither part can be NaN.
        counts = if_less(0, fault, -1, minimum([1 - error, room]))

        def kept(fresh: Node, old: Node) -> Node:
            return if_less(if_less(0, now.outcome, -1, counts), 0, old, fresh)

        ended = if_less(counts, 0, fault, if_less(0, new.left, 0, Outcome.RECOVERS))
        step = self._next_step(h, error, room)
        ended = if_less(0, ended, ended, if_less(step, self._shortest, Outcome.DOUBTFUL, 0))
        # A step far shorter than the doubt cannot be mended by shortening it.
        stuck = or_else(self._size(half) * 16 - self._size(now.doubt), 1)
        trusted = if_less(maximum([room, stuck, error - 1]), 0, 0, now.trusted * (1 - grazes))
        return Lane(
            if_less(0, now.outcome, now.outcome, ended),
            kept(new.left, now.left),
            step,
            now.tolerance,
            if_less(0, now.outcome, now.trusted, trusted),
            list(map(kept, new.state, now.state)),
            list(map(kept, new.gap, now.gap)),
        )

    @property
    def _shortest(self) -> Node:
        return minimum([self._horizon * _SHORTEST, self._now.left * 0.1])

    def _cubic(self, after: Vector, h: Node) -> tuple[Vector, ...]:
        """The thickened segment about the step's cubic, twice its defect, and its cubic part.

        The cubic is `x + t chord + t (1 - t) ((1 - t) a + t b)`, and `t (1 - t)` is at most 1/4.
        """
        x, field, t = self._x, share_reciprocals(self._field), _DEFECT_AT
        chord = [end - start for start, end in zip(x, after)]
        a = [h * rate - c for rate, c in zip(field, chord)]
        b = [c - h * rate for rate, c in zip(substitute(field, dict(zip(x, after))), chord)]
        lows = [minimum([p, q, ZERO]) * 0.125 for p, q in zip(a, b)]
        highs = [maximum([p, q, ZERO]) * 0.125 for p, q in zip(a, b)]
        half = [c * 0.5 for c in chord]
        middle = [v + c + (low + high) for v, c, low, high in zip(x, half, lows, highs)]

        parts = list(zip(x, chord, a, b))
        inner = {v: v + t * c + t * (1 - t) ** 2 * p + t * t * (1 - t) * q for v, c, p, q in parts}
        slopes = [c + (1 - t) * (1 - 3 * t) * p + t * (2 - 3 * t) * q for _, c, p, q in parts]
        defect = [2 * abs(s - h * rate) for s, rate in zip(slopes, substitute(field, inner))]
        bulge = [high - low for low, high in zip(lows, highs)]
        return middle, half, bulge, defect, [abs(p - q) for p, q in zip(a, b)]

    def _unseen(self, middle: Vector, half: Vector, bulge: Vector, h: Node) -> list[Node]:
        """If a rate keeps within `e` of a line, any samples sum it to within `2 h e`."""
        field = enclose_along(self._x, middle, half, bulge)(self._field)
        unenclosed = if_less(h, self._horizon * _UNENCLOSED, 0, _INFINITY)
        bounds = [or_else(2 * h * form.error, _INFINITY) for form in field]
        return [if_less(bound, _INFINITY, bound, unenclosed) for bound in bounds]

    def _room(self, middle: Vector, half: Vector, width: Vector) -> Node:
        """Not negative only if every condition holds on the whole thickened segment."""
        enclose, rooms = enclose_segment(self._x, middle, half, width), [ONE]
        for value, form in zip(self._problem.psi, enclose(self._problem.psi)):
            # Rounding is forgiven only where the step starts on the boundary, where it is measured.
            rounding = self._rounding(value)
            rooms.append(form.low + if_less(value, 1e3 * rounding, rounding, 0))
        rooms += [form.low + _INPUT_ROOM for form in enclose(self._input_room)]
        return or_else(minimum(rooms), -1)

    def _fault(self, new: Lane) -> Node:
        """What is surely wrong at the step's end, or 0."""
        doubt = variables("the flight", len(self._x))
        fault = if_less(self._at_best(self._input_room, doubt), 0, Outcome.LEAVES, 0)
        fault = if_less(self._at_best(self._problem.psi, doubt), 0, Outcome.BREAKS, fault)
        return substitute([fault], dict(zip([*self._x, *doubt], [*new.state, *new.doubt])))[0]

    def _grazes(self, state: Vector) -> Node:
        """1 if a plain evaluation finds a condition broken at this state, or else 0."""
        least = self._at_best([*self._problem.psi, *self._input_room], [ZERO] * len(state))
        return substitute([if_less(least, 0, 1, 0)], dict(zip(self._x, state)))[0]

    def _at_best(self, values: Vector, doubt: Vector) -> Node:
        """Negative if some value is, or is NaN, by more than rounding and the doubt can explain."""
        best = (value + self._rounding(value) + self._change(value, doubt) for value in values)
        return or_else(minimum([ONE, *best]), -1)

    def _rounding(self, value: Node) -> Node:
        return _ROUNDING * self._change(value, [abs(x) + s for x, s in zip(self._x, self._scale)])

    def _change(self, value: Node, moves: Vector) -> Node:
        """To first order; and 0 where the slope is not finite."""
        change = dot([abs(slope) for slope in gradient(value, self._x)], moves)
        return ZERO if change is ZERO else or_else(if_less(change, _INFINITY, change, 0), 0)

    def _size(self, vector: Vector) -> Node:
        return dot([abs(entry) for entry in vector], self._metric)

    def _next_step(self, h: Node, error: Node, room: Node) -> Node:
        root = apply("sqrt", error)
        factor = 0.9 / if_less(1, error, root, apply("sqrt", root))
        factor = maximum([minimum([factor, if_less(room, 0, 0.4, 2)]), literal(0.2)])
        return minimum([h * factor, self._horizon * _DEFECT_AT])
