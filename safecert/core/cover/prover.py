"""Prove cells: fly a tube that holds every exact flow from one, under any uncertainty."""

from typing import NamedTuple

import numpy as np

from safecert.core.compiler.scan import Scan, Stage
from safecert.core.flowpipe.second_order.flowpipe import Stages
from safecert.core.flowpipe.second_order.lane import End, Slice
from safecert.core.flowpipe.second_order.system import TaylorSystem
from safecert.support.arrays import Array

_STEPS_AT_ONCE = 8


class Flown(NamedTuple):
    """By cell: which slices are proved, and how much each axis is to blame for the others."""

    proved: Array
    blame: Array
    work: Array  # in operations
    lost: Array  # whether the tube swelled, rather than came near a boundary


class Tube:
    """For one backup. `pieces` cover the unknown constants' range, and each gets a tube."""

    def __init__(self, course: TaylorSystem, stages: Stages, pieces: Array) -> None:
        self._free, self._pieces = course.free, pieces
        now, self._at, self._slices = stages.now.flat(), stages.now.places(), len(stages.now.slices)
        self._most_steps = max(4000, 16 * course.backup.steps)
        judge = Stage(now, outputs=stages.judged().flat(), fused=True)
        start = Stage([*stages.corners, *course.piece], stages.begun().flat(), fused=True)
        self._start = self._advance = Scan(start, judge, single=True)
        if course.flows:
            steps = Stage(
                now, stages.stepped().flat(), repeats=_STEPS_AT_ONCE, fused=True, until=True
            )
            self._advance = Scan(steps, judge, single=True)
        self._start_cost = sum(len(recipe.instructions) for recipe in self._start.recipes)
        self._step_cost = len(self._advance.recipes[0].instructions)

    def __call__(self, lower: Array, upper: Array) -> Flown:
        count, at = len(lower), self._at
        proved, lost = np.ones((count, self._slices), dtype=bool), np.zeros(count, dtype=bool)
        found = Flown(proved, np.zeros(lower.shape), np.zeros(count), lost)
        for piece in self._pieces:
            cells = np.flatnonzero(proved.any(axis=1))
            lanes = self._start(np.c_[lower[cells], upper[cells], np.tile(piece, (len(cells), 1))])
            while len(cells):
                flying = lanes[:, at["end"]] == End.FLYING
                if not (flying := flying & (lanes[:, at["tries"]] < self._most_steps)).all():
                    self._record(found, cells[~flying], lanes[~flying])
                    lanes, cells = lanes[flying], cells[flying]
                lanes = self._advance(lanes) if len(cells) else lanes
        return found

    def _record(self, found: Flown, cells: Array, lanes: Array) -> None:
        at = self._at
        found.proved[cells] &= lanes[:, at["slices"]] == Slice.PROVED
        found.blame[cells[:, None], self._free] = lanes[:, at["blame"]]
        found.work[cells] += self._start_cost + self._step_cost * lanes[:, at["tries"]]
        found.lost[cells] = ~np.isin(lanes[:, at["end"]], (End.HORIZON, End.BREAKS))
