"""Step-size control for second-order flowpipes: how long a step is, and when to give up.

It also keeps a split score for each axis of the cell, which says where halving would help most.
"""

from collections.abc import Sequence

from safecert.core.flowpipe.control import StepAdvice
from safecert.core.flowpipe.second_order.control import Review, Start
from safecert.core.flowpipe.second_order.lane import HALF_ALIVE, End, Lane, any_alive
from safecert.core.flowpipe.second_order.slices import SLICES
from safecert.core.flowpipe.second_order.step import Advance, TaylorStep
from safecert.core.flowpipe.second_order.system import TaylorSystem
from safecert.core.flowpipe.second_order.taylor_model import TaylorModel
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
from safecert.core.sets.affine import TINY, Form, dot
from safecert.core.sets.ellipsoids import magnitudes
from safecert.core.sets.quadratic import Quadratic

# A step may travel the first share of the reach set's size. It may be longer if its error, over
# the whole horizon, would come to the second share. Truncation may cause the third share of that.
_TRAVEL, _HARMLESS, _CUT = 0.07, 0.04, 0.15
_GROWTH = 1.3  # A step is at most this many times the last one.
_LONGEST, _SHORTEST = 1 / 8, 1e-7  # These limits on a step are shares of the horizon.
# A step may take these shares of the fastest motion's time. A relay's flowpipe is as thick as its
# steps are long, and so needs shorter ones.
_STIFF, _STIFF_RELAY = 0.55, 0.05
_SPREAD = 1.3  # The next step is expected to stray this many times as far as the last one.
_FIRST = 200  # The first step is the horizon divided by this.
_LEAST_SIZE = 1e-4  # A reach set counts as at least this share of the states' ranges.
_LEAST_FACTOR = 0.5  # A step that should have been shorter than this share is taken again.
_AFTER_MISFIT, _AFTER_BAD_GUESS = 0.5, 0.8  # These shorten a step that is taken again.
_BLOAT = 0.8  # The remainder may grow to this share of the polynomial's size.


class SecondOrderControl:
    """The `TaylorControl` that SafeCert uses.

    Sizes are judged on the states that the field depends on, each in units of its `scale`. A step
    is tried shorter if it would fail every slice, or if the cell is wanted `whole`, any slice.
    """

    def __init__(self, system: TaylorSystem, scale: Sequence[float], whole: bool) -> None:
        self._system, self._field, self._whole = system, system.field, whole
        self._horizon = parameter(system.loop.backup.horizon)
        self.scale: Sequence[Node] = list(map(parameter, scale))
        x, used = system.field.x, set(walk(system.rates))
        counted = [v in used or used.isdisjoint(x) for v in x]
        self._metric = [1 / size if counts else ZERO for size, counts in zip(self.scale, counted)]

    def _length(self, vector: Sequence[Node]) -> Node:
        return dot([abs(entry) for entry in vector], self._metric)

    def _spans(self, model: TaylorModel) -> tuple[list[Node], list[Node]]:
        """Return the half-widths in each state of the linear terms, and of the remainder."""
        edges = [model.columns[(k,)] for k in range(self._field.time)]
        states = range(len(model.shape))
        remainder = [
            apply("sqrt", model.shape[i][i]) + total(abs(g[i]) for g in model.generators)
            for i in states
        ]
        return [total(abs(edge[i]) for edge in edges) for i in states], remainder

    def _size(self, model: TaylorModel) -> Node:
        return total(map(self._length, self._spans(model)))

    def radii(self, model: TaylorModel) -> Sequence[Node]:
        size, parts = self._size(model), zip(*self._spans(model), self._metric, self.scale)
        return [
            (4 * size * scale if weight is ZERO else edges + rest + 0.1 * size * scale) + 1e-100
            for edges, rest, weight, scale in parts
        ]

    def coarse(self, lane: Lane) -> Sequence[Node]:
        return [(0.1 * lane.first_size + 1e-3) * size for size in self.scale]

    def start(self, model: TaylorModel) -> Start:
        size = self._size(model)
        if self._field.signals:
            # A signal widens even a point, by an error that no shorter step makes harmless.
            size = maximum([size, ONE * _LEAST_SIZE])
        edges = (model.columns[(k,)] for k in range(len(self._system.free)))
        return Start(self._horizon / _FIRST, size, [1e-30 * self._length(edge) for edge in edges])

    def review(
        self, lane: Lane, step: TaylorStep, advance: Advance, valid: Node, slices: Sequence[Node]
    ) -> Review:
        h, size, first_size, B = step.h, self._size(step.model), lane.first_size, magnitudes(step.B)
        error, cut = self._length(advance.errors), self._length(advance.cut)
        travel = self._length(step.path[(self._field.time,)]) / (
            _TRAVEL * maximum([size, 0.3 * first_size]) + TINY
        )
        harmless = _HARMLESS * maximum([size, first_size, ONE * _LEAST_SIZE]) * h / self._horizon
        by_error = maximum([1 / (travel + TINY), apply("sqrt", harmless / (error + TINY))])
        by_cut = apply("sqrt", maximum([harmless, _CUT * error]) / (cut + TINY))
        stiffness = or_else(apply("sqrt", maximum(map(dot, B, zip(*B)))), 0)
        by_stiffness = (_STIFF_RELAY if self._field.relays else _STIFF) / (stiffness + TINY)
        factor = or_else(minimum([by_error, by_cut, by_stiffness]), 0)

        # A step that is too stiff says nothing of how far a shorter one strays.
        spread = [
            or_else(if_less(maximum([speed * 1e-100, stiffness]), 1, 2 * _SPREAD * speed / h, 0), 0)
            for speed in step.speeds
        ]
        alive = any_alive(slices)
        if self._whole and len(slices) > 1:
            alive = minimum([alive, minimum(slices) - HALF_ALIVE])
        # A condition that fails over a set hardly larger than the reach set fails for any step.
        beyond = or_else(travel + self._length(step.enclose.domain.offsets.box) / (size + TINY), 1)
        stuck = if_less(maximum([alive, -valid, beyond - 0.5]), 0, End.BREAKS, End.FLYING)
        shorter = if_less(0, valid, _AFTER_MISFIT, if_less(0, lane.tries, _AFTER_BAD_GUESS, 1))
        advice = StepAdvice(
            wanted=minimum([alive, factor - _LEAST_FACTOR]),
            after_taken=minimum([h * minimum([factor, ONE * _GROWTH]), self._horizon * _LONGEST]),
            after_refused=h * minimum([shorter, maximum([by_stiffness, ONE * 0.05])]),
            spread=spread,
        )
        scores = zip(lane.split_scores, self._step_scores(step, advance))
        bloat = self._bloat(advance.model, first_size)
        return Review(
            advice,
            end_if_taken=if_less(bloat, 0, End.FLYING, End.DIVERGED),
            end_if_refused=if_less(h, self._horizon * _SHORTEST, End.DIVERGED, stuck),
            split_scores=[old + new for old, new in scores],
        )

    def _bloat(self, model: TaylorModel, first_size: Node) -> Node:
        """Return a positive value if the model is mostly remainder, and would crawl on to fail."""
        edges, remainder = map(self._length, self._spans(model))
        allowed = 1 if self._field.signals else 0.1 if self._field.relays else 3e-4
        return or_else(remainder - _BLOAT * maximum([edges, first_size]) - allowed, 1)

    def _step_scores(self, step: TaylorStep, advance: Advance) -> list[Node]:
        """Return the step's error, shared out by how much each axis bends the field."""
        field, model = self._field, step.model
        pairs = [pair for pair in field.terms.pairs if field.time not in pair]
        bends = {pair: self._length(field.read(step.rates, pair)) for pair in pairs}
        shares = [
            total(bend * pair.count(k) ** 2 for pair, bend in bends.items() if k in pair)
            + self._length(field.read(step.rates, (k, field.time))) * (1e-3 if pairs else 1)
            + 1e-9 * self._length(model.columns[(k,)])
            for k in range(len(self._system.free))
        ]
        weight = self._length(advance.errors) / (total(shares) + TINY)
        return [or_else(weight * share, 0) for share in shares]

    def final_scores(self, lane: Lane, enclose: Quadratic, arrival: Form) -> Sequence[Node]:
        missed = self._scores(enclose, [arrival], lane.split_scores)
        broke = self._scores(enclose, enclose(self._system.slacks), lane.split_scores)
        return [
            if_less(
                lane.end,
                End.BREAKS,
                if_less(0, lane.end, a, old),
                if_less(lane.end, End.DIVERGED, b, old),
            )
            for old, a, b in zip(lane.split_scores, missed, broke)
        ]

    def _scores(
        self, enclose: Quadratic, forms: Sequence[Form], past: Sequence[Node]
    ) -> list[Node]:
        """Return the split scores for whichever of the `forms` has the lowest bound.

        Halving an axis halves its direct effect, and quarters its errors.
        """
        domain, system, whole = enclose.domain, self._system, total(past) + TINY
        least, scores = forms[0].low, list(past)
        for form in forms:
            _, offsets, rest = domain.parts(form.slopes)
            direct = domain.along(form.slopes)[: len(past)]
            bent, gathered = (
                1 + 2 * (rest + form.error) / (total(direct) + TINY),
                2 * offsets / whole,
            )
            fresh = [bent * effect + gathered * old for effect, old in zip(direct, past)]
            if system.cyclic_axis is not None:
                fresh[system.free.index(system.cyclic_axis)] /= SLICES
            scores = [
                or_else(if_less(least, form.low, old, new), old) for old, new in zip(scores, fresh)
            ]
            least = minimum([least, form.low])
        return scores
