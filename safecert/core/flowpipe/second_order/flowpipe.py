"""The graphs that start, advance and judge the flowpipe of a cell. A slice is proved only here.

The conditions are checked over the a priori enclosure of each step, and so at every instant.
"""

from collections.abc import Sequence
from dataclasses import replace

from safecert.core.flowpipe.control import hints_are_usable, step_length
from safecert.core.flowpipe.second_order.control import TaylorControl
from safecert.core.flowpipe.second_order.lane import End, Lane, Slice, any_alive
from safecert.core.flowpipe.second_order.slices import SLICES, on_surface, slice_slacks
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
    walk,
)
from safecert.core.sets.affine import ROUNDOFF, TINY
from safecert.core.sets.ellipsoids import symmetric, upper
from safecert.core.sets.quadratic import Quadratic

_FAR = 1e30  # The premises hold at least this far out.


class TaylorFlowpipe:
    """The lanes of one system's flowpipe, as graphs. The `control` writes none of them.

    If `may_stop_early`, a slice is proved as soon as it lies in the terminal set.

    Attributes:
        corners: the variables for a cell's lower corner, followed by those for its upper corner.
        now: the variables for a lane.
    """

    def __init__(self, system: TaylorSystem, control: TaylorControl, may_stop_early: bool) -> None:
        self._system, self._control, self._may_stop_early = system, control, may_stop_early
        self._field = field = system.field
        grid, n = system.grid, len(field.x)
        self.corners = variables("the cell", 2 * len(grid.axes))
        symbols = {grid.coordinates[i]: k for k, i in enumerate(system.free)}
        self._cell = field.over_cell(grid.coordinates, symbols, self.corners)
        self._first = field.model(self._cell(grid.state))
        self._entries = system.entries(self._first)

        def new(count: int) -> Sequence[Node]:
            return variables("the flowpipe", count)

        end, tries, step, first_size, left, slice_rounding, surface_error = new(7)
        hints = end, tries, step, first_size, new(len(system.free)), new(n)
        slices = new(1 if system.cyclic_axis is None else SLICES)
        model = new(len(self._entries)), new(n * (n + 1) // 2), new(n * len(field.relays))
        self.now = Lane(*hints, left, slice_rounding, surface_error, slices, system.piece, *model)

    def begun(self) -> Lane:
        """Return the first lane, as a function of the `corners` and the system's `piece`."""
        system, model, rounding = self._system, self._first, ZERO
        if system.cyclic_axis is not None:
            along = self._cell.forms[system.grid.coordinates[system.cyclic_axis]]
            rounding = ROUNDOFF * along.size / (along.high - along.low + TINY)
        alive, start = [ONE * Slice.ALIVE] * len(self.now.slices), self._control.start(model)
        return replace(
            self._holding(model),
            end=ONE * (End.FLYING if system.flows else End.HORIZON),
            tries=ZERO,
            step=start.step,
            first_size=start.first_size,
            split_scores=start.split_scores,
            spread=[ZERO] * len(self.now.spread),
            left=parameter(system.loop.backup.horizon),
            slice_rounding=rounding,
            surface_error=largest(system.equations.start, self._cell),
            slices=self._kept(alive, self._field.enclosure(model), rounding),
        )

    def stepped(self) -> tuple[Lane, int]:
        """Return the lane after one attempt at a step, and how many operations only check hints.

        A step counts only if its hints are usable and `excess < 0`, so that its a priori enclosure
        holds every flow throughout. A slice then stays alive only if each condition has a lower
        bound of 0 or more on that enclosure. The controller can refuse a step, but not admit one.
        """
        now, model, control = self.now, self._model(), self._control
        h, radii = step_length(now.step, now.left), control.radii(model)
        step = TaylorStep(self._field, model, h, now.spread, control.coarse(now))
        advance = step.advanced(radii)
        slices = self._kept(now.slices, step.enclose, now.slice_rounding)
        valid = if_less(or_else(step.excess, 1), 0, 1, -1)
        surface_error = self._drifted(step, h)
        review = control.review(now, step, advance, valid, slices)

        advice, tries, left = review.advice, now.tries + 1, now.left - h
        taken = replace(
            self._holding(advance.model),
            end=if_less(0, left, review.end_if_taken, End.HORIZON),
            tries=tries,
            step=advice.after_taken,
            split_scores=review.split_scores,
            spread=advice.spread,
            left=left,
            surface_error=surface_error,
            slices=slices,
        )
        refused = replace(
            now,
            end=review.end_if_refused,
            tries=tries,
            step=advice.after_refused,
            spread=advice.spread,
        )
        usable = hints_are_usable(h, radii, now.spread)
        counts = minimum([valid, advice.wanted, usable])
        check = set(walk([usable])) - set(walk([h, *radii, *now.spread]))
        checking = 1 + sum(not node.constant for node in check)
        return taken.unless(counts, refused).unless(-now.end, now), checking

    def judged(self) -> Lane:
        """Return the lane with the slices that have arrived marked as `PROVED`.

        A slice that is alive has arrived if the terminal set's function has a lower bound of 0 or
        more on it. That is tested at the horizon, or if `may_stop_early`, at any time at which the
        reach set is within the premises' range.
        """
        now, system, final = self.now, self._system, self._system.loop.backup.final
        enclose = self._field.enclosure(self._model())
        (arrival,) = enclose([final])
        arrival = on_surface(system, enclose, arrival, now.surface_error, self._control.scale)
        ranges = [enclose.forms[x] for x in self._field.x]
        near = _FAR - maximum(end for form in ranges for end in (form.high, -form.low))
        due = if_less(0, now.left, or_else(near, -1) if self._may_stop_early else -1, 1)
        slacks = slice_slacks(system, enclose, [final], [arrival.low], now.slice_rounding)
        slices = [
            if_less(minimum([due, slack, state - Slice.ALIVE]), 0, state, Slice.PROVED)
            for slack, state in zip(slacks, now.slices)
        ]
        end = if_less(any_alive(slices), 0, End.BREAKS, now.end)
        ended = replace(now, end=if_less(0, now.end, now.end, end))
        scores = self._control.final_scores(ended, enclose, arrival)
        return replace(now, end=end, slices=slices, split_scores=scores)

    def _kept(self, slices: Sequence[Node], enclose: Quadratic, rounding: Node) -> list[Node]:
        """Return the slices, with any unproved one that may break a condition here as `FAILED`."""
        functions = self._system.slacks
        lows = [form.low for form in enclose(functions)]
        slacks = slice_slacks(self._system, enclose, functions, lows, rounding)
        return [
            if_less(slack, 0, if_less(state, Slice.PROVED, Slice.FAILED, state), state)
            for slack, state in zip(slacks, slices)
        ]

    def _drifted(self, step: TaylorStep, h: Node) -> Node:
        """Return the lane's `surface_error` after the step.

        If `|g'| <= drift + growth |g|`, then by Grönwall's inequality
        `|g(h)| <= (|g(0)| + h drift) exp(h growth)`.
        """
        equations, error = self._system.equations, self.now.surface_error
        if equations.exact or not equations.functions:
            return error
        plain = self._field.intervals(step.enclose.forms)
        drift, growth = (largest(bound, plain) for bound in (equations.drift, equations.growth))
        return (error + h * drift) * apply("exp", h * growth) * (1 + 1e-9)

    def _model(self) -> TaylorModel:
        """Return the Taylor model that the lane `now` holds."""
        now, n = self.now, len(self._field.x)
        known = dict(zip(self._entries, now.columns))
        columns = {t: [known.get((t, i), ZERO) for i in range(n)] for t in self._first.columns}
        generators = [list(now.generators[i : i + n]) for i in range(0, len(now.generators), n)]
        return TaylorModel(columns, symmetric(now.shape, n), generators)

    def _holding(self, model: TaylorModel) -> Lane:
        """Return the lane `now`, with this Taylor model in place of the one that it holds."""
        entries = {(t, i): e for t, column in model.columns.items() for i, e in enumerate(column)}
        columns = [entries.pop(key) for key in self._entries]
        assert set(entries.values()) <= {ZERO}
        generators = [entry for generator in model.generators for entry in generator]
        return replace(self.now, columns=columns, shape=upper(model.shape), generators=generators)
