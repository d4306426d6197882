"""Chooses which boxes the branch and bound halves, along which axis, and where."""

from dataclasses import dataclass

import numpy as np

from safecert.core.premises.branching import BEAM_WIDTH, BoxTest, Split, halves
from safecert.core.premises.frame import Frame
from safecert.support.arrays import Array

_SUSPECTS = 128  # The refuter is given this many boxes at a time.
_JITTER = 1e-3  # Scores are jittered by this much, so that equal ones are spread over the set.
_FINEST = 1e-13  # A box that is narrower than this, in warped coordinates, is not halved.


@dataclass(frozen=True)
class Warp:
    """Coordinates that are nearly even on the set, and doubly logarithmic beyond it.

    The set spans about `centre ± scale` in its frame. A distance of 1e30 scales is warped to about
    5, so a few halvings part the far field from the set.
    """

    centre: Array
    scale: Array

    @classmethod
    def about(cls, frame: Frame, samples: Array) -> Warp:
        """Return the warp for a set, given points that are spread over it."""
        low, high = samples.min(axis=0), samples.max(axis=0)
        centre, scale = (low + high) / 2, (high - low) / 2
        scale = np.where(scale > 1e-12 * np.abs(centre), scale, np.abs(centre) + (centre == 0))
        return cls(np.where(frame.in_ball, 0, centre), np.where(frame.in_ball, 1, scale))

    def __call__(self, z: Array) -> Array:
        return np.asarray(np.arcsinh(np.arcsinh((z - self.centre) / self.scale)))

    def inverse(self, warped: Array, axes: Array | slice = slice(None)) -> Array:
        """Return the frame's coordinates, given warped ones on these axes."""
        return np.asarray(self.centre[axes] + self.scale[axes] * np.sinh(np.sinh(warped)))


class WidestAxis:
    """The splitter that halves each box along its widest axis, in warped and weighted widths.

    Once the budget is spent it follows only the boxes with the highest scores, since a proof is out
    of reach but a counterexample may not be. It keeps the warped corners of the core's boxes.
    """

    def __init__(self, test: BoxTest, warp: Warp) -> None:
        self._weights, self._warp = test.weights, warp
        self._lower, self._upper = warp(test.lower[None]), warp(test.upper[None])
        self._rng, self._depth = np.random.default_rng(0), 0
        # Refuting is costly, so it waits until every axis could have been halved twice more.
        self._interval = 2 * int(np.count_nonzero(test.weights)) + 2

    def __call__(self, left: Array, scores: Array, spent: bool) -> Split:
        self._depth += 1
        lower, upper = self._lower[left], self._upper[left]
        widths = (upper - lower) * self._weights
        splittable = widths.max(axis=1) > _FINEST
        due = self._depth % self._interval == 0 and (spent or scores.max() >= 1)
        boxes, suspects = np.arange(len(left)), np.arange(0)
        if spent or due or not splittable.all():
            order = np.argsort(-scores - _JITTER * self._rng.random(len(left)))
            if due or not splittable.any():
                suspects = order[:_SUSPECTS]
            boxes = order[splittable[order]][: BEAM_WIDTH if spent else None]
            lower, upper, widths = lower[boxes], upper[boxes], widths[boxes]
        each, axes = np.arange(len(boxes)), widths.argmax(axis=1)
        middles = (lower[each, axes] + upper[each, axes]) / 2
        self._lower, self._upper = halves(lower, upper, axes, middles)
        return Split(boxes, axes, self._warp.inverse(middles, axes), suspects)
