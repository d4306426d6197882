"""Step-size control for flowpipes: how long a step is, and when to give up.

Sizes are sums over the states that matter, each in units of its range. `StepSizes` steers the
flowpipe from a state, and `cells.py` adapts it to cells.
"""

from collections.abc import Callable, Mapping

from safecert.core.flowpipe.control import Review, Start
from safecert.core.flowpipe.lane import End, Lane, Slice
from safecert.core.flowpipe.step import Advance, TaylorStep
from safecert.core.flowpipe.system import System
from safecert.core.flowpipe.taylor_model import TaylorModel, Term, Vector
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
    total,
    walk,
)
from safecert.core.sets.affine import TINY, dot
from safecert.core.sets.ellipsoids import magnitudes, times

# A step may travel the first share of the reach set's size. It may be longer if its error, over
# the whole horizon, would come to the second share. Truncation may cause the third share of that.
_TRAVEL, _HARMLESS, _CUT = 0.07, 0.04, 0.15
_LONGEST = 1 / 8  # A step is at most this share of the horizon.
# A step may take these shares of the fastest motion's time. A flowpipe is as thick as its steps are
# long while it lies across a relay's switch, and so needs shorter ones there.
_STIFF, _STIFF_RELAY = 0.55, 0.05
_LEAST_FACTOR = 0.5  # A step that should have been shorter than this share is taken again.
_AFTER_MISFIT, _AFTER_BAD_GUESS = 0.5, 0.8  # These shorten a step that is taken again.


class StepSizes:
    """The `StepControl` for a flowpipe from one state.

    It takes about the steps that would suit a cell whose size is the lane's `accuracy`. A step is
    tried shorter if a condition fails over it. Once that cannot help, the flowpipe goes on, to find
    the cause of its failure.
    """

    _GROWTH = 2.0  # A step is at most this many times the last one.
    _SHORTEST = 1e-13  # The flowpipe gives up below this share of the longest step.

    def __init__(self, system: System) -> None:
        self._system, self._field, loop = system, system.field, system.loop
        self._horizon = parameter(
            loop.backup.horizon + (loop.timing.period or 0) + loop.timing.delay
        )
        self._longest = parameter(loop.timing.period or loop.backup.horizon * _LONGEST)
        x, used = (
            loop.plant.x,
            set(walk([*loop.plant.real_dynamics, *loop.controller, *self._watched()])),
        )
        self._uncertain = system.wide and not system.free
        self._counted = [v in used or used.isdisjoint(x) for v in x]

    def _watched(self) -> Vector:
        """Return functions whose states matter, beside those that the closed loop reads."""
        loop = self._system.loop
        return [c.slack for c in loop.conditions] if loop.constraints else loop.plant.x

    def _scale(self, model: TaylorModel) -> Vector:
        """Return each state's range. A state may be far beyond the grid, so its size counts too."""
        return [size + 0.01 * abs(x) for size, x in zip(self._system.scale, model.columns[()])]

    def _norm(self, model: TaylorModel) -> Callable[[Vector], Node]:
        """Return the function that gives the size of a vector near this model."""
        weights = [
            1 / size if counts else ZERO for size, counts in zip(self._scale(model), self._counted)
        ]
        return lambda vector: dot([abs(entry) for entry in vector], weights)

    def _spans(self, model: TaylorModel) -> tuple[list[Node], list[Node]]:
        """Return the half-widths in each state of the linear terms, and of the remainder."""
        edges = [model.columns[(k,)] for k in range(self._field.time)]
        states = range(len(self._counted))
        linear = [total(abs(edge[i]) for edge in edges) for i in states]
        return linear, model.remainder.radii[: len(states)]

    def _size(self, model: TaylorModel) -> Node:
        return total(map(self._norm(model), self._spans(model)))

    def start(self, model: TaylorModel, accuracy: Node) -> Start:
        # A fine flowpipe starts with a very short step, which can keep clear of a switch beside it.
        share = ONE if self._system.held else minimum([300 * accuracy * accuracy, ONE * 0.25])
        return Start(self._longest * share, accuracy, [])

    def length(self, lane: Lane) -> Node:
        """Return about the planned length, such that equal steps would fill the time left."""
        return lane.left / maximum([apply("floor", lane.left / lane.step + 0.7), ONE])

    def spread(self, lane: Lane, h: Node, path: Mapping[Term, Vector]) -> Vector:
        # The last step does not tell all, since errors grow manyfold from almost nothing.
        time, inverse = self._field.time, 1 / (h + TINY)
        parts = zip(lane.spread, path[(time,)], path[time, time])
        return [
            old + (0.02 * abs(travel) + 0.5 * abs(bend)) * inverse for old, travel, bend in parts
        ]

    def radii(self, lane: Lane, step: TaylorStep, errors: Vector) -> Vector:
        """Return each state's width after the step, made more like those of the others.

        A state that rests on a boundary is left out of that, or their errors would widen it.
        """
        # Under uncertainty the best share depends on the plant, so each attempt tries another.
        finer = if_less(lane.accuracy, 1e-3, 10, 0.5)
        share = if_less(lane.accuracy, 0.02, finer, 0.1) if self._uncertain else 0.1
        usual = share * (self._size(step.model) + self._norm(step.model)(errors))
        at_rest, travel = (
            if_less(0, total(lane.on_boundary), 0, usual),
            step.path[(self._field.time,)],
        )
        parts = zip(*self._spans(step.model), errors, travel, self._scale(step.model))
        return [
            edges + rest + error + if_less(0, abs(move), usual, at_rest) * scale + 1e-100
            for edges, rest, error, move, scale in parts
        ]

    def coarse(self, lane: Lane) -> Vector:
        return [(0.1 * lane.accuracy + 1e-5) * size for size in self._system.scale]

    def review(
        self, lane: Lane, step: TaylorStep, advance: Advance, valid: Node, slices: Vector
    ) -> Review:
        h, size, n = step.h, self._size(step.model), len(self._counted)
        B, norm = magnitudes([row[:n] for row in step.B]), self._norm(step.model)
        stiffness = or_else(apply("sqrt", maximum(map(dot, B, zip(*B)))), 0)
        by_stiffness = self._most_stiffness(step) / (stiffness + TINY)
        # The step's enclosure is larger than the reach set by this much.
        beyond = norm(step.path[(self._field.time,)]) + h * norm(step.spread)
        factor = or_else(minimum([self._by_error(lane, step, advance, beyond), by_stiffness]), 0)

        # A condition that fails over a set hardly larger than the reach set fails for any step.
        shortest, alive = self._longest * self._SHORTEST, self._alive(slices)
        hopeless = [self._finest(lane) - or_else(beyond / (size + TINY), 1), 4 * shortest - h]
        fits = maximum([alive, -self._alive(lane.slices), *hopeless])
        # A step that the end of a period cut short says little about the next one.
        longer = maximum([h * minimum([factor, ONE * self._GROWTH]), lane.step])
        shorter = if_less(0, valid, _AFTER_MISFIT, if_less(0, lane.tries, _AFTER_BAD_GUESS, 1))
        shorter = minimum([shorter, maximum([by_stiffness, ONE * 0.05])])
        return Review(
            wanted=minimum([fits, factor - _LEAST_FACTOR]),
            after_taken=minimum([if_less(factor, 1, h * factor, longer), self._longest]),
            after_refused=minimum([h, lane.step]) * shorter,
            end_if_taken=self._end(lane, advance.model, alive),
            end_if_refused=if_less(h, shortest, End.DIVERGED, End.FLYING),
            # A step that is too stiff says nothing of how far a shorter one strays.
            spread=[
                or_else(if_less(maximum([side * 1e-100, stiffness]), 1, side / h, 0), 0)
                for side in self._next_box(step, B)
            ],
            split_scores=self._split_scores(lane, step, advance),
        )

    def _by_error(self, lane: Lane, step: TaylorStep, advance: Advance, beyond: Node) -> Node:
        """Return the factor by which its errors would let this step be longer."""
        norm = self._norm(step.model)
        size, travel = self._size(step.model), norm(step.path[(self._field.time,)])
        error, cut, share = norm(advance.errors), norm(advance.cut), ONE * _TRAVEL
        # No step is short enough to lessen what rounding adds.
        harmless = _HARMLESS * maximum([size, lane.accuracy]) * step.h / self._horizon + 1e-13
        own, cut_share = error, ONE * _CUT
        if self._uncertain:
            # The same goes for signals. They make the set wide, so that it matters by how much the
            # step's enclosure is wider still.
            forcing, coarseness = norm(advance.forcing), apply("sqrt", lane.accuracy)
            own, harmless = maximum([error - forcing, ZERO]), harmless + 0.25 * coarseness * forcing
            travel, share = beyond, 0.015 + 0.3 * coarseness
            cut_share = _CUT * minimum([0.05 + 2 * coarseness, ONE])
        by_travel = share * maximum([size, 0.3 * lane.accuracy]) / (travel + TINY)
        by_cut = apply("sqrt", maximum([harmless, cut_share * error]) / (cut + TINY))
        return minimum([maximum([by_travel, apply("sqrt", harmless / (own + TINY))]), by_cut])

    def _finest(self, lane: Lane) -> Node:
        """Return the share of the reach set's size below which a step is not shortened to fit."""
        return 0.1 * apply("sqrt", lane.accuracy) if self._uncertain else ONE * 0.5

    def _most_stiffness(self, step: TaylorStep) -> Node:
        """Return the share of the fastest motion's time that this step may take."""
        groups, norm = (
            self._field.terms.signal_groups[len(self._field.signals) :],
            self._norm(step.model),
        )
        # A relay's error is about as large as the rate itself only while it switches.
        jump = total(norm([form.slopes[place] for form in step.rates]) for (place,) in groups)
        switching = or_else(jump - 0.05 * norm(step.path[(self._field.time,)]), 0)
        return if_less(0, switching, _STIFF_RELAY, _STIFF)

    def _next_box(self, step: TaylorStep, B: list[list[Node]]) -> Vector:
        """Return how far each state may stray from its polynomial in another such step."""
        sides = [3 * speed for speed in step.speeds]
        # A wider side for one state makes others stray further in turn.
        more = [maximum([side - step.h * old, ZERO]) for side, old in zip(sides, step.spread)]
        for _ in range(2):
            more = times(B, more)
            sides = [side + 1.3 * extra for side, extra in zip(sides, more)]
        return sides

    def _alive(self, slices: Vector) -> Node:
        """Return a positive value if the flowpipe may yet prove what it is meant to."""
        return slices[0] - Slice.ALIVE / 2  # The translated copies of a state have no say.

    def _end(self, lane: Lane, model: TaylorModel, alive: Node) -> Node:
        """Return the `End` with which to give up after a step that counts, or else `FLYING`."""
        excess = self._norm(model)(self._spans(model)[1]) - 2
        return if_less(or_else(excess, 1), 0, End.FLYING, End.DIVERGED)

    def _split_scores(self, lane: Lane, step: TaylorStep, advance: Advance) -> Vector:
        return []

    def final_scores(self, lane: Lane, model: TaylorModel) -> Vector:
        """Return how far each unknown constant has moved the states."""
        constants = range(len(self._system.free), self._field.time)
        return [self._norm(model)(model.columns[(k,)]) for k in constants]
