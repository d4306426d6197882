"""How long a funnel's steps are, and by what its ellipsoid is measured. This only steers."""

from dataclasses import dataclass

from safecert.core.flowpipe.first_order.step import ReachStep, Vector
from safecert.core.graph import ONE, ZERO, Node, apply, if_less, maximum, minimum, or_else
from safecert.core.sets.affine import TINY, dot

# Of the longest step: where a tube gives up, below which roughness is not blamed on the step, and
# by how much a step may pass it.
_SHORTEST, _FLOOR, _OVERSHOOT = 1e-6, 0.25, 1.3
# A step's length may cause this share of all that it adds to the tube; or else what would come,
# over the whole horizon, to this share of the tube's size and this share of the states' ranges.
_SHARE, _HARMLESS, _NEGLIGIBLE = 0.25, 0.1, 1e-3
_GROWTH, _AFTER_MISFIT, _AFTER_BAD_GUESS = 1.5, 0.4, 0.8  # factors on the next step
_SPREAD = 1.5  # times how far the last step strayed
LEAST_FACTOR = 0.5  # a step that should have been shorter than this share is taken again


@dataclass(frozen=True)
class FirstOrderControl:
    """`metric` weighs each state by its `scale`, or by 0 if nothing uses it. `widths` are the
    tube's, by state.
    """

    scale: Vector
    metric: Vector
    horizon: Node
    longest: Node

    def radii(self, stretch: ReachStep, h: Node, widths: Vector) -> list[Node]:
        """Each state's width after the step, made more like the others'."""
        drift = [h * stray for stray in stretch.strays]
        usual = 1 / len(widths) * (dot(widths, self.metric) + dot(drift, self.metric)) + 1e-12
        return [w + d + usual * s for w, d, s in zip(widths, drift, self.scale)]

    def factor(
        self, stretch: ReachStep, h: Node, widths: Vector, cut: Vector, coarseness: Node
    ) -> Node:
        """By which this step could have been longer. `cut` is the error of its series."""
        size, sweep = dot(widths, self.metric), dot(list(map(abs, stretch.sweep)), self.metric)
        # A longer step sweeps a larger set, over which the field is less nearly linear.
        rough = h * dot(stretch.roughness, self.metric)
        # Much of that may be the signals' doing, so it counts only for steps above a floor.
        share = 1 - (size / (size + sweep + TINY)) ** 2
        share *= maximum([1 - coarseness * self.longest * _FLOOR / h, ZERO])
        caused = dot(cut, self.metric) + rough * share
        added = rough + h * dot(stretch.forcing, self.metric)
        allowed = _SHARE * added + (_HARMLESS * size + _NEGLIGIBLE) * h / self.horizon
        return apply("sqrt", coarseness * allowed / (caused + TINY))

    def next_step(self, planned: Node, h: Node, factor: Node, fit: Node, counts: Node) -> Node:
        # A step that the period cut short says little about the next one.
        grown = maximum([h * minimum([factor, ONE * _GROWTH]), planned])
        longer = if_less(factor, 1, h * factor, grown)
        shorter = if_less(fit, 0, h * _AFTER_MISFIT, planned * _AFTER_BAD_GUESS)
        return minimum([if_less(counts, 0, shorter, longer), self.longest * _OVERSHOOT])

    @property
    def shortest(self) -> Node:
        return self.longest * _SHORTEST

    @staticmethod
    def spread(stretch: ReachStep) -> list[Node]:
        """The next step's guess."""
        return [or_else(if_less(own, 1e100, _SPREAD * own, 0), 0) for own in stretch.strays]
