"""The input that the guard tries for a terminal set that has no controller."""

from itertools import product

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.barrier.lp.region import Region, admit
from safecert.core.barrier.scale import state_scale
from safecert.simulation.held_plant import HeldPlant
from safecert.support.arrays import Array

_MOST_CORNERS = 6  # All corners of `U` are tried for up to so many inputs.


class DeepestInput:
    """Tries the proposal and the extreme inputs of `U`, for each set that has no controller."""

    def __init__(self, barriers: Barriers) -> None:
        problem, self._extremes = barriers.problem, _extremes(barriers.region)
        self._period = problem.period or 0.0
        self._plants = [
            HeldPlant(problem.plant, [backup.level, *problem.psi], state_scale(barriers, j))
            for j, backup in enumerate(problem.backups)
            if not backup.controller
        ]

    def __call__(self, x: Array, proposal: Array) -> Array:
        """Return the input for each such set, one after the other."""
        return np.concatenate([self._deepest(plant, x, proposal) for plant in self._plants])

    def _deepest(self, plant: HeldPlant, x: Array, proposal: Array) -> Array:
        """Return the input that ends a period deepest in the set, and keeps the constraints."""
        inputs = np.vstack([proposal, self._extremes])
        flown = plant(np.tile(x, (len(inputs), 1)), inputs, self._period)
        depth, kept = np.fmax(flown.last[:, 0], -np.inf), (flown.least[:, 1:] >= 0).all(axis=1)
        return np.asarray(inputs[np.lexsort((-depth, ~kept))[0]])


def _extremes(region: Region) -> Array:
    count = len(region.half)
    signs = np.vstack([np.eye(count), -np.eye(count)])
    if 1 < count <= _MOST_CORNERS:
        signs = np.vstack([signs, list(product((-1, 1), repeat=count))])
    inputs = region.middle + region.half * signs
    for u in inputs:
        admit(u, region)
    return np.asarray(inputs)
