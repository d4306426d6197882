"""The uncertainty as a tube sees it: signals that widen it, and constants that are coordinates."""

from collections.abc import Sequence

import numpy as np

from safecert.core.flowpipe.first_order.step import ReachSet, Signal, Vector
from safecert.core.graph import ZERO, Node, parameter
from safecert.core.model.uncertainty import Uncertainty
from safecert.core.sets.ellipsoids import Matrix

_OUTWARD = 1 + 2.0**-50  # so that no bound is rounded in


class Unknowns:
    """`middle` and `half` give the range of the `constants`. Those in a box may be `split`."""

    def __init__(self, uncertainty: Uncertainty | None) -> None:
        self.signals: list[Signal] = []
        self.constants: list[Node] = []
        self.groups: list[int] = []  # the sizes of the constants' balls; 1 for an entry of a box
        self._balls: list[range] = []
        middle, half = [], []
        for own in uncertainty.unknowns if uncertainty else ():
            if own.constant:
                start = len(self.constants)
                self._balls += [range(start, start + len(own.w))] * own.ball
                self.groups += [len(own.w)] if own.ball else [1] * len(own.w)
                self.constants += own.w
                middle += own.centre.tolist()
                half += (own.half * _OUTWARD).tolist()
                continue
            centres, radii = (list(map(parameter, v)) for v in (own.centre, own.half * _OUTWARD))
            if own.ball:
                self.signals.append(Signal(own.w, centres, radii[0]))
            else:
                self.signals += [Signal([w], [c], r) for w, c, r in zip(own.w, centres, radii)]
        self.middle, self.half = np.array(middle), np.array(half)
        self.split = np.array(
            [all(i not in ball for ball in self._balls) for i in range(len(half))]
        )

    def section(
        self, plain: ReachSet, moves: Sequence[Vector], middle: Vector, half: Vector
    ) -> ReachSet:
        """With the constants as its last coordinates. `moves` are what each does to the others."""
        columns = [[*move, *[ZERO] * i, half[i]] for i, move in enumerate(moves)]
        boxed = [column for column, split in zip(columns, self.split) if split]
        balls = [[columns[i] for i in ball] for ball in self._balls]
        return ReachSet([*plain.centre, *middle], [*boxed, *plain.generators], plain.shape, balls)

    def columns(self, section: ReachSet) -> Matrix:
        """Each constant's generator in such a section."""
        boxed, rounded = iter(section.generators), (c for ball in section.balls for c in ball)
        return [next(boxed if split else rounded) for split in self.split]
