"""The uncertainty as a flowpipe sees it: signals that widen it, and constants that move it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from safecert.core.graph import (
    ZERO,
    Node,
    Program,
    if_less,
    lower,
    maximum,
    or_else,
    parameter,
    variables,
)
from safecert.core.model.uncertainty import Uncertainty
from safecert.support.arrays import Array
from safecert.support.locks import once

_OUTWARD = 1 + 2.0**-50  # Bounds are widened by this, so that rounding never narrows them.


class Signal(NamedTuple):
    """Variables that may vary in any way in time, within a ball about their centres."""

    variables: Sequence[Node]
    centres: Sequence[Node]
    radius: Node


class Unknowns:
    """The entries of an uncertainty, sorted into signals and constants.

    A *piece* of the constants' range is a row of their middles, followed by their half-widths.

    Attributes:
        signals: the groups of entries that may vary in time, each within a ball.
        constants: the entries that never change.
        groups: the size of each ball of constants. An entry of a box is a group of 1.
        splittable: whether each constant belongs to a box, and so may be halved.
        whole_range: an array with the one piece that is the whole range.
    """

    def __init__(self, uncertainty: Uncertainty | None) -> None:
        self.signals: list[Signal] = []
        self.constants: list[Node] = []
        self.groups: list[int] = []
        middle, half, splittable = [], [], []
        for unknown in uncertainty.unknowns if uncertainty else ():
            if unknown.constant:
                self.groups += [len(unknown.w)] if unknown.ball else [1] * len(unknown.w)
                self.constants += unknown.w
                middle += unknown.centre.tolist()
                half += (unknown.half * _OUTWARD).tolist()
                splittable += [not unknown.ball] * len(unknown.w)
                continue
            centres, radii = (
                list(map(parameter, v)) for v in (unknown.centre, unknown.half * _OUTWARD)
            )
            if unknown.ball:
                self.signals.append(Signal(unknown.w, centres, radii[0]))
            else:
                self.signals += [Signal([w], [c], r) for w, c, r in zip(unknown.w, centres, radii)]
        self.splittable = np.array(splittable, dtype=bool) & (np.array(half) > 0)
        self.whole_range: Array = np.array([[*middle, *half]], dtype=float)

    def halved(self, piece: Sequence[Node], scores: Sequence[Node]) -> list[list[Node]]:
        """Return the graphs of a piece's lower half and of its upper half.

        The `scores` are a hint: the splittable constant with the highest is halved. Whatever they
        are, the halves cover the piece, since they overlap by more than rounding. A ball is never
        cut, since two smaller balls would not cover it.
        """
        count, free = len(self.splittable), np.flatnonzero(self.splittable).tolist()
        usable = {k: or_else(scores[k], 0) for k in free}
        best, chosen = maximum(usable.values()), ZERO
        for k in reversed(free):
            chosen = if_less(usable[k], best, chosen, k)
        below, above = list(piece), list(piece)
        for k in free:
            middle, half, cut = piece[k], piece[count + k], if_less(abs(chosen - k), 0.5, 1, 0)
            below[k], above[k] = middle - cut * half * 0.5, middle + cut * half * 0.5
            smaller = half * 0.5 + 2.0**-50 * (abs(middle) + half)
            below[count + k] = above[count + k] = if_less(0, cut, smaller, half)
        return [below, above]

    def halves(self, pieces: Array, scores: Array) -> Array:
        """Return the lower half of each piece, followed by each upper half, as `halved` cuts them.

        With nothing to cut, the pieces come back.
        """
        if not self.splittable.any():
            return pieces
        scores = np.broadcast_to(scores, (len(pieces), len(self.splittable)))
        return np.vstack(np.hsplit(self._halves(np.c_[pieces, scores]), 2))

    @once
    def _halves(self) -> Program:
        piece, scores = (variables("the piece", k * len(self.splittable)) for k in (2, 1))
        return lower([e for half in self.halved(piece, scores) for e in half], [*piece, *scores])
