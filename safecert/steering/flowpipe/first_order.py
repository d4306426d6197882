"""Step-size control for first-order flowpipes, and the first splits of the unknown constants."""

from collections.abc import Sequence

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.barrier.scale import typical_states
from safecert.core.flowpipe.control import StepAdvice
from safecert.core.flowpipe.first_order.recovery import FlowpipeRecovery
from safecert.core.flowpipe.first_order.step import ReachStep
from safecert.core.flowpipe.reach_set import Vector
from safecert.core.graph import (
    ONE,
    ZERO,
    Node,
    apply,
    if_less,
    maximum,
    minimum,
    or_else,
    parameter,
    walk,
)
from safecert.core.model.closed_loop import ClosedLoop, slacks
from safecert.core.sets.affine import TINY, dot
from safecert.support.arrays import Array

# These are shares of the longest step: where a flowpipe gives up, below which nonlinearity is not
# put down to the step's length, and the most that a step may be.
_SHORTEST, _FLOOR, _OVERSHOOT = 1e-6, 0.25, 1.3
# A step's length may cause the first share of all the error that it adds. It may also cause what
# would add up, over the horizon, to shares of the reach set's size and of the states' ranges.
_SHARE, _HARMLESS, _NEGLIGIBLE = 0.25, 0.1, 1e-3
_GROWTH, _AFTER_MISFIT, _AFTER_BAD_GUESS = 1.5, 0.4, 0.8  # These are factors on the next step.
_SPREAD = 1.5  # The next step is guessed to stray this many times as far as the last.
_LEAST_FACTOR = 0.5  # A step that should have been shorter than this share is taken again.
# Most held flows are best served by one step in each period.
_HELD_COARSENESS, _CONTINUOUS_COARSENESS = (16, 2, 0.25), (0.25, 0.06, 0.03)

_MOST_HALVINGS = 3
_ENOUGH = 0.8  # A split is fine enough with this share of the successes of the best one.
_TRIAL_STATES = 64


class FirstOrderControl:
    """The default `StepControl`. `scale` holds a typical range for each state."""

    def __init__(self, loop: ClosedLoop, scale: Array) -> None:
        backup, period = loop.backup, loop.timing.period
        watched = [*slacks(loop.state_conditions), backup.level, *loop.controller]
        used = set(walk([*loop.plant.real_dynamics, *watched]))
        self._scale = list(map(parameter, scale))
        # Each state is weighed by its range, or not at all if nothing uses it.
        self._metric = [
            1 / size if v in used else ZERO for v, size in zip(loop.plant.x, self._scale)
        ]
        self._horizon = parameter(backup.horizon + (period or 0))
        self._longest = parameter(period or backup.horizon / 16)
        self.first_step = self._longest * (1 if period else 0.125)
        self.shortest_step = self._longest * _SHORTEST
        self.coarseness: Sequence[float] = _HELD_COARSENESS if period else _CONTINUOUS_COARSENESS

    def radii(self, step: ReachStep, widths: Vector) -> list[Node]:
        """Return each state's width after the step, made more like those of the others."""
        drift = [step.h * deviation for deviation in step.deviations]
        usual = 1 / len(widths) * (dot(widths, self._metric) + dot(drift, self._metric)) + 1e-12
        return [w + d + usual * s for w, d, s in zip(widths, drift, self._scale)]

    def review(
        self,
        step: ReachStep,
        widths: Vector,
        truncation: Vector,
        slack: Node,
        planned: Node,
        coarseness: Node,
    ) -> StepAdvice:
        h, factor = step.h, self._factor(step, widths, truncation, coarseness)
        wanted = factor - _LEAST_FACTOR
        # A step that the end of a period cut short says little about the next one.
        grown = maximum([h * minimum([factor, ONE * _GROWTH]), planned])
        longer = if_less(factor, 1, h * factor, grown)
        fit = or_else(minimum([slack, wanted]), -1)
        shorter = if_less(fit, 0, h * _AFTER_MISFIT, planned * _AFTER_BAD_GUESS)
        spread = [or_else(if_less(d, 1e100, _SPREAD * d, 0), 0) for d in step.deviations]
        most = self._longest * _OVERSHOOT
        return StepAdvice(wanted, minimum([longer, most]), minimum([shorter, most]), spread)

    def split_score(self, generator: Vector) -> Node:
        return dot([abs(entry) for entry in generator], self._metric)

    def _factor(
        self, step: ReachStep, widths: Vector, truncation: Vector, coarseness: Node
    ) -> Node:
        """Return the factor by which this step could have been longer."""
        h, metric = step.h, self._metric
        size, travel = dot(widths, metric), dot(list(map(abs, step.time_generator)), metric)
        # A longer step covers a larger set, over which the field is less nearly linear.
        nonlinear = h * dot(step.nonlinearity, metric)
        # The signals may cause much of that, so it counts only for steps above a floor.
        share = 1 - (size / (size + travel + TINY)) ** 2
        share *= maximum([1 - coarseness * self._longest * _FLOOR / h, ZERO])
        caused = dot(truncation, metric) + nonlinear * share
        added = nonlinear + h * dot(step.forcing, metric)
        allowed = _SHARE * added + (_HARMLESS * size + _NEGLIGIBLE) * h / self._horizon
        return apply("sqrt", coarseness * allowed / (caused + TINY))


def first_splits(barriers: Barriers, index: int, recovery: FlowpipeRecovery) -> list[Array]:
    """Return the split scores of as few halvings as serve most of some typical states."""
    loop, unknowns = recovery.loop, recovery.unknowns
    if not (unknowns.splittable.any() and (loop.timing.held or loop.backup.steps)):
        return []
    states = typical_states(barriers, 4096)
    states = states[barriers.nominal.flow(index, states).least >= 0][:_TRIAL_STATES]
    if not len(states):
        return []
    pieces, splits, successes = unknowns.whole_range, [], []
    for _ in range(_MOST_HALVINGS + 1):
        jobs = states.repeat(len(pieces), axis=0), np.tile(pieces, (len(states), 1))
        arrived, scores = recovery.fly(*jobs, recovery.control.coarseness[0])
        successes.append(arrived.reshape(len(states), -1).all(axis=1).sum())
        splits.append(np.median(scores, axis=0))
        pieces = unknowns.halves(pieces, splits[-1])
    return splits[: np.argmax(np.array(successes) >= _ENOUGH * max(successes))]
