"""A tube as graphs: how it begins, steps and is judged. A slice is proved only here.

The conditions are checked over all that each step sweeps, and so at every instant.
"""

from collections.abc import Sequence
from dataclasses import replace

from safecert.core.flowpipe.second_order.lane import End, Lane, Slice
from safecert.core.flowpipe.second_order.slices import SLICES, on_surface, rooms
from safecert.core.flowpipe.second_order.step import TaylorStep
from safecert.core.flowpipe.second_order.system import TaylorSystem
from safecert.core.flowpipe.second_order.taylor_model import TaylorModel, largest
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
from safecert.core.sets.affine import SLACK, TINY
from safecert.core.sets.ellipsoids import symmetric, upper
from safecert.core.sets.quadratic import Quadratic
from safecert.steering.flowpipe.second_order import SecondOrderControl

_FAR = 1e30  # up to which the premises hold, at least
_HALF_ALIVE = (Slice.LOST + Slice.ALIVE) / 2


class Stages:
    """`corners` are the variables of a cell, and `now` those of a lane.

    `scale` holds a typical range for each state. If `early`, a flow may end before the horizon.
    A step is tried shorter if it loses every slice; or if the cell is wanted `whole`, any.
    """

    def __init__(
        self, course: TaylorSystem, scale: Sequence[float], early: bool, whole: bool
    ) -> None:
        self._course, self._loop, self._early, self._whole = course, course.loop, early, whole
        self._pacing, loop, grid = (
            SecondOrderControl(course, scale),
            course.loop,
            course.problem.grid,
        )
        self.corners = variables("the cell", 2 * len(grid.axes))
        symbols = {grid.coordinates[i]: k for k, i in enumerate(course.free)}
        self._cell = loop.over_cell(grid.coordinates, symbols, self.corners)
        self._first = loop.patch(self._cell(grid.state))
        self._entries, n = course.entries(self._first), len(loop.x)

        def new(count: int) -> list[Node]:
            return list(variables("the tube", count))

        end, tries, step, cell, left, pad, off = new(7)
        steering = end, tries, step, cell, new(len(course.free)), new(n)
        slices, piece = new(1 if course.idle is None else SLICES), list(course.piece)
        patch = new(len(self._entries)), new(n * (n + 1) // 2), new(n * len(loop.relays))
        self.now = Lane(*steering, left, pad, off, slices, piece, *patch)

    def _patch(self) -> TaylorModel:
        now, n = self.now, len(self._loop.x)
        known = dict(zip(self._entries, now.columns))
        columns = {t: [known.get((t, i), ZERO) for i in range(n)] for t in self._first.columns}
        strands = [now.strands[i : i + n] for i in range(0, len(now.strands), n)]
        return TaylorModel(columns, symmetric(now.shape, n), strands)

    def _holding(self, patch: TaylorModel) -> Lane:
        entries = {(t, i): e for t, own in patch.columns.items() for i, e in enumerate(own)}
        columns = [entries.pop(key) for key in self._entries]
        assert set(entries.values()) <= {ZERO}
        strands = [entry for strand in patch.strands for entry in strand]
        return replace(self.now, columns=columns, shape=upper(patch.shape), strands=strands)

    def _kept(self, slices: Sequence[Node], enclose: Quadratic, pad: Node) -> list[Node]:
        """Less those that may break a condition here."""
        conditions = self._course.conditions
        lows = [form.low for form in enclose(conditions)]
        return [
            if_less(room, 0, if_less(own, Slice.PROVED, Slice.LOST, own), own)
            for room, own in zip(rooms(self._course, enclose, conditions, lows, pad), slices)
        ]

    def begun(self) -> Lane:
        course, patch, pad = self._course, self._first, ZERO
        if course.idle is not None:
            along = self._cell.forms[course.problem.grid.coordinates[course.idle]]
            pad = SLACK * along.size / (along.high - along.low + TINY)
        alive = [ONE * Slice.ALIVE] * len(self.now.slices)
        lane = replace(
            self._holding(patch),
            end=ONE * (End.FLYING if course.flows else End.HORIZON),
            left=parameter(course.backup.horizon),
            pad=pad,
            off=largest(course.equations.start, self._cell),
            slices=self._kept(alive, self._loop.enclosure(patch), pad),
        )
        return self._pacing.begun(lane, patch)

    def stepped(self) -> Lane:
        """A step counts only if `excess < 0`, so that its guessed set holds every flow throughout.
        A slice then stays alive only if each condition's lower bound on that set is 0 or more.
        SecondOrderControl can refuse a step, but never admit one.
        """
        now, patch, pacing = self.now, self._patch(), self._pacing
        h = now.left - (now.left - minimum([now.step, now.left]))  # so that the steps sum exactly
        passage = TaylorStep(self._loop, patch, h, now.spread, pacing.coarse(now))
        advance = passage.advanced(pacing.radii(patch))
        slices = self._kept(now.slices, passage.enclose, now.pad)
        holds = if_less(or_else(passage.excess, 1), 0, 1, -1)
        after = replace(
            self._holding(advance.patch),
            left=now.left - h,
            off=self._drifted(passage, h),
            slices=slices,
        )
        alive = _any_alive(slices)
        if self._whole and len(slices) > 1:
            alive = minimum([alive, minimum(slices) - _HALF_ALIVE])
        wanted, after, again = pacing.review(now, after, passage, advance, holds, alive)
        return after.unless(minimum([holds, wanted]), again).unless(-now.end, now)

    def _drifted(self, passage: TaylorStep, h: Node) -> Node:
        """If `|g'| <= drift + growth |g|`, then by Grönwall's inequality
        `|g(h)| <= (|g(0)| + h drift) exp(h growth)`.
        """
        equations, off = self._course.equations, self.now.off
        if equations.exact or not equations.functions:
            return off
        plain = self._loop.intervals(passage.enclose.forms)
        drift, growth = (largest(own, plain) for own in (equations.drift, equations.growth))
        return (off + h * drift) * apply("exp", h * growth) * (1 + 1e-9)

    def judged(self) -> Lane:
        """A slice that is alive is proved once the terminal set's function has a lower bound of 0
        or more on it: at the horizon, or if `early`, wherever the premises reach.
        """
        now, course, final = self.now, self._course, self._course.backup.final
        enclose = self._loop.enclosure(self._patch())
        depth = on_surface(course, enclose, enclose([final])[0], now.off, self._pacing.scale)
        ranges = [enclose.forms[x] for x in self._loop.x]
        near = _FAR - maximum(end for form in ranges for end in (form.high, -form.low))
        due = if_less(0, now.left, or_else(near, -1) if self._early else -1, 1)
        slices = [
            if_less(minimum([due, room, own - Slice.ALIVE]), 0, own, Slice.PROVED)
            for room, own in zip(rooms(course, enclose, [final], [depth.low], now.pad), now.slices)
        ]
        end = if_less(_any_alive(slices), 0, End.BREAKS, now.end)
        blame = self._pacing.final_blame(
            replace(now, end=if_less(0, now.end, now.end, end)), enclose, depth
        )
        return replace(now, end=end, slices=slices, blame=blame)


def _any_alive(slices: Sequence[Node]) -> Node:
    """Positive if so, and negative if not."""
    return maximum(if_less(own, Slice.PROVED, own, Slice.LOST) for own in slices) - _HALF_ALIVE
