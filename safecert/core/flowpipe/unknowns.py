"""The uncertainty as a flowpipe sees it: signals that widen it, and constants as coordinates."""

from collections.abc import Sequence

import numpy as np

from safecert.core.flowpipe.reach_set import ReachSet, Signal, Vector
from safecert.core.graph import ZERO, Node, parameter
from safecert.core.model.uncertainty import Uncertainty
from safecert.core.sets.ellipsoids import Matrix
from safecert.support.arrays import Array

_OUTWARD = 1 + 2.0**-50  # Bounds are widened by this, so that rounding never narrows them.


class Unknowns:
    """The entries of an uncertainty, sorted into signals and constants.

    Attributes:
        signals: the groups of entries that may vary in time, each within a ball.
        constants: the entries that never change. They lie within `middle ± half`.
        groups: the size of each ball of constants. An entry of a box is a group of 1.
        splittable: whether each constant belongs to a box, and so may be halved.
    """

    def __init__(self, uncertainty: Uncertainty | None) -> None:
        self.signals: list[Signal] = []
        self.constants: list[Node] = []
        self.groups: list[int] = []
        self._balls: list[range] = []
        middle, half = [], []
        for unknown in uncertainty.unknowns if uncertainty else ():
            if unknown.constant:
                start = len(self.constants)
                self._balls += [range(start, start + len(unknown.w))] * unknown.ball
                self.groups += [len(unknown.w)] if unknown.ball else [1] * len(unknown.w)
                self.constants += unknown.w
                middle += unknown.centre.tolist()
                half += (unknown.half * _OUTWARD).tolist()
                continue
            centres, radii = (
                list(map(parameter, v)) for v in (unknown.centre, unknown.half * _OUTWARD)
            )
            if unknown.ball:
                self.signals.append(Signal(unknown.w, centres, radii[0]))
            else:
                self.signals += [Signal([w], [c], r) for w, c, r in zip(unknown.w, centres, radii)]
        self.middle, self.half = np.array(middle), np.array(half)
        self.splittable = np.array(
            [all(i not in ball for ball in self._balls) for i in range(len(half))]
        )

    @property
    def whole_range(self) -> Array:
        """The range of the constants as one piece: a row of their middles and half-widths."""
        return np.r_[self.middle, self.half][None]

    def halves(self, pieces: Array, scores: Array) -> Array:
        """Return the lower half of each piece, followed by each upper half.

        The `scores` are a hint: the splittable constant with the highest is halved. Whatever they
        are, the halves cover the piece, since they overlap by more than rounding. A ball is never
        cut, since two smaller balls would not cover it.
        """
        if not self.splittable.any():
            return pieces
        middle, half = np.split(pieces, 2, axis=1)
        chosen = np.where(self.splittable & (half > 0), np.nan_to_num(scores), -np.inf).argmax(
            axis=1
        )
        move = ((np.arange(len(self.half)) == chosen[:, None]) & self.splittable) * half / 2
        half = half - move + (move > 0) * 2.0**-50 * (np.abs(middle) + half)
        return np.vstack([np.c_[middle - move, half], np.c_[middle + move, half]])

    def extended(
        self, plain: ReachSet, generators: Sequence[Vector], middle: Vector, half: Vector
    ) -> ReachSet:
        """Return the reach set with the constants as its last coordinates.

        `generators` says how each constant moves the other coordinates.
        """
        columns = [[*move, *[ZERO] * i, half[i]] for i, move in enumerate(generators)]
        boxed = [column for column, split in zip(columns, self.splittable) if split]
        balls = [[columns[i] for i in ball] for ball in self._balls]
        return ReachSet([*plain.centre, *middle], [*boxed, *plain.generators], plain.shape, balls)

    def generators_in(self, reach: ReachSet) -> Matrix:
        """Return each constant's generator in a reach set that `extended` has made."""
        boxed, rounded = iter(reach.generators), (c for ball in reach.balls for c in ball)
        return [next(boxed if split else rounded) for split in self.splittable]
