"""The graphs that start, advance and judge a flowpipe. A slice is proved only here.

A slice is proved if every flow from it keeps the conditions until it is in the terminal set. The
conditions are checked over the a priori enclosure of each step, and so at every instant.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from safecert.core.compiler.scan import Stage
from safecert.core.flowpipe.conditions import (
    boundary_tolerance,
    bounds,
    kept,
    on_surface,
    slice_slacks,
    starts_on,
)
from safecert.core.flowpipe.control import StepControl, hints_are_usable
from safecert.core.flowpipe.inputs import HeldInputs
from safecert.core.flowpipe.lane import End, Job, Lane, Queue, Report, Slice
from safecert.core.flowpipe.outcomes import Outcome
from safecert.core.flowpipe.spans import Spans
from safecert.core.flowpipe.step import TaylorStep
from safecert.core.flowpipe.system import System
from safecert.core.flowpipe.taylor_model import TaylorModel, largest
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
    variables,
)
from safecert.core.model.closed_loop import When
from safecert.core.model.schedule import CLOCK, at_takeover
from safecert.core.sets.affine import ROUNDOFF, TINY, Form
from safecert.core.sets.ellipsoids import symmetric, upper
from safecert.core.sets.quadratic import FirstOrder

# In each period, a state that moves may be disturbed by this share of its range. That keeps a pilot
# further from a boundary than `ON_BOUNDARY`, and bears the error of a user's simulation.
DISTURBANCE = 1e-9
_FAR = 1e30  # The premises hold at least this far out.


class Flowpipe:
    """The stages that compute one system's flowpipe: `start`, many a `step`, and `finish`.

    The `control` advises, but writes none of the values that a verdict rests on.

    Attributes:
        job: the variables that `start` takes.
        now: the variables for a lane.
    """

    def __init__(self, system: System, control: StepControl) -> None:
        self.system, self._control, self._field = system, control, system.field
        loop, grid, field = system.loop, system.grid, system.field
        self._spans, self._inputs = Spans(loop), HeldInputs(system)
        self._samples = system.held and bool(loop.controller or loop.timing.delay)
        # The guard never fuses operations, and must get from a state just what the map got.
        self._fused = bool(system.free) or not system.held

        self.job = job = Job.variables(system)
        lower, upper_of = job.corners, dict(zip(system.free, job.corners[len(grid.axes) :]))
        highs = [upper_of.get(i, low) for i, low in enumerate(lower)]
        symbols = {grid.coordinates[i]: k for k, i in enumerate(system.free)}
        self._cell = field.over_cell(grid.coordinates, symbols, lower, highs)
        inputs, halves = self._inputs.first(job)
        errors = [*map(parameter, loop.timing.state_error)] or [ZERO] * len(field.rates)
        forms = [*self._cell(grid.state), *map(self._cell.domain.point, inputs)]
        self._first = field.model(forms, [*errors, *halves])
        self._live = system.live(self._first)

        self.now = Lane(
            **dict(zip(("end", "tries", "step"), _new(3))),
            accuracy=job.accuracy,
            split_scores=_new(len(system.free)),
            spread=_new(len(field.rates)),
            early=job.early,
            **dict(zip(("periods", "left"), _new(2))),
            clock=CLOCK,
            queue=_new(Queue.size(loop)),
            **dict(zip(("slice_rounding", "surface_error"), _new(2))),
            on_boundary=_new(len(system.conditions)),
            tolerance=_new(0 if system.free else len(field.rates)),
            piece=system.piece,
            model=_new(len(self._entries(self._first))),
            slices=_new(system.slices),
            shift=_new(len(system.cyclic_states)),
        )

    def start(self) -> Stage:
        """Return the stage that makes the first lane from a `Job`."""
        system, model, now, rounding = self.system, self._first, self.now, ZERO
        if system.cyclic_axis is not None:
            along = self._cell.forms[system.grid.coordinates[system.cyclic_axis]]
            rounding = ROUNDOFF * along.size / (along.high - along.low + TINY)
        job, start = self.job, self._control.start(model, now.accuracy)
        state, on_boundary, tolerance = model.columns[()], [ZERO] * len(now.on_boundary), []
        if not system.free:
            on_boundary = [starts_on(system, c.slack, state) for c in system.conditions]
            touches = ONE if system.may_touch else maximum(on_boundary)
            tolerance = [touches * near for near in boundary_tolerance(system, state)]
        enclose = self._field.enclosure(model, margin=tolerance)
        lane = replace(
            self._spans.first(now, job),
            end=ZERO,
            tries=ZERO,
            step=start.step,
            accuracy=start.accuracy,
            split_scores=start.split_scores,
            spread=[ZERO] * len(now.spread),
            queue=self._inputs.first_queue(job, self._spans.last(job)),
            slice_rounding=rounding,
            surface_error=largest(system.equations.start, self._cell) if system.equations else ZERO,
            on_boundary=on_boundary,
            tolerance=tolerance,
            slices=[ONE * Slice.ALIVE] * system.slices,
            model=self._entries(model),
            shift=[ZERO] * len(now.shift),
        )
        lane = replace(lane, slices=kept(self.system, lane, enclose, When.ALWAYS))
        if system.loop.timing.delay:
            leaves = replace(
                lane, end=ONE * End.LEAVES, slices=[ONE * Slice.FAILED] * system.slices
            )
            lane = lane.unless(self._inputs.first_slack(job), leaves)
        elif self._samples and not system.free:
            # The first input from a state is the very number that the controller gives in flight.
            # An enclosure would hold both sides of any switch that the state lies on.
            inputs = map(enclose.domain.point, self._inputs.own_input(state))
            lane = self._sampled(self._judged(lane, enclose), enclose, list(inputs))
        return Stage(job.flat(), at_takeover(lane.flat()))

    def step(self) -> Stage:
        """Return the stage that judges the reach set and, unless that ends it, tries a step."""
        now, model, coarse = self.now, self._model(self.now), self._control.coarse(self.now)
        enclose = self._field.enclosure(model, coarse, now.tolerance)
        lane = self._judged(now, enclose)
        if self._samples:
            lane = self._sampled(lane, *self._inputs.sampled(now, model, enclose))
        return Stage(
            now.flat(), self._spans.in_phase(self._stepped(lane)).flat(), fused=self._fused
        )

    def finish(self) -> tuple[Stage, Report[Node, Sequence[Node]]]:
        """Return the stage that reads a lane which has ended, and the graphs of its outputs."""
        now, model, n = self.now, self._model(self.now), len(self._field.rates)
        doubtful = ONE * Outcome.DOUBTFUL
        failure = if_less(now.end, End.BREAKS, doubtful, minimum([now.end, doubtful]))
        failure = if_less(0, now.end, failure, Outcome.TOO_LONG)
        outcome = if_less(now.slices[0], Slice.PROVED, failure, Outcome.RECOVERS)
        forms = self._field.enclosure(model)(self._field.x[:n])
        report: Report[Node, Sequence[Node]] = Report(
            outcome,
            self._spans.time(now),
            if_less(0, now.left + now.periods, 0, 1),
            [form.centre for form in forms],
            [maximum([f.high - f.centre, f.centre - f.low]) for f in forms],
            now.end,
            now.tries,
            now.slices if self.system.free else now.slices[:1],
            self._control.final_scores(now, model),
        )
        return Stage(now.flat(), outputs=report.flat(), fused=self._fused), report

    def _judged(self, lane: Lane, enclose: FirstOrder) -> Lane:
        """Return the lane with the slices that have arrived marked as `PROVED`.

        A slice that is alive has arrived if the terminal set's function has a lower bound of 0 or
        more on it. That is tested at the horizon. Within the premises' range it is also tested at
        the end of each period, or in continuous time after each step if the lane is `early`. No
        slice arrives before its phases are over, or while the premises do not yet apply.
        """
        system = self.system
        ((final, arrival, low, _),) = bounds(system, lane, enclose, When.AT_END)
        if system.surface:
            low = on_surface(system, enclose, arrival, lane.surface_error).low
        ranges = enclose(self._field.x[: len(self._field.rates)])
        furthest = or_else(maximum(end for f in ranges for end in (f.high, -f.low)), math.inf)
        # Each of these is 0 or more if what it names is so, and negative if not.
        time_up = if_less(0, lane.left + lane.periods, -1, 1)
        early = if_less(0, lane.left, -1, 1) if system.held else lane.early - 0.5
        early = minimum([early, _FAR - furthest, system.loop.schedule.past_phases(lane.clock)])
        early = -ONE if system.loop.backup.horizon_only else early
        due = if_less(furthest, math.inf, maximum([time_up, early]), -1)
        if queue := Queue.of(lane):
            due = minimum([due, queue.cleared(system.loop)])

        slacks = slice_slacks(system, lane, enclose, [final], [low])
        slices = [
            if_less(minimum([due, slack, state - Slice.ALIVE]), 0, state, Slice.PROVED)
            for slack, state in zip(slacks, lane.slices)
        ]
        missed = if_less(or_else(arrival.high, 0), 0, End.MISSES, End.STOPPED)
        end = if_less(time_up, 0, End.FLYING, missed)
        end = if_less(minimum([due, or_else(low, -1)]), 0, end, End.STOPPED)
        return replace(lane, end=end, slices=slices).unless(-abs(lane.end), lane)

    def _sampled(self, lane: Lane, seen: FirstOrder, inputs: Sequence[Form]) -> Lane:
        """Return the lane at the start of the next span with these inputs, if this one is over.

        `seen` is the enclosure over all the states that the controller may see.
        """
        end: Node = ZERO
        for _, form, _, fault in bounds(self.system, lane, seen, When.AT_SAMPLES):
            end = if_less(or_else(form.high, 0), 0, fault, end)
        checked = replace(lane, end=end, slices=kept(self.system, lane, seen, When.AT_SAMPLES))
        if queue := Queue.of(lane):  # The controller has no say in an input that is waiting.
            checked = checked.unless(-queue.waiting, replace(lane, end=ZERO))
        model = self._entries(self._field.holding(self._model(lane), inputs))
        sampled = replace(self._spans.next_period(checked), model=model)
        return sampled.unless(-(lane.left + abs(lane.end)), lane)

    def _stepped(self, lane: Lane) -> Lane:
        """Return the lane after one attempt at a step. A step that does not count moves nothing.

        A step counts only if its hints are usable and `excess < 0`, so that its a priori enclosure
        holds every flow throughout. A slice then stays alive only if each condition has a lower
        bound of 0 or more on that enclosure. The controller can refuse a step, but not admit one.
        """
        model, control = self._model(lane), self._control
        # The length is rounded so that the steps add up exactly.
        h = lane.left - (lane.left - minimum([control.length(lane), lane.left]))
        spread, coarse = partial(control.spread, lane, h), control.coarse(lane)
        step = TaylorStep(self._field, model, h, spread, coarse, lane.tolerance)
        unknown = queue.unknown if (queue := Queue.of(lane)) else ZERO
        radii = partial(control.radii, lane, step)
        advance = step.advanced(radii, self._disturbance(step), lane.left - h, unknown)
        slices = kept(self.system, lane, step.enclose, When.ALWAYS)
        valid = if_less(or_else(step.excess, 1), 0, 1, -1)
        review = control.review(lane, step, advance, valid, slices)

        # A step at whose end every flow breaks a condition settles the matter.
        fault: Node = ZERO
        for _, form, _, code in reversed(bounds(self.system, lane, step.enclose, When.ALWAYS)):
            fault = if_less(or_else(step.highest_at_end(form), 0), 0, code, fault)
        usable = hints_are_usable(h, advance.units, step.spread)
        counts = minimum([valid, usable, if_less(0, fault, 1, review.wanted), -abs(lane.end)])
        taken = replace(
            lane,
            end=if_less(0, fault, fault, _without_fault(review.end_if_taken)),
            step=review.after_taken,
            split_scores=review.split_scores,
            left=lane.left - h,
            surface_error=self._drifted(lane, step),
            slices=slices,
            model=self._entries(advance.model),
        )
        # A lane that has ended keeps its code. Only hints can change after that.
        end = if_less(0, abs(lane.end), lane.end, _without_fault(review.end_if_refused))
        after = taken.unless(counts, replace(lane, end=end, step=review.after_refused))
        return replace(after, tries=lane.tries + 1, spread=review.spread)

    def _disturbance(self, step: TaylorStep) -> list[Node]:
        """Return this step's share of `DISTURBANCE` for each state. Only a held flow has one."""
        if not self.system.held:
            return [ZERO] * len(self.system.scale)
        share, travel = step.h * (DISTURBANCE / self._spans.period), step.path[(self._field.time,)]
        return [if_less(0, abs(t), share * size, 0) for t, size in zip(travel, self.system.scale)]

    def _drifted(self, lane: Lane, step: TaylorStep) -> Node:
        """Return the lane's `surface_error` after the step.

        If `|g'| <= drift + growth |g|`, then by Grönwall's inequality
        `|g(h)| <= (|g(0)| + h drift) exp(h growth)`.
        """
        equations, error = self.system.equations, lane.surface_error
        if not equations or equations.exact or not equations.functions:
            return error
        plain = self._field.intervals(step.enclose.forms)
        drift, growth = (largest(bound, plain) for bound in (equations.drift, equations.growth))
        return (error + step.h * drift) * apply("exp", step.h * growth) * (1 + 1e-9)

    def _entries(self, model: TaylorModel) -> list[Node]:
        """Return the entries of a Taylor model as a lane holds them."""
        columns = [(e, live) for t, c in model.columns.items() for e, live in zip(c, self._live[t])]
        assert all(live or entry is ZERO for entry, live in columns)
        generators = [entry for generator in model.generators.all for entry in generator]
        box = model.box[0 if self._field.boxed else len(self._field.rates) :]
        return [*(e for e, live in columns if live), *upper(model.shape), *generators, *box]

    def _model(self, lane: Lane) -> TaylorModel:
        """Return the Taylor model that a lane holds."""
        entries, first, k = iter(lane.model), self._first, len(self._field.x)

        def take(count: int) -> list[Node]:
            return [next(entries) for _ in range(count)]

        columns = {t: [next(entries) if e else ZERO for e in self._live[t]] for t in first.columns}
        shape = symmetric(take(len(upper(first.shape))), len(first.shape))
        generators, box = first.generators.mapped(lambda _: take(k)), list(entries)
        return TaylorModel(columns, shape, generators, [*[ZERO] * (k - len(box)), *box])


def _without_fault(end: Node) -> Node:
    """Return the controller's `End`, changed to one that claims no fault."""
    stopped = if_less(0, end, End.STOPPED, End.FLYING)
    return or_else(if_less(end, End.DIVERGED, stopped, End.DIVERGED), End.DIVERGED)


def _new(count: int) -> Sequence[Node]:
    return variables("the flowpipe", count)
