"""One RK4 step, with all that tells how far it can be trusted.

Hermite's cubic through the step's ends stands for the flow in between. The step's error is measured
twice. The cubic's *defect*, by which it fails the equation, is an estimate (as in Enright's defect
control). An enclosure of the field over the whole step bounds what any samples could miss, such as
a ripple or a short pulse.
"""

from collections.abc import Iterable
from typing import NamedTuple

from safecert.core.flowpipe.estimated.segments import Vector, enclose_along, enclose_segment
from safecert.core.graph import (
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
    walk,
)
from safecert.core.graph.integration import runge_kutta
from safecert.core.graph.reciprocals import share_reciprocals
from safecert.core.sets.affine import dot
from safecert.core.sets.enclosure import Enclosure
from safecert.support.arrays import Array

# The defect is sampled at this share of a step, where a cubic's slope errs most. The share is
# irrational, so that no periodic term of the field can vanish at every sample.
DEFECT_AT = (3 - 3**0.5) / 6
# A state counts as on a boundary within these shares of its scale and of its magnitude.
ROUNDING, _ULPS = 1e-10, 2.0**-49
SIZE_SHARE = 0.01  # A state's magnitude adds this share to its scale.
# An enclosure overstates a smooth rate's curvature by about this factor. It is a rule of thumb.
_OVERESTIMATE = 16
_INFINITY = float("inf")


class Norm:
    """What counts as small. `scale` holds a typical range for each state; only the states that
    `functions` use can make a step too long.
    """

    def __init__(self, x: Vector, scale: Array, functions: Iterable[Node]) -> None:
        self.x, self.scale, used = x, list(map(parameter, scale)), set(walk(functions))
        # A state may be far beyond the grid, so its own size counts too.
        self.sizes = [scale + abs(v) * SIZE_SHARE for v, scale in zip(x, self.scale)]
        self.metric = [1 / size if v in used else ZERO for v, size in zip(x, self.sizes)]

    def length(self, vector: Vector) -> Node:
        return dot([abs(entry) for entry in vector], self.metric)

    def change(self, value: Node, moves: Vector) -> Node:
        """To first order; and 0 where the slope is not finite."""
        change = dot([abs(slope) for slope in gradient(value, self.x)], moves)
        return ZERO if change is ZERO else or_else(if_less(change, _INFINITY, change, 0), 0)

    def rounding(self, value: Node) -> Node:
        moves = [_ULPS * abs(v) + ROUNDING * s for v, s in zip(self.x, self.scale)]
        return self.change(value, moves)


class DefectStep:
    """A step of length `h` from `x`, over which the variables `held` stay as they are.

    Where the field has no enclosure, only a step below `unenclosed` counts as accurate.
    """

    def __init__(self, x: Vector, field: Vector, h: Node, unenclosed: Node, held: Vector = ()):
        self._x, self._h = x, h
        self.after = runge_kutta(field, x, h)
        self._fit_cubic(share_reciprocals(field))
        enclose = enclose_along(x, self.middle, self.half, self.bulge)
        enclose.forms.update({v: enclose.domain.point(v) for v in held})
        # If a rate keeps within `e` of a line, any samples sum it to within `2 h e`.
        bounds = [or_else(2 * h * form.error, _INFINITY) for form in enclose(field)]
        otherwise = if_less(h, unenclosed, 0, _INFINITY)
        self._unseen = [if_less(bound, _INFINITY, bound, otherwise) for bound in bounds]

    def _fit_cubic(self, field: Vector) -> None:
        """The cubic is `x + t chord + t (1 - t) ((1 - t) a + t b)`, and `t (1 - t)` is at most 1/4.

        So it lies within `bulge` of the segment `middle ± half`.
        """
        x, h, t = self._x, self._h, DEFECT_AT
        chord = [end - start for start, end in zip(x, self.after)]
        a = [h * rate - c for rate, c in zip(field, chord)]
        b = [c - h * rate for rate, c in zip(substitute(field, dict(zip(x, self.after))), chord)]
        lows = [minimum([p, q, ZERO]) * 0.125 for p, q in zip(a, b)]
        highs = [maximum([p, q, ZERO]) * 0.125 for p, q in zip(a, b)]
        self.half = [c * 0.5 for c in chord]
        self.middle = [v + c + (low + high) for v, c, low, high in zip(x, self.half, lows, highs)]
        self.bulge = [high - low for low, high in zip(lows, highs)]

        parts = list(zip(x, chord, a, b))
        inner = {v: v + t * c + t * (1 - t) ** 2 * p + t * t * (1 - t) * q for v, c, p, q in parts}
        slopes = [c + (1 - t) * (1 - 3 * t) * p + t * (2 - 3 * t) * q for _, c, p, q in parts]
        self._defect = [2 * abs(s - h * rate) for s, rate in zip(slopes, substitute(field, inner))]
        self._bend = [abs(p - q) for p, q in zip(a, b)]

    def error(self, norm: Norm, tolerance: Node) -> Node:
        """At most 1 if the step is accurate enough. Never NaN."""
        errors = zip(map(maximum, zip(self._defect, self._unseen)), norm.metric)
        error = maximum(part * weight for part, weight in errors if weight is not ZERO)
        return or_else(maximum([error, ZERO]) * (1 / tolerance), _INFINITY)

    def grown(self, gaps: Vector, share: float = 1) -> list[Node]:
        """The size of each gap to a perturbed flow, once it takes `share` of this step's errors.

        None is below the step's bound. That bound also holds the rate's plain curvature, which RK4
        does sum. So only the part adds up that the curvature in the samples does not explain.
        """
        parts = zip(gaps, self._defect, self._unseen, self._bend)
        return [
            maximum([abs(gap) + maximum([defect, u - _OVERESTIMATE * bend]) * share, u * share])
            for gap, defect, u, bend in parts
        ]

    def enclosure(self, estimate: Vector) -> Enclosure:
        """Over the whole cubic, widened by `estimate`."""
        width = [part + more for part, more in zip(self.bulge, estimate)]
        return enclose_segment(self._x, self.middle, self.half, width)


class Attempt(NamedTuple):
    """One try at a step. `counted` and `sampled` are 1 or 0, and never NaN."""

    lane: list[Node]  # after it
    defect_step: DefectStep
    estimate: Vector  # throughout it
    counted: Node  # whether the flow went on by this step
    sampled: Node = ZERO  # whether a period ends with it


def step_factor(error: Node, slack: Node) -> Node:
    """On the next step's length. It is short too if `slack` is negative."""
    root = apply("sqrt", error)
    factor = 0.9 / if_less(ONE, error, root, apply("sqrt", root))
    return maximum([minimum([factor, if_less(slack, 0, 0.4, 2)]), literal(0.2)])
