"""A backup's flow in continuous time, with its error controlled and its conditions checked at
every instant.

1. Each step is a `DefectStep`, whose error must be within tolerance.
2. A perturbed flow is pushed away by those errors at each step, and so shows how the dynamics carry
   them on. Its distance makes the flow's *error estimate*: a half-width for each state.
3. The conditions are enclosed over the step, widened by that estimate. If they hold, it counts.

The enclosures are rigorous. The error estimate is cautious, but it is no bound.
"""

from dataclasses import dataclass

from safecert.core.compiler.scan import Stage
from safecert.core.flowpipe.estimated.segments import Vector, enclose_segment
from safecert.core.flowpipe.estimated.step import DEFECT_AT, Attempt, DefectStep, Norm, step_factor
from safecert.core.flowpipe.outcomes import Outcome
from safecert.core.graph import (
    ONE,
    ZERO,
    Node,
    if_less,
    maximum,
    minimum,
    or_else,
    parameter,
    substitute,
    variables,
)
from safecert.core.graph.carried import Carried
from safecert.core.model.closed_loop import ClosedLoop, slacks
from safecert.core.sets.enclosure import Enclosure
from safecert.support.arrays import Array

# The perturbed flow takes this fraction of each error, so that a sliding mode can absorb it.
_PERTURBATION = 8
# Of U's size, between the ends of a step: a controller may ride U's boundary.
_INPUT_TOLERANCE = 1e-6
_UNENCLOSED = 1 / 1024  # of the horizon: the longest step where the field has no enclosure
_SHORTEST = 1e-13  # of the horizon


@dataclass
class Lane(Carried):
    """What one flow carries from step to step. Only `trusted` flows can recover."""

    outcome: Node
    left: Node  # time
    step: Node
    tolerance: Node  # of each state's scale, for each step
    # 0 once the error estimate has touched a condition. It flies on, to learn the cause.
    trusted: Node
    state: Vector
    gap: Vector  # to the perturbed flow

    @property
    def estimate(self) -> list[Node]:
        return [_PERTURBATION * abs(gap) for gap in self.gap]


class ContinuousSimulation:
    """The stages of one backup's flow. `scale` holds a typical range for each state.

    The states that `watched` functions use are followed accurately too.
    """

    def __init__(self, loop: ClosedLoop, scale: Array, watched: Vector = ()) -> None:
        backup, self._psi = loop.backup, slacks(loop.state_conditions)
        self._backup, self._x = backup, loop.plant.x
        self._horizon = parameter(backup.horizon)
        self._field = loop.nominal_field
        self._input_slack = slacks(loop.input_conditions)
        used = [*self._field, *self._psi, *backup.components, *self._input_slack, *watched]
        self._norm = Norm(self._x, scale, used)
        outcome, left, step, tolerance, trusted = variables("the simulation", 5)
        gap = variables("the simulation", len(self._x))
        self.now = Lane(outcome, left, step, tolerance, trusted, self._x, gap)

    def start(self) -> Stage:
        """From a state and a tolerance, a lane."""
        tolerance, nothing = self.now.tolerance, [ZERO] * len(self._x)
        first = self._horizon * (DEFECT_AT / 8)
        lane = Lane(ZERO, self._horizon, first, tolerance, ONE, self._x, nothing)
        return Stage([*self._x, tolerance], outputs=lane.flat())

    def step(self) -> Stage:
        return Stage(self.now.flat(), self.attempt().lane, fused=True)

    def finish(self) -> Stage:
        """From a lane that has ended, its outcome, now that the terminal set has had its say."""
        now = self.now
        components = [ONE] if self._backup.horizon_only else self._backup.components
        forms = enclose_segment(self._x, self._x, [ZERO] * len(self._x), now.estimate)(components)
        rounding = list(map(self._norm.rounding, components))
        surely = or_else(minimum(form.low + r for form, r in zip(forms, rounding)), -1)
        arrives = if_less(minimum([surely, now.trusted - 1]), 0, Outcome.DOUBTFUL, Outcome.RECOVERS)
        arrives = if_less(self._at_best(components, now.estimate), 0, Outcome.MISSES, arrives)
        outcome = if_less(Outcome.RECOVERS, now.outcome, now.outcome, arrives)
        return Stage(now.flat(), outputs=[outcome])

    def attempt(self) -> Attempt:
        now, x = self.now, self._x
        h = minimum([now.step, now.left])
        defect_step = DefectStep(x, self._field, h, self._horizon * _UNENCLOSED)
        after, error = defect_step.after, defect_step.error(self._norm, now.tolerance)

        other = substitute(after, {v: v + gap for v, gap in zip(x, now.gap)})
        gaps = [far - near for far, near in zip(other, after)]
        sizes = defect_step.grown(gaps, 1 / _PERTURBATION)
        gaps = [if_less(gap, 0, -size, size) for gap, size in zip(gaps, sizes)]
        new = Lane(ZERO, now.left - h, h, now.tolerance, now.trusted, after, gaps)

        estimate = [now.trusted * maximum(both) for both in zip(now.estimate, new.estimate)]
        fault = if_less(1, error, 0, self._fault(new))
        # A flow that is past a condition, but within its error, flies on to show how far it goes.
        grazes = maximum([if_less(1, error, 0, self._grazes(after)), self._grazes(x)])
        slack = if_less(0, grazes, 0, self._slack(defect_step.enclosure(estimate)))
        # Not negative just if the step counts. Neither part can be NaN.
        counts = if_less(0, fault, -1, minimum([1 - error, slack]))

        goes_on = if_less(0, now.outcome, -1, counts)

        def kept(fresh: Node, old: Node) -> Node:
            return if_less(goes_on, 0, old, fresh)

        ended = if_less(counts, 0, fault, if_less(0, new.left, 0, Outcome.RECOVERS))
        step = minimum([h * step_factor(error, slack), self._horizon * DEFECT_AT])
        ended = if_less(0, ended, ended, if_less(step, self._shortest, Outcome.DOUBTFUL, 0))
        # A step far shorter than the error estimate cannot be mended by shortening it.
        stuck = or_else(
            self._norm.length(defect_step.half) * 16 - self._norm.length(now.estimate), 1
        )
        trusted = if_less(maximum([slack, stuck, error - 1]), 0, 0, now.trusted * (1 - grazes))
        lane = Lane(
            if_less(0, now.outcome, now.outcome, ended),
            kept(new.left, now.left),
            step,
            now.tolerance,
            if_less(0, now.outcome, now.trusted, trusted),
            list(map(kept, new.state, now.state)),
            list(map(kept, new.gap, now.gap)),
        )
        return Attempt(lane.flat(), defect_step, estimate, or_else(kept(ONE, ZERO), 0))

    @property
    def _shortest(self) -> Node:
        return minimum([self._horizon * _SHORTEST, self.now.left * 0.1])

    def _slack(self, enclose: Enclosure) -> Node:
        """Not negative only if every condition holds on the whole step."""
        lower_bounds = [ONE]
        for value, form in zip(self._psi, enclose(self._psi)):
            # Rounding is forgiven only where the step starts on the boundary, where it is measured.
            rounding = self._norm.rounding(value)
            lower_bounds.append(form.low + if_less(value, 1e3 * rounding, rounding, 0))
        lower_bounds += [form.low + _INPUT_TOLERANCE for form in enclose(self._input_slack)]
        return or_else(minimum(lower_bounds), -1)

    def _fault(self, new: Lane) -> Node:
        """What is surely wrong at the step's end, or 0."""
        estimate = variables("the simulation", len(self._x))
        fault = if_less(self._at_best(self._input_slack, estimate), 0, Outcome.LEAVES, 0)
        fault = if_less(self._at_best(self._psi, estimate), 0, Outcome.BREAKS, fault)
        return substitute([fault], dict(zip([*self._x, *estimate], [*new.state, *new.estimate])))[0]

    def _grazes(self, state: Vector) -> Node:
        """1 if a plain evaluation finds a condition broken at this state, or else 0."""
        least = self._at_best([*self._psi, *self._input_slack], [ZERO] * len(state))
        return substitute([if_less(least, 0, 1, 0)], dict(zip(self._x, state)))[0]

    def _at_best(self, values: Vector, estimate: Vector) -> Node:
        """Negative if some value is, or is NaN, by more than rounding and the error can explain."""
        best = (
            value + self._norm.rounding(value) + self._norm.change(value, estimate)
            for value in values
        )
        return or_else(minimum([ONE, *best]), -1)
