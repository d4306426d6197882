"""How long a tube's steps are, when it gives up, and which axis is to blame. This only steers."""

from collections.abc import Sequence
from dataclasses import replace

from safecert.core.flowpipe.second_order.lane import End, Lane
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
from safecert.core.sets.ellipsoids import sizes
from safecert.core.sets.quadratic import Quadratic

# A step may sweep this share of the tube's size. It may be longer if its error, over the whole
# horizon, would come to the harmless share of that. Cutting its series may cause the third share.
_SWEEP, _HARMLESS, _CUT = 0.07, 0.04, 0.15
_GROWTH, _LONGEST, _SHORTEST = 1.3, 1 / 8, 1e-7  # from step to step; and of the horizon
# The most that a step may take of the fastest motion's time. A relay's tube is as thick as its
# steps are long, and so needs shorter ones.
_STIFF, _STIFF_RELAY = 0.55, 0.05
_SPREAD = 1.3  # times how far the last step strayed
_FIRST = 200  # steps in the horizon, at the first one's length
_LEAST_SIZE = 1e-4  # that a tube is taken to have, of the states' ranges
_LEAST_FACTOR = 0.5  # a step that should have been shorter than this share is taken again
_AFTER_MISFIT, _AFTER_BAD_GUESS = 0.5, 0.8  # factors on a step that is taken again
_BLOAT = 0.8  # of the polynomial's size, for the offsets


class SecondOrderControl:
    """Sizes are judged on the states that the field depends on, each by its own range."""

    def __init__(self, course: TaylorSystem, scale: Sequence[float]) -> None:
        self._course, self._loop, problem = course, course.loop, course.problem
        self._horizon = parameter(course.backup.horizon)
        x, self.scale = problem.plant.x, list(map(parameter, scale))
        used = set(walk(course.rates))
        counted = [v in used or used.isdisjoint(x) for v in x]
        self._metric = [1 / size if counts else ZERO for size, counts in zip(self.scale, counted)]

    def _length(self, vector: Sequence[Node]) -> Node:
        return dot([abs(entry) for entry in vector], self._metric)

    def _spans(self, patch: TaylorModel) -> tuple[list[Node], list[Node]]:
        """By state: of the symbols, and of the offsets."""
        edges = [patch.columns[(k,)] for k in range(self._loop.time)]
        states = range(len(patch.shape))
        blur = [
            apply("sqrt", patch.shape[i][i]) + total(abs(s[i]) for s in patch.strands)
            for i in states
        ]
        return [total(abs(edge[i]) for edge in edges) for i in states], blur

    def size(self, patch: TaylorModel) -> Node:
        return total(map(self._length, self._spans(patch)))

    def radii(self, patch: TaylorModel) -> list[Node]:
        """By which the offsets are measured."""
        size, parts = self.size(patch), zip(*self._spans(patch), self._metric, self.scale)
        return [
            (4 * size * scale if weight is ZERO else edges + blur + 0.1 * size * scale) + 1e-100
            for edges, blur, weight, scale in parts
        ]

    def coarse(self, now: Lane) -> list[Node]:
        return [(0.1 * now.cell + 1e-3) * size for size in self.scale]

    def begun(self, lane: Lane, patch: TaylorModel) -> Lane:
        edges = (patch.columns[(k,)] for k in range(len(lane.blame)))
        return replace(
            lane,
            tries=ZERO,
            step=self._horizon / _FIRST,
            # A signal widens even a point, by an error that no shorter step makes harmless.
            cell=maximum([self.size(patch), ONE * _LEAST_SIZE])
            if self._loop.signals
            else self.size(patch),
            blame=[1e-30 * self._length(edge) for edge in edges],
            spread=[ZERO] * len(lane.spread),
        )

    def review(
        self,
        now: Lane,
        after: Lane,
        passage: TaylorStep,
        advance: Advance,
        holds: Node,
        alive: Node,
    ) -> tuple[Node, Lane, Lane]:
        """Whether the step is wanted, the lane if it counts, and the lane that tries again."""
        h, size, B = passage.h, self.size(passage.patch), sizes(passage.B)
        error, cut = self._length(advance.errors), self._length(advance.cut)
        swept = self._length(passage.path[(self._loop.time,)]) / (
            _SWEEP * maximum([size, 0.3 * now.cell]) + TINY
        )
        harmless = _HARMLESS * maximum([size, now.cell, ONE * _LEAST_SIZE]) * h / self._horizon
        by_error = maximum([1 / (swept + TINY), apply("sqrt", harmless / (error + TINY))])
        by_cut = apply("sqrt", maximum([harmless, _CUT * error]) / (cut + TINY))
        stiffness = or_else(apply("sqrt", maximum(map(dot, B, zip(*B)))), 0)
        by_stiffness = (_STIFF_RELAY if self._loop.relays else _STIFF) / (stiffness + TINY)
        factor = or_else(minimum([by_error, by_cut, by_stiffness]), 0)

        # A step that is too stiff says nothing of how far a shorter one strays.
        spread = [
            or_else(if_less(maximum([speed * 1e-100, stiffness]), 1, 2 * _SPREAD * speed / h, 0), 0)
            for speed in passage.speeds
        ]
        onward = if_less(self._bloat(advance.patch, now.cell), 0, End.FLYING, End.LOST)
        after = replace(
            after,
            end=if_less(0, after.left, onward, End.HORIZON),
            tries=now.tries + 1,
            step=minimum([h * minimum([factor, ONE * _GROWTH]), self._horizon * _LONGEST]),
            blame=[old + new for old, new in zip(now.blame, self._step_blame(passage, advance))],
            spread=spread,
        )
        # A condition that fails over a set hardly larger than the patch fails for any step.
        beyond = or_else(
            swept + self._length(passage.enclose.domain.offsets.box) / (size + TINY), 1
        )
        stuck = if_less(maximum([alive, -holds, beyond - 0.5]), 0, End.BREAKS, End.FLYING)
        shorter = if_less(0, holds, _AFTER_MISFIT, if_less(0, now.tries, _AFTER_BAD_GUESS, 1))
        again = replace(
            now,
            end=if_less(h, self._horizon * _SHORTEST, End.LOST, stuck),
            tries=after.tries,
            step=h * minimum([shorter, maximum([by_stiffness, ONE * 0.05])]),
            spread=spread,
        )
        return minimum([alive, factor - _LEAST_FACTOR]), after, again

    def _bloat(self, patch: TaylorModel, cell: Node) -> Node:
        """Positive for a tube that is mostly error, and would crawl on only to fail."""
        edges, blur = map(self._length, self._spans(patch))
        allowed = 1 if self._loop.signals else 0.1 if self._loop.relays else 3e-4
        return or_else(blur - _BLOAT * maximum([edges, cell]) - allowed, 1)

    def _step_blame(self, passage: TaylorStep, advance: Advance) -> list[Node]:
        """The step's error, shared out by how much each axis bends the field."""
        loop, patch = self._loop, passage.patch
        pairs = [pair for pair in loop.terms.pairs if loop.time not in pair]
        bends = {pair: self._length(loop.read(passage.rates, pair)) for pair in pairs}
        shares = [
            total(own * pair.count(k) ** 2 for pair, own in bends.items() if k in pair)
            + self._length(loop.read(passage.rates, (k, loop.time))) * (1e-3 if pairs else 1)
            + 1e-9 * self._length(patch.columns[(k,)])
            for k in range(len(self._course.free))
        ]
        weight = self._length(advance.errors) / (total(shares) + TINY)
        return [or_else(weight * share, 0) for share in shares]

    def final_blame(self, now: Lane, enclose: Quadratic, depth: Form) -> list[Node]:
        """`depth` is the form of the terminal set's function."""
        missed = self._blame(enclose, [depth], now.blame)
        broke = self._blame(enclose, enclose(self._course.conditions), now.blame)
        return [
            if_less(
                now.end, End.BREAKS, if_less(0, now.end, a, old), if_less(now.end, End.LOST, b, old)
            )
            for old, a, b in zip(now.blame, missed, broke)
        ]

    def _blame(self, enclose: Quadratic, forms: Sequence[Form], past: Sequence[Node]) -> list[Node]:
        """For the lowest. Halving an axis halves its own effect, and quarters its errors."""
        domain, course, whole = enclose.domain, self._course, total(past) + TINY
        least, blame = forms[0].low, list(past)
        for form in forms:
            _, offsets, rest = domain.parts(form.slopes)
            direct = domain.along(form.slopes)[: len(past)]
            bent, gathered = (
                1 + 2 * (rest + form.error) / (total(direct) + TINY),
                2 * offsets / whole,
            )
            own = [bent * effect + gathered * old for effect, old in zip(direct, past)]
            if course.idle is not None:
                own[course.free.index(course.idle)] /= SLICES
            blame = [
                or_else(if_less(least, form.low, old, new), old) for old, new in zip(blame, own)
            ]
            least = minimum([least, form.low])
        return blame
