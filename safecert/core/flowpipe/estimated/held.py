"""A held flow, checked at every instant: the controller is evaluated once a period.

The flow is made of `DefectStep`s. Two perturbed flows are pushed away from it, to either side, by
each step's errors. They evaluate the controller for themselves, so a jump or a steep law that the
true flow might meet drives them apart. Their distance is the flow's *error estimate*, and the
constraints are enclosed over each step with that much slack. The estimate is cautious, but it is no
bound.

The guard lets a pilot steer to the very edge of what passes. So there is no boundary tolerance,
except in the first period of a flow that starts on a constraint's boundary.
"""

from dataclasses import dataclass, replace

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
from safecert.core.graph.integration import if_finite
from safecert.core.model.closed_loop import ClosedLoop, slacks
from safecert.support.arrays import Array

# Of a state's scale: the least error estimate that a period adds, if it moves that state.
FLOOR = 1e-9
_UNDERFLOW = 1e-280  # what enclosures add to an exact 0
_UNENCLOSED = 1 / 16  # of the period: the longest step where the field has no enclosure
_SHORTEST = 1e-11  # of the period
_ARRIVAL_SLACK = 4  # times the error estimate's first-order effect, before the enclosure is asked


@dataclass
class Perturbed(Carried):
    gap: Vector
    input: Vector


@dataclass
class Lane(Carried):
    outcome: Node
    periods: Node  # that may still follow this one
    left: Node  # of this period
    step: Node
    tolerance: Node  # of each state's scale, for each step
    boundary_tolerance: Node  # 1 while rounding is forgiven
    state: Vector
    input: Vector
    perturbed: list[Perturbed]

    @property
    def estimate(self) -> list[Node]:
        return [maximum(map(abs, gaps)) for gaps in zip(*(s.gap for s in self.perturbed))]


class HeldSimulation:
    """The stages of one backup's held flow. `scale` holds a typical range for each state.

    Given a `side`, it has that perturbed flow alone, and another lane must fly the other. The
    states that `watched` functions use are followed accurately too.
    """

    def __init__(self, loop: ClosedLoop, scale: Array, side: int = 0, watched: Vector = ()) -> None:
        assert loop.timing.period is not None
        self._loop, self._backup, self._psi = loop, loop.backup, slacks(loop.state_conditions)
        x, u = self._x, self._u = loop.plant.x, loop.plant.u
        self._period = parameter(loop.timing.period)
        self._periods = parameter(loop.periods)
        used = [*loop.plant.dynamics, *self._psi, loop.backup.level, *loop.controller]
        self._norm = Norm(x, scale, [*used, *watched])
        self._sides = [parameter(side)] if side else [ONE, -ONE]
        perturbed = [
            Perturbed(variables("the simulation", len(x)), variables("the simulation", len(u)))
            for _ in self._sides
        ]
        outcome, periods, left, step, tolerance, boundary_tolerance = variables("the simulation", 6)
        self.now = Lane(
            outcome, periods, left, step, tolerance, boundary_tolerance, x, u, perturbed
        )

    def start(self) -> Stage:
        """From a state and a tolerance, the lane of the backup's own flow."""
        return Stage([*self._x, self.now.tolerance], outputs=self._backup_lane().flat())

    def start_with(self) -> Stage:
        """From a state, an input, a flag and a tolerance, a lane to carry on with.

        The input is held for a period before the backup takes over. If the flag is 1, it is not.
        """
        (flag,) = variables("the simulation", 1)
        lane = self._lane(self._u, self._periods).flat()
        if self._backup.controller:
            lane = [if_less(flag, 1, a, b) for a, b in zip(lane, self._backup_lane().flat())]
        return Stage([*self._x, *self._u, flag, self.now.tolerance], lane)

    def step(self) -> Stage:
        return Stage(self.now.flat(), self.attempt().lane, fused=True)

    def finish(self, whole: bool = False) -> Stage:
        """The outcome of a lane that has ended. `whole` adds its time and state."""
        now, nothing = self.now, [ZERO] * len(self._x)
        enclose = enclose_segment(self._x, self._x, nothing, now.estimate)
        forms = enclose([self._backup.final, *self._psi])
        surely = or_else(if_finite(self._x, minimum(form.low for form in forms)), -1) + _UNDERFLOW
        # A flow that starts in the terminal set has no error estimate, and needs no enclosure.
        surely = if_less(now.left, self._period, surely, 0)
        arrives = if_less(surely, 0, Outcome.DOUBTFUL, Outcome.RECOVERS)
        outcome = if_less(now.outcome, Outcome.RECOVERS, Outcome.TOO_LONG, arrives)
        outcome = if_less(Outcome.RECOVERS, now.outcome, now.outcome, outcome)
        time = (self._periods + 1 - now.periods) * self._period - now.left
        more = [time, *now.state] if whole else []
        return Stage(now.flat(), outputs=[or_else(outcome, Outcome.DOUBTFUL), *more])

    def reach(self) -> Stage:
        """From a lane that has ended: the time left of its period, its state, and its error."""
        return Stage(self.now.flat(), outputs=[self.now.left, *self.now.state, *self.now.estimate])

    def _lane(self, u: Vector, periods: Node) -> Lane:
        psi, other = self._psi, Perturbed([ZERO] * len(self._x), u)
        broken = if_less(or_else(if_finite(self._x, minimum(psi)), -1), 0, Outcome.BREAKS, 0)
        clear = minimum(value - self._norm.rounding(value) for value in psi)
        clock = periods, self._period, self._period, self.now.tolerance, if_less(0, clear, 0, 1)
        return Lane(broken, *clock, self._x, u, [other] * len(self._sides))

    def _backup_lane(self) -> Lane:
        u = self._law(self._x)
        lane = self._lane(u, self._periods - 1)
        flying = if_less(lane.periods, 0, Outcome.MISSES, 0)
        ended = if_less(or_else(self._backup.level, -1), 0, flying, Outcome.RECOVERS)
        ended = if_less(self._input_slack(u), 0, Outcome.LEAVES, ended)
        return replace(lane, outcome=if_less(0, lane.outcome, lane.outcome, ended))

    def _law(self, state: Vector) -> Vector:
        controller = self._backup.controller
        return substitute(controller, dict(zip(self._x, state))) if controller else self._u

    def _input_slack(self, u: Vector) -> Node:
        """Negative if `u` is NaN or outside `U`."""
        if self._backup.saturated or not self._backup.controller:
            return or_else(minimum(map(abs, u)), -1)
        return or_else(self._loop.input_set.slack(u), -1)

    def attempt(self) -> Attempt:
        now, x, norm = self.now, self._x, self._norm
        h = minimum([now.step, now.left])
        defect_step = DefectStep(
            x, self._loop.plant.dynamics, h, self._period * _UNENCLOSED, self._u
        )
        error = defect_step.error(norm, now.tolerance)
        perturbed = [
            self._perturbed(defect_step, h, *pair) for pair in zip(now.perturbed, self._sides)
        ]
        new = replace(now, left=now.left - h, state=defect_step.after, perturbed=perturbed)

        psi = self._psi
        forms = defect_step.enclosure(
            estimate := list(map(maximum, zip(now.estimate, new.estimate)))
        )(psi)
        allowances = [now.boundary_tolerance * norm.rounding(value) + _UNDERFLOW for value in psi]
        slack = or_else(minimum([ONE, *(form.low + p for form, p in zip(forms, allowances))]), -1)
        fault = self._fault(new, psi, allowances, Outcome.BREAKS, 1)
        counts = minimum([1 - error, slack])  # not negative just if the step counts

        ended, sampled = self._sampled(new)
        ended = if_less(counts, 0, if_less(1, error, 0, fault), if_less(0, new.left, 0, ended))
        # A step that the period cut short says little about the next one.
        step = h * step_factor(error, slack)
        step = if_less(minimum([counts, 0.5 - error]), 0, step, maximum([step, now.step]))
        stuck = if_less(step, self._period * _SHORTEST, Outcome.DOUBTFUL, 0)
        counted = or_else(if_less(0, now.outcome, 0, if_less(counts, 0, 0, 1)), 0)
        last = or_else(if_less(0, new.left, 0, 1), 0)
        # A flow that ends keeps the state at which it did, to be looked at.
        new = sampled.unless(if_less(0, ended, -1, -new.left), new)
        new = new.unless(if_less(0, now.outcome, -1, maximum([counts, ended - 1])), now)
        outcome = if_less(0, now.outcome, now.outcome, if_less(0, ended, ended, stuck))
        new = replace(new, outcome=outcome, step=minimum([step, self._period]))
        return Attempt(new.flat(), defect_step, estimate, counted, last)

    def _perturbed(self, defect_step: DefectStep, h: Node, old: Perturbed, side: Node) -> Perturbed:
        moved = {v: v + gap for v, gap in zip(self._x, old.gap)} | dict(zip(self._u, old.input))
        gaps = [
            far - near for far, near in zip(substitute(defect_step.after, moved), defect_step.after)
        ]
        pushed = []
        for i, (gap, size) in enumerate(zip(gaps, defect_step.grown(gaps))):
            # Unequal, so that no symmetry of the plant keeps the perturbed flows on a switch.
            floor = self._norm.sizes[i] * (h * (FLOOR * (1 + i * DEFECT_AT % 1) / self._period))
            size = size + if_less(0, abs(defect_step.half[i]), floor, 0)
            pushed.append(if_less(gap * side, 0, -size, size) * side)
        return Perturbed(pushed, old.input)

    def _fault(
        self, at: Lane, values: Vector, allowances: Vector, fault: Outcome, slack: int
    ) -> Node:
        """Return 0 if these have `slack` times the error to spare, else `fault` or `DOUBTFUL`."""
        estimate = variables("the simulation", len(self._x))
        changes = [self._norm.change(value, estimate) for value in values]
        there = dict(zip([*self._x, *estimate], [*at.state, *at.estimate]))
        parts = list(zip(substitute(values, there), substitute(changes, there), allowances))
        best = or_else(minimum([ONE, *(value + change + p for value, change, p in parts)]), -1)
        worst = or_else(
            minimum([ONE, *(value - slack * change + p for value, change, p in parts)]), -1
        )
        return if_less(best, 0, fault, if_less(worst, 0, Outcome.DOUBTFUL, 0))

    def _sampled(self, end: Lane) -> tuple[Node, Lane]:
        """At a period's end: the outcome, and the lane that goes on if there is none."""
        u = self._law(end.state)
        perturbed = [
            Perturbed(s.gap, self._law([v + gap for v, gap in zip(end.state, s.gap)]))
            for s in end.perturbed
        ]
        aside = minimum(self._input_slack(other.input) for other in perturbed)
        onward = if_less(
            self._input_slack(u), 0, Outcome.LEAVES, if_less(aside, 0, Outcome.DOUBTFUL, 0)
        )
        missed = self._fault(end, [self._backup.level], [ZERO], Outcome.MISSES, _ARRIVAL_SLACK)
        if self._backup.horizon_only:
            missed = if_less(0, end.periods, Outcome.MISSES, 0)
        ended = if_less(0, missed, if_less(0, end.periods, onward, missed), Outcome.RECOVERS)
        clock = end.periods - 1, self._period, end.step, end.tolerance, ZERO
        return ended, Lane(end.outcome, *clock, end.state, u, perturbed)
