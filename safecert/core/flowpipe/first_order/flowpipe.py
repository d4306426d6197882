"""Every flow from one state of an uncertain plant, in a tube that must end in the terminal set.

Signals widen the tube at every step. A constant only moves it, along a generator of its own, so it
costs less; and its range may be flown piece by piece. All errors are bounded, rounding included.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

from safecert.core.compiler.scan import Stage
from safecert.core.flowpipe.first_order.step import Input, ReachSet, ReachStep, Vector
from safecert.core.flowpipe.outcomes import Outcome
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
    walk,
)
from safecert.core.graph.carried import Carried
from safecert.core.model.backup import Backup
from safecert.core.model.inputs import TOLERANCE
from safecert.core.model.problem import Problem
from safecert.core.sets.affine import SLACK, Form, dot
from safecert.core.sets.ellipsoids import symmetric, upper
from safecert.core.sets.enclosure import Enclosure
from safecert.steering.flowpipe.first_order import LEAST_FACTOR, FirstOrderControl
from safecert.support.arrays import Array


@dataclass
class _Lane(Carried):
    """The flows lie in the section of `centre`, `generators` and `shape`."""

    outcome: Node
    periods: Node  # that may still follow this one
    left: Node  # of this period, or else of the horizon
    step: Node  # only steers, as do `coarseness` and `spread`
    coarseness: Node
    middle: Vector  # of this piece of the constants' range
    half: Vector
    centre: Vector  # of the states, then of a held input
    generators: Vector
    shape: Vector
    rough: Vector  # how far each held input may be from its line
    spread: Vector


class FlowpipeEnd(NamedTuple):
    """The outputs of `Flowpipe.finish`. The last three run over the states, or the constants."""

    outcome: Array
    time: Array
    centre: Array
    radii: Array
    blame: Array  # how much each constant has widened the tube

    @classmethod
    def of(cls, outputs: Array, states: int) -> "FlowpipeEnd":
        vectors = outputs[..., 2:]
        parts = vectors[..., :states], vectors[..., states : 2 * states], vectors[..., 2 * states :]
        return cls(outputs[..., 0], outputs[..., 1], *parts)


class Flowpipe:
    """The stages of one backup's flight: in continuous time, or `held` over the study's period.

    `scale` holds a typical range for each state. A job is a state, an input, a flag, a coarseness,
    and the middle and half-width of each constant. Unless the flag is 1, a held flight has that
    input for one period before the backup takes over.
    """

    def __init__(self, problem: Problem, backup: Backup, scale: Array, held: bool) -> None:
        assert problem.uncertainty
        plant, self._backup, self._held, self._psi = problem.plant, backup, held, problem.psi
        self._x, self._u, self._field = plant.x, plant.u, problem.uncertainty.dynamics
        self._unknowns = Unknowns(problem.uncertainty)
        period = problem.period if held else None
        self._span = parameter(period or backup.horizon)
        self._periods = parameter(problem.loop(backup).periods if period else 0)
        self._law = backup.controller or ()
        excess = [problem.input_set.excess(self._law)] if self._law and not backup.saturated else []
        self._input_room = [TOLERANCE - own for own in excess]
        used = set(walk([*self._field, *self._psi, backup.level, *self._law]))
        sizes = list(map(parameter, scale))
        metric = [1 / size if v in used else ZERO for v, size in zip(plant.x, sizes)]
        horizon, longest = backup.horizon + (period or 0), period or backup.horizon / 16
        self._pacing = FirstOrderControl(sizes, metric, parameter(horizon), parameter(longest))

        n, m, p = len(plant.x), len(plant.u) * held, len(self._unknowns.constants)
        self._inputs = variables("the held input", m)
        self._coordinates = [*plant.x, *self._inputs, *self._unknowns.constants]
        k = n + m
        vectors = (variables("the tube", size) for size in (p, p, k, k * p, k * (k + 1) // 2, m, n))
        outcome, periods, left, step, coarseness = variables("the tube", 5)
        self._now = _Lane(outcome, periods, left, step, coarseness, *vectors)

    def start(self) -> Stage:
        now, (flag,) = self._now, variables("the tube", 1)
        lane = replace(
            now,
            outcome=ZERO,
            periods=self._periods,
            # With no time left, the first step begins by sampling the controller.
            left=if_less(flag, 1, self._span, 0) if self._held and self._law else self._span,
            step=self._pacing.longest * (1 if self._held else 0.125),
            centre=[*self._x, *self._u[: len(self._inputs)]],
            generators=[ZERO] * len(now.generators),
            shape=[ZERO] * len(now.shape),
            rough=[ZERO] * len(now.rough),
            spread=[ZERO] * len(now.spread),
        )
        job = [*self._x, *self._u, flag, now.coarseness, *now.middle, *now.half]
        return Stage(job, lane.flat())

    def step(self) -> Stage:
        return Stage(self._now.flat(), self._step().flat(), fused=True)

    def finish(self) -> Stage:
        """See `FlowpipeEnd`."""
        now, section = self._now, self._section(self._now)
        time = (self._periods - now.periods + 1) * self._span - now.left
        columns = self._unknowns.columns(section)
        blame = [dot([abs(entry) for entry in column], self._pacing.metric) for column in columns]
        n, radii = len(self._x), section.enclosure(self._coordinates).domain.radii
        return Stage(now.flat(), outputs=[now.outcome, time, *now.centre[:n], *radii[:n], *blame])

    def _section(self, lane: _Lane) -> ReachSet:
        k = len(lane.centre)
        moves = [lane.generators[i : i + k] for i in range(0, len(lane.generators), k)]
        return self._unknowns.section(
            ReachSet(lane.centre, [], symmetric(lane.shape, k)), moves, lane.middle, lane.half
        )

    def _with(self, lane: _Lane, section: ReachSet) -> _Lane:
        k = len(lane.centre)
        generators = [entry for column in self._unknowns.columns(section) for entry in column[:k]]
        return replace(
            lane, centre=section.centre[:k], generators=generators, shape=upper(section.shape)
        )

    def _step(self) -> _Lane:
        """Judge the tube where it stands. Unless that ends it, sample if it is time, and go on."""
        now = self._now
        enclose = self._section(now).enclosure(self._coordinates)
        due = if_less(0, now.left, -1, 1)  # positive at the end of a period, or of the horizon
        ended = self._ended(enclose, due)
        if self._held and self._law:
            sampled = replace(self._sampled(enclose), periods=now.periods - 1, left=self._span)
            now = sampled.unless(due, now)
        return self._stretched(now).unless(-ended, replace(self._now, outcome=ended))

    def _ended(self, enclose: Enclosure, due: Node) -> Node:
        """The outcome, or 0. It is `RECOVERS` only if every constraint, and the terminal set's
        function, has a lower bound of 0 or more over the whole section.
        """
        now = self._now
        arrived = minimum([_least(enclose, [self._backup.level]), due if self._held else ONE])
        if self._backup.horizon_only:
            arrived = if_less(0, now.periods, -1, due)
        onward = if_less(0, now.periods, self._may_sample(enclose), -1)
        ended = if_less(0, due, if_less(onward, 0, Outcome.UNCERTAIN, 0), 0)
        ended = if_less(arrived, 0, ended, Outcome.RECOVERS)
        ended = if_less(_least(enclose, self._psi), 0, Outcome.UNCERTAIN, ended)
        return if_less(0, now.outcome, now.outcome, ended)

    def _may_sample(self, enclose: Enclosure) -> Node:
        return _least(enclose, self._input_room) if self._held and self._law else -ONE

    def _sampled(self, enclose: Enclosure) -> _Lane:
        """The new input is its form's line through the section, to within `rough`."""
        now, n, forms = self._now, len(self._x), enclose(self._law)
        same = [[ONE if i == j else ZERO for j in range(n)] for i in range(n)]
        centre = [*now.centre[:n], *(form.centre for form in forms)]
        section = self._section(now).through([*same, *(list(f.slopes) for f in forms)], centre)
        return replace(self._with(now, section), rough=[f.error + SLACK * f.size for f in forms])

    def _controls(self, lane: _Lane) -> dict[Node, Input]:
        if not self._held:
            at_centre = substitute(self._law, dict(zip(self._x, lane.centre)))
            return {
                u: Input(centre, lambda enclose, k=k: enclose([k])[0])  # type: ignore[misc]
                for u, k, centre in zip(self._u, self._law, at_centre)
            }

        def held(variable: Node, centre: Node, error: Node) -> Input:
            def form(enclose: Enclosure) -> Form:
                line = enclose.forms[variable]
                wide = error * (1 + SLACK) + SLACK * line.size
                return replace(line, error=error, low=line.low - wide, high=line.high + wide)

            return Input(centre, form)

        return dict(zip(self._u, map(held, self._inputs, lane.centre[len(self._x) :], lane.rough)))

    def _stretched(self, now: _Lane) -> _Lane:
        """A step counts only if `excess < 0`, so that its guessed set holds every flow throughout,
        and `room >= 0`, so that every condition holds on that set. Otherwise the tube stays.
        """
        section, signals, pacing = self._section(now), self._unknowns.signals, self._pacing
        h = now.left - (now.left - minimum([now.step, now.left]))  # so that the steps sum exactly
        stretch = ReachStep(
            section, self._coordinates, self._field, h, now.spread, signals, self._controls(now)
        )
        widths = section.enclosure(self._coordinates).domain.radii[: len(self._x)]
        after, _, cut = stretch.advanced(pacing.radii(stretch, h, widths))
        factor = pacing.factor(stretch, h, widths, cut, now.coarseness)
        room = _least(stretch.enclose, [*self._psi, *([] if self._held else self._input_room)])
        fit = or_else(minimum([room, factor - LEAST_FACTOR]), -1)
        counts = if_less(or_else(stretch.excess, 1), 0, fit, -1)
        step = pacing.next_step(now.step, h, factor, fit, counts)
        return replace(
            self._with(now, after).unless(counts, now),
            outcome=if_less(step, pacing.shortest, Outcome.UNCERTAIN, 0),
            left=if_less(counts, 0, now.left, now.left - h),
            step=step,
            spread=pacing.spread(stretch),
        )


def _least(enclose: Enclosure, functions: Vector) -> Node:
    """Not negative only if none of these is, anywhere."""
    return or_else(minimum([ONE, *(form.low for form in enclose(functions))]), -1)
