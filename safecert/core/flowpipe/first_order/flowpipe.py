"""A flowpipe that holds every flow from one state of an uncertain plant, rounding included.

The flowpipe is a chain of `ReachStep`s. It recovers the state if each step keeps the conditions of
the closed loop, and a whole reach set then lies in the terminal set. Signals widen the reach set at
every step. An unknown constant only moves it, along a generator of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

from safecert.core.compiler.scan import Stage
from safecert.core.flowpipe.control import StepAdvice, hints_are_usable, step_length
from safecert.core.flowpipe.first_order.step import Input, ReachStep
from safecert.core.flowpipe.outcomes import Outcome
from safecert.core.flowpipe.reach_set import ReachSet, Vector
from safecert.core.flowpipe.unknowns import Unknowns
from safecert.core.graph import (
    ONE,
    ZERO,
    Node,
    if_less,
    minimum,
    or_else,
    parameter,
    substitute,
    variables,
)
from safecert.core.graph.carried import Carried
from safecert.core.model.closed_loop import ClosedLoop, When, slacks
from safecert.core.sets.affine import ROUNDOFF, Form
from safecert.core.sets.ellipsoids import symmetric, upper
from safecert.core.sets.enclosure import Enclosure
from safecert.support.arrays import Array


class StepControl(Protocol):
    """The hints that steer a `Flowpipe`. `widths` are those of the reach set, for each state.

    Attributes:
        first_step: the length of the first step.
        shortest_step: the length below which the flowpipe gives up.
        coarseness: a setting for each further attempt at a state. Only the controller reads it.
    """

    first_step: Node
    shortest_step: Node
    coarseness: Sequence[float]

    def radii(self, step: ReachStep, widths: Vector) -> Vector:
        """Return a positive scale for each state. The ellipsoid is kept small in these units."""

    def review(
        self,
        step: ReachStep,
        widths: Vector,
        truncation: Vector,
        slack: Node,
        planned: Node,
        coarseness: Node,
    ) -> StepAdvice:
        """Return advice on a step, given its truncation error and the least slack over it."""

    def split_score(self, generator: Vector) -> Node:
        """Return how much it would help to split the constant that has this generator."""


@dataclass
class _Lane(Carried):
    """What one flowpipe carries from step to step.

    Every flow lies in the reach set of `centre`, `generators` and `shape`. Its coordinates are the
    states, followed by any held inputs. `step`, `coarseness` and `spread` are hints.
    """

    outcome: Node
    periods: Node  # The periods that may still follow this one.
    left: Node  # The time that is left of this period, or else of the horizon.
    step: Node
    coarseness: Node
    middle: Vector  # The constants lie within `middle ± half`.
    half: Vector
    centre: Vector
    generators: Vector
    shape: Vector
    input_error: Vector  # How far each held input may be from its coordinate.
    spread: Vector


class FlowpipeEnd(NamedTuple):
    """The outputs of `Flowpipe.finish`.

    The last reach set lies within `centre ± radii`. `split_scores` has an entry for each constant.
    """

    outcome: Array
    time: Array
    centre: Array
    radii: Array
    split_scores: Array

    @classmethod
    def of(cls, outputs: Array, states: int) -> "FlowpipeEnd":
        vectors = outputs[..., 2:]
        parts = vectors[..., :states], vectors[..., states : 2 * states], vectors[..., 2 * states :]
        return cls(outputs[..., 0], outputs[..., 1], *parts)


class Flowpipe:
    """The stages that compute one closed loop's flowpipe: `start`, many a `step`, and `finish`."""

    def __init__(self, loop: ClosedLoop, control: StepControl) -> None:
        assert loop.uncertainty
        self._loop, self._control, self._held = loop, control, loop.timing.held
        self._x, self._u, self._law = loop.plant.x, loop.plant.u, loop.controller
        self._unknowns = Unknowns(loop.uncertainty)
        self._span = parameter(loop.timing.period or loop.backup.horizon)
        self._periods = parameter(loop.periods if self._held else 0)

        n, m, p = len(self._x), len(self._u) * self._held, len(self._unknowns.constants)
        self._inputs = variables("the held input", m)
        self._coordinates = [*self._x, *self._inputs, *self._unknowns.constants]
        k = n + m
        sizes = p, p, k, k * p, k * (k + 1) // 2, m, n
        vectors = (variables("the flowpipe", size) for size in sizes)
        outcome, periods, left, step, coarseness = variables("the flowpipe", 5)
        self._now = _Lane(outcome, periods, left, step, coarseness, *vectors)

    def start(self) -> Stage:
        """Return the stage that makes the first lane.

        It takes a state, an input, a flag, a coarseness, and the middle and half-width of each
        constant. Unless the flag is 1, that input is held for a period before the backup acts.
        """
        now, (flag,) = self._now, variables("the flowpipe", 1)
        lane = replace(
            now,
            outcome=ZERO,
            periods=self._periods,
            # With no time left, the first step begins by sampling the controller.
            left=if_less(flag, 1, self._span, 0) if self._held and self._law else self._span,
            step=self._control.first_step,
            centre=[*self._x, *self._u[: len(self._inputs)]],
            generators=[ZERO] * len(now.generators),
            shape=[ZERO] * len(now.shape),
            input_error=[ZERO] * len(now.input_error),
            spread=[ZERO] * len(now.spread),
        )
        job = [*self._x, *self._u, flag, now.coarseness, *now.middle, *now.half]
        return Stage(job, lane.flat())

    def step(self) -> Stage:
        """Return the stage that judges the reach set and, unless that ends it, tries one step."""
        now = self._now
        enclose = self._reach_set(now).enclosure(self._coordinates)
        due = if_less(0, now.left, -1, 1)  # This is positive at the end of a period or the horizon.
        outcome = self._outcome(enclose, due)
        if self._held and self._law:
            sampled = replace(self._sampled(enclose), periods=now.periods - 1, left=self._span)
            now = sampled.unless(due, now)
        lane = self._advanced(now).unless(-outcome, replace(self._now, outcome=outcome))
        return Stage(self._now.flat(), lane.flat(), fused=True)

    def finish(self) -> Stage:
        """Return the stage whose outputs `FlowpipeEnd` reads."""
        now, reach = self._now, self._reach_set(self._now)
        time = (self._periods - now.periods + 1) * self._span - now.left
        scores = map(self._control.split_score, self._unknowns.generators_in(reach))
        n, radii = len(self._x), reach.enclosure(self._coordinates).domain.radii
        return Stage(now.flat(), outputs=[now.outcome, time, *now.centre[:n], *radii[:n], *scores])

    def _outcome(self, enclose: Enclosure, due: Node) -> Node:
        """Return the outcome at the reach set of `enclose`, or 0 if the flowpipe goes on.

        It is `RECOVERS` only if every state constraint, and the terminal set's function, has a
        lower bound of 0 or more over the whole reach set.
        """
        now, loop = self._now, self._loop
        arrived = minimum([_lower_bound(enclose, [loop.backup.level]), due if self._held else ONE])
        if loop.backup.horizon_only:
            arrived = if_less(0, now.periods, -1, due)
        may_sample = -ONE
        if self._held and self._law:
            may_sample = _lower_bound(enclose, loop.slacks(When.AT_SAMPLES))
        onward = if_less(0, now.periods, may_sample, -1)
        outcome = if_less(0, due, if_less(onward, 0, Outcome.UNCERTAIN, 0), 0)
        outcome = if_less(arrived, 0, outcome, Outcome.RECOVERS)
        constraints = _lower_bound(enclose, slacks(loop.state_conditions))
        outcome = if_less(constraints, 0, Outcome.UNCERTAIN, outcome)
        return if_less(0, now.outcome, now.outcome, outcome)

    def _advanced(self, now: _Lane) -> _Lane:
        """Return the lane after one attempt at a step. A step that does not count moves nothing.

        A step counts only if its a priori enclosure is valid, every condition has a lower bound of
        0 or more over that enclosure, and the hints are usable.
        """
        reach, loop, control = self._reach_set(now), self._loop, self._control
        h, field, signals = (
            step_length(now.step, now.left),
            loop.plant.real_dynamics,
            self._unknowns.signals,
        )
        step = ReachStep(
            reach, self._coordinates, field, h, now.spread, signals, self._controls(now)
        )
        widths = reach.enclosure(self._coordinates).domain.radii[: len(self._x)]
        radii = control.radii(step, widths)
        after, truncation = step.advanced(radii)
        slack = _lower_bound(step.enclose, loop.slacks(When.ALWAYS))
        advice = control.review(step, widths, truncation, slack, now.step, now.coarseness)

        passes = or_else(
            minimum([slack, hints_are_usable(h, radii, now.spread), advice.wanted]), -1
        )
        counts = if_less(or_else(step.excess, 1), 0, passes, -1)
        length = if_less(counts, 0, advice.after_refused, advice.after_taken)
        gives_up = if_less(length, control.shortest_step, Outcome.UNCERTAIN, 0)
        return replace(
            self._with(now, after).unless(counts, now),
            outcome=or_else(gives_up, Outcome.UNCERTAIN),
            left=if_less(counts, 0, now.left, now.left - h),
            step=length,
            spread=advice.spread,
        )

    def _sampled(self, enclose: Enclosure) -> _Lane:
        """Sample the controller over the reach set, as `u = c + K (x - centre) ± input_error`.

        Returns the lane with that input. `K` keeps `u` correlated with `x`.
        """
        now, n, forms = self._now, len(self._x), enclose(self._law)
        identity = [[ONE if i == j else ZERO for j in range(n)] for i in range(n)]
        centre = [*now.centre[:n], *(form.centre for form in forms)]
        reach = self._reach_set(now).mapped([*identity, *(list(f.slopes) for f in forms)], centre)
        errors = [form.error + ROUNDOFF * form.size for form in forms]
        return replace(self._with(now, reach), input_error=errors)

    def _controls(self, lane: _Lane) -> dict[Node, Input]:
        """Return what stands for each input in a step: the controller, or the held coordinate."""

        def continuous(law: Node, centre: Node) -> Input:
            return Input(centre, lambda enclose: enclose([law])[0])

        def held(variable: Node, centre: Node, error: Node) -> Input:
            def form(enclose: Enclosure) -> Form:
                line = enclose.forms[variable]
                wide = error * (1 + ROUNDOFF) + ROUNDOFF * line.size
                return replace(line, error=error, low=line.low - wide, high=line.high + wide)

            return Input(centre, form)

        if self._held:
            centres = lane.centre[len(self._x) :]
            return dict(zip(self._u, map(held, self._inputs, centres, lane.input_error)))
        centres = substitute(self._law, dict(zip(self._x, lane.centre)))
        return dict(zip(self._u, map(continuous, self._law, centres)))

    def _reach_set(self, lane: _Lane) -> ReachSet:
        k = len(lane.centre)
        generators = [lane.generators[i : i + k] for i in range(0, len(lane.generators), k)]
        plain = ReachSet(lane.centre, [], symmetric(lane.shape, k))
        return self._unknowns.extended(plain, generators, lane.middle, lane.half)

    def _with(self, lane: _Lane, reach: ReachSet) -> _Lane:
        """Return the lane with this reach set in place of its own."""
        k = len(lane.centre)
        generators = [
            entry for column in self._unknowns.generators_in(reach) for entry in column[:k]
        ]
        return replace(
            lane, centre=reach.centre[:k], generators=generators, shape=upper(reach.shape)
        )


def _lower_bound(enclose: Enclosure, functions: Vector) -> Node:
    """Return a lower bound of all `functions` over the set, capped at 1; -1 if a bound is NaN."""
    return or_else(minimum([ONE, *(form.low for form in enclose(functions))]), -1)
