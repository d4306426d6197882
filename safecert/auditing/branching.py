"""Branch and bound: halve boxes until a test clears every one, or a counterexample turns up.

A claim is proved only if every box was cleared. The rest steers: which axis is halved, and which
boxes are handed over as suspects. The search is limited by its count of boxes, never by the clock.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from safecert.auditing.frame import Frame
from safecert.support.arrays import Array

_Fault = TypeVar("_Fault")
_SUSPECTS = 128
_BEAM = 256  # boxes that are followed down once the proof is out of reach
_DIVE = 40  # halvings of each axis on that way down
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


def branch_and_bound(
    claim: Claim, frame: Frame, most: int, refute: Callable[[Array, Array], _Fault | None]
) -> Decision[_Fault]:
    """`refute` looks for a counterexample in some boxes, given their lower and upper corners."""
    corners = np.array([claim.lower, claim.upper])
    # Each box holds its corners, and then the same warped.
    boxes, whole = np.vstack([corners, frame.warp(corners)])[None], True
    rng, axes = np.random.default_rng(0), int(np.count_nonzero(claim.weights))
    for depth in range(1, _DIVE * max(axes, 1)):
        most -= len(boxes)
        clear, suspicion = claim.test(boxes[:, :2].reshape(len(boxes), -1))
        boxes, suspicion = boxes[~clear], suspicion[~clear]
        if not len(boxes):
            return Decision(proved=whole)
        widths = (boxes[:, 3] - boxes[:, 2]) * claim.weights
        splittable = widths.max(axis=1) > _FINEST
        spent = most < 2 * len(boxes)
        due = depth % (2 * axes + 2) == 0 and (spent or suspicion.max() >= 1)
        if spent or due or not splittable.all():
            order = np.argsort(-suspicion - 1e-3 * rng.random(len(boxes)))
            if due or not splittable.any():
                suspects = boxes[order[:_SUSPECTS]]
                if (fault := refute(suspects[:, 0], suspects[:, 1])) is not None:
                    return Decision(fault=fault)
            kept = order[splittable[order]][: _BEAM if spent else None]
            whole &= len(kept) == len(boxes)
            boxes, widths = boxes[kept], widths[kept]
        boxes = _halves(boxes, widths.argmax(axis=1), frame)
        if not len(boxes):
            break
    return Decision()


def _halves(boxes: Array, axis: Array, frame: Frame) -> Array:
    """Both halves share one number at the cut, so together they hold all of the box."""
    each = np.arange(len(boxes))
    low, high, warped_low, warped_high = boxes[each, :, axis].T
    warped = (warped_low + warped_high) / 2
    cut = np.clip(frame.unwarp(warped, axis), low, high)
    halves = np.concatenate([boxes, boxes])
    halves[each, 1, axis], halves[each, 3, axis] = cut, warped
    halves[each + len(boxes), 0, axis], halves[each + len(boxes), 2, axis] = cut, warped
    return halves
