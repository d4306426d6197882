"""How the flowpipe from a state is refined: its accuracies, and the constants' first splits."""

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.barrier.scale import typical_states
from safecert.core.flowpipe.outcomes import Outcome
from safecert.core.flowpipe.recovery import Recovery
from safecert.core.model.closed_loop import ClosedLoop
from safecert.support.arrays import Array

_MOST_HALVINGS = 3
_ENOUGH = 0.8  # A split is fine enough with this share of the successes of the best one.
_TRIAL_STATES = 64


def accuracies(loop: ClosedLoop) -> tuple[float, ...]:
    """Return the accuracy of each attempt at a state, from the coarsest to the finest.

    A period is short, so most held flows need no more than one step in each. In continuous time one
    accuracy comes twice, since the second of those attempts may be the first that stops early.
    """
    if not (loop.uncertainty or loop.timing.ideal):
        return (1, 1e-2)  # The errors make the set so wide that finer steps gain next to nothing.
    if loop.uncertainty:
        return (1, 1e-2, 1e-4) if loop.timing.held else (3e-2, 3e-3, 1e-4)
    return (1, 3e-2, 1e-3, 1e-5, 1e-7) if loop.timing.held else (3e-2, 1e-3, 1e-3, 1e-5, 1e-7)


def first_splits(barriers: Barriers, index: int, recovery: Recovery) -> list[Array]:
    """Return the split scores of as few halvings as serve most of some typical states."""
    loop, unknowns = recovery.system.loop, recovery.system.unknowns
    if not (unknowns.splittable.any() and (loop.timing.held or loop.backup.steps)):
        return []
    states = typical_states(barriers, 4096)
    states = states[barriers.nominal.flow(index, states).least >= 0][:_TRIAL_STATES]
    if not len(states):
        return []
    pieces, splits, successes = unknowns.whole_range, [], []
    for _ in range(_MOST_HALVINGS + 1):
        jobs = states.repeat(len(pieces), axis=0), np.tile(pieces, (len(states), 1))
        found = recovery.first_attempt(*jobs)
        arrived = found.outcome == Outcome.RECOVERS
        successes.append(arrived.reshape(len(states), -1).all(axis=1).sum())
        splits.append(np.median(found.split_scores, axis=0))
        pieces = unknowns.halves(pieces, splits[-1])
    return splits[: np.argmax(np.array(successes) >= _ENOUGH * max(successes))]
