"""Branch and bound: halve boxes until a test clears every one, or a counterexample turns up.

A claim is proved only if every box was cleared. The rest steers: which axis is halved, and which
boxes are handed over as suspects. The search is limited by its count of boxes, never by the clock.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from safecert.core.premises.frame import Frame
from safecert.support.arrays import Array

_Fault = TypeVar("_Fault")
_SUSPECTS = 128
_BEAM = 256  # boxes that are followed down once the proof is out of reach
_DIVE = 40  # halvings of each axis on that way down
_JITTER = 1e-3  # on suspicions, so that equal ones are spread over the set
_FINEST = 1e-13  # in the frame's warped coordinates


class Verdicts(NamedTuple):
    """Over boxes. `suspicion` runs from 0 to 1, which is that any state there would be at fault."""

    clear: Array
    suspicion: Array


@dataclass(frozen=True)
class Claim:
    """`test` takes rows of a lower and an upper corner. An axis of weight 0 is never halved."""

    test: Callable[[Array], Verdicts]
    lower: Array
    upper: Array
    weights: Array
    operations: int  # in one test


@dataclass(frozen=True)
class Decision(Generic[_Fault]):
    proved: bool = False
    fault: _Fault | None = None

    @property
    def settled(self) -> bool:
        return self.proved or self.fault is not None


class _Boxes(NamedTuple):
    """Their corners, and the same in the frame's warped coordinates, where they are halved."""

    lower: Array
    upper: Array
    warped_lower: Array
    warped_upper: Array

    def at(self, chosen: Array) -> "_Boxes":
        return _Boxes(*(corner[chosen] for corner in self))

    def halves(self, axis: Array, frame: Frame) -> "_Boxes":
        """`lower <= cut <= upper`, and both halves share that number, so they hold all the box."""
        each = np.arange(len(axis))
        warped = (self.warped_lower[each, axis] + self.warped_upper[each, axis]) / 2
        cut = np.clip(frame.unwarp(warped, axis), self.lower[each, axis], self.upper[each, axis])
        both = _Boxes(*(np.concatenate([corner, corner]) for corner in self))
        first, second = (each, axis), (each + len(each), axis)
        both.upper[first], both.warped_upper[first] = cut, warped
        both.lower[second], both.warped_lower[second] = cut, warped
        return both


def branch_and_bound(
    claim: Claim, frame: Frame, most: int, refute: Callable[[Array, Array], _Fault | None]
) -> Decision[_Fault]:
    """`refute` looks for a counterexample in some boxes, given their lower and upper corners.

    While `whole`, the boxes that are left and those that were cleared cover the claim's.
    """
    corners = claim.lower[None], claim.upper[None]
    boxes, whole = _Boxes(*corners, *map(frame.warp, corners)), True
    rng, axes = np.random.default_rng(0), int(np.count_nonzero(claim.weights))
    for depth in range(1, _DIVE * max(axes, 1)):
        most -= len(boxes.lower)
        clear, suspicion = claim.test(np.hstack([boxes.lower, boxes.upper]))
        if clear.all():
            return Decision(proved=whole)
        boxes, suspicion = boxes.at(left := np.flatnonzero(~clear)), suspicion[left]
        widths = (boxes.warped_upper - boxes.warped_lower) * claim.weights
        splittable, spent = widths.max(axis=1) > _FINEST, most < 2 * len(left)
        due = depth % (2 * axes + 2) == 0 and (spent or suspicion.max() >= 1)
        if spent or due or not splittable.all():
            order = np.argsort(-suspicion - _JITTER * rng.random(len(left)))
            if due or not splittable.any():
                suspects = boxes.at(order[:_SUSPECTS])
                if (fault := refute(suspects.lower, suspects.upper)) is not None:
                    return Decision(fault=fault)
            kept = order[splittable[order]][: _BEAM if spent else None]
            whole &= len(kept) == len(left)
            boxes, widths = boxes.at(kept), widths[kept]
        if not len(widths):
            break
        boxes = boxes.halves(widths.argmax(axis=1), frame)
    return Decision()
