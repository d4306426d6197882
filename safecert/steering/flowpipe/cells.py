"""Step-size control for the flowpipe from a cell.

It also keeps a split score for each axis of the cell, which says where halving would help most.
"""

from collections.abc import Sequence

from safecert.core.flowpipe.control import Start
from safecert.core.flowpipe.lane import End, Lane, Slice
from safecert.core.flowpipe.step import Advance, TaylorStep
from safecert.core.flowpipe.system import SLICES, System
from safecert.core.flowpipe.taylor_model import TaylorModel, Vector
from safecert.core.graph import ONE, Node, if_less, maximum, minimum, or_else, total
from safecert.core.model.closed_loop import When
from safecert.core.sets.affine import TINY, Form
from safecert.core.sets.quadratic import FirstOrder
from safecert.steering.flowpipe.steps import StepSizes

_LEAST_SIZE = 1e-4  # A cell counts as at least this share of the states' ranges.
_BLOAT = 0.8  # The remainder may grow to this share of the polynomial's size.


class CellStepSizes(StepSizes):
    """The `StepControl` for cells. A lane's `accuracy` is the size of its first cell.

    A step is tried shorter if it would fail every slice, or if the cell is wanted `whole`, any.
    """

    _GROWTH, _SHORTEST = 1.5, 1e-6

    def __init__(self, system: System, whole: bool) -> None:
        super().__init__(system)
        self._whole = whole

    def _watched(self) -> Vector:
        return []  # A cyclic axis would outweigh all others, though its width does no harm.

    def _scale(self, model: TaylorModel) -> Vector:
        return self._system.scale

    def start(self, model: TaylorModel, accuracy: Node) -> Start:
        edges = (model.columns[(k,)] for k in range(len(self._system.free)))
        first, size = self._longest * (1 if self._system.held else 0.1), self._size(model)
        return Start(
            first, maximum([size, ONE * _LEAST_SIZE]), [1e-30 * self._norm(model)(e) for e in edges]
        )

    def radii(self, lane: Lane, step: TaylorStep, errors: Vector) -> Vector:
        size, parts = self._size(step.model), zip(*self._spans(step.model), self._counted)
        return [
            (edges + rest + 0.1 * size * scale if counts else 4 * size * scale) + 1e-100
            for (edges, rest, counts), scale in zip(parts, self._system.scale)
        ]

    def coarse(self, lane: Lane) -> Vector:
        return [(0.1 * lane.accuracy + 1e-3) * size for size in self._system.scale]

    def _alive(self, slices: Vector) -> Node:
        alive = maximum(if_less(state, Slice.PROVED, state, Slice.FAILED) for state in slices)
        return minimum([alive, *slices] if self._whole else [alive]) - Slice.ALIVE / 2

    def _end(self, lane: Lane, model: TaylorModel, alive: Node) -> Node:
        """Give up once nothing can be proved, or the model is mostly remainder and would fail."""
        edges, remainder = map(self._norm(model), self._spans(model))
        disturbed = self._field.signals or self._field.inputs_err
        allowed = 1 if disturbed else 0.1 if self._field.relays else 3e-4
        bloat = or_else(remainder - _BLOAT * maximum([edges, lane.accuracy]) - allowed, 1)
        return if_less(bloat, 0, if_less(alive, 0, End.STOPPED, End.FLYING), End.DIVERGED)

    def _split_scores(self, lane: Lane, step: TaylorStep, advance: Advance) -> Vector:
        """Add the step's error to the scores, shared out by how much each axis bends the field."""
        field, model, norm = self._field, step.model, self._norm(step.model)
        pairs = [pair for pair in field.terms.pairs if field.time not in pair]
        bends = {pair: norm(field.read(step.rates, pair)) for pair in pairs}
        shares = [
            total(bend * pair.count(k) ** 2 for pair, bend in bends.items() if k in pair)
            + norm(field.read(step.rates, (k, field.time))) * (1e-3 if pairs else 1)
            + 1e-9 * norm(model.columns[(k,)])
            for k in range(len(self._system.free))
        ]
        weight = norm(advance.errors) / (total(shares) + TINY)
        return [old + or_else(weight * share, 0) for old, share in zip(lane.split_scores, shares)]

    def final_scores(self, lane: Lane, model: TaylorModel) -> Vector:
        constants = super().final_scores(lane, model)
        enclose, conditions = self._field.enclosure(model), self._system.conditions
        missed, broke = (
            self._scores(enclose, enclose(functions or [ONE]), lane.split_scores)
            for functions in (
                [c.slack for c in conditions if (c.when is When.AT_END) == at_end]
                for at_end in (True, False)
            )
        )
        ended = (if_less(0, lane.left + lane.periods, b, a) for a, b in zip(missed, broke))
        scores = zip(ended, lane.split_scores)
        return [*(if_less(lane.end, End.DIVERGED, new, old) for new, old in scores), *constants]

    def _scores(self, enclose: FirstOrder, forms: Sequence[Form], past: Vector) -> list[Node]:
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
