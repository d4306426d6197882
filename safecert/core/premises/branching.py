"""Interval branch and bound (Moore, "Interval Analysis", 1966): halve boxes until each one passes.

A claim is proved only if boxes that passed its test cover the first box. That rests on two things
here: the halves of a box share their cut, and no box that did not pass was ever dropped. A splitter
chooses which boxes to halve and where, and a refuter looks for counterexamples. Both only steer.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from safecert.core.model.verdict import PROVED, Reason, Verdict
from safecert.core.premises.frame import Frame
from safecert.support.arrays import Array

UNDECIDED: Verdict[Any] = Verdict.unknown(Reason.BUDGET_SPENT)
BEAM_WIDTH = 256  # Once the budget is spent, no more than this many boxes are halved at a time.
_DEPTH = 40  # The search ends after this many halvings for each axis.


@dataclass(frozen=True)
class BoxTest:
    """A test that a box passes only if the claim holds at each of its states that is in `K`.

    Attributes:
        run: takes rows of a lower and an upper corner. It returns whether each box passes, and a
            score from 0 to 1 of how likely a state in it is to be a counterexample.
        frame: the coordinates that the boxes are in.
        lower: the lower corner of the first box.
        upper: its upper corner.
        weights: how much there is to gain by halving each axis. These and the scores only steer.
        operations: the cost of testing one box.
    """

    run: Callable[[Array], tuple[Array, Array]]
    frame: Frame
    lower: Array
    upper: Array
    weights: Array
    operations: int


class Split(NamedTuple):
    """A splitter's choice. Its indices count only the boxes that did not pass.

    Attributes:
        boxes: the indices of the boxes to halve. Any others are dropped.
        axes: the axis along which to halve each of those.
        cuts: the place on that axis.
        suspects: the indices of the boxes in which to look for a counterexample first.
    """

    boxes: Array
    axes: Array
    cuts: Array
    suspects: Array


# A splitter is given the indices of the boxes that did not pass, among the `halves` of its last
# split. It is also given their scores, and whether the budget is spent.
type Splitter = Callable[[Array, Array, bool], Split]
# A refuter is given the lower and upper corners of some boxes. It returns a witness, or None.
type Refuter = Callable[[Frame, Array, Array], Any]


def no_refuter(frame: Frame, lower: Array, upper: Array) -> None:
    """Find no counterexample."""


def branch_and_bound(
    test: BoxTest, splitter: Splitter, budget: int, refute: Refuter
) -> Verdict[Any]:
    """Return the verdict on the claim that `test` checks, after testing about `budget` boxes."""
    lower, upper = test.lower[None], test.upper[None]
    # While this is true, the boxes in hand and those that have passed cover the first box.
    covering = bool((lower <= upper).all())
    for _ in range(1, _DEPTH * max(int(np.count_nonzero(test.weights)), 1)):
        budget -= len(lower)
        passed, scores = test.run(np.hstack([lower, upper]))
        if passed.all():
            return PROVED if covering else UNDECIDED
        left = np.flatnonzero(~passed)
        lower, upper, spent = lower[left], upper[left], budget < 2 * len(left)
        split = splitter(left, scores[left], spent)
        if not _is_usable(split, *lower.shape) or (spent and len(split.boxes) > BEAM_WIDTH):
            break
        if len(split.suspects):
            witness = refute(test.frame, lower[split.suspects], upper[split.suspects])
            if witness is not None:
                return Verdict.refuted_by(witness)
        if not len(split.boxes):
            break
        covering &= bool(np.bincount(split.boxes, minlength=len(left)).all())
        lower, upper = halves(lower[split.boxes], upper[split.boxes], split.axes, split.cuts)
    return UNDECIDED


def halves(lower: Array, upper: Array, axes: Array, cuts: Array) -> tuple[Array, Array]:
    """Return the corners of the lower half of each box, followed by those of each upper half.

    A cut, which must not be NaN, is moved into its box. Both halves share that one number, so
    together they hold the whole box.
    """
    each = np.arange(len(axes))
    cuts = np.clip(cuts, lower[each, axes], upper[each, axes])
    lower, upper = np.concatenate([lower, lower]), np.concatenate([upper, upper])
    upper[each, axes] = lower[each + len(each), axes] = cuts
    return lower, upper


def _is_usable(split: Split, boxes: int, axes: int) -> bool:
    """Return whether a split names only boxes and axes that exist, and no cut is NaN."""

    def indexes(values: Array, count: int) -> bool:
        return values.dtype.kind == "i" and bool(((values >= 0) & (values < count)).all())

    return (
        split.boxes.shape == split.axes.shape == split.cuts.shape == (len(split.boxes),)
        and len(split.boxes) <= boxes
        and indexes(split.boxes, boxes)
        and indexes(split.suspects, boxes)
        and indexes(split.axes, axes)
        and not np.isnan(split.cuts).any()
    )
