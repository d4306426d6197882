"""A solver for small dense QPs: the dual active-set method of Goldfarb and Idnani (1983).

    minimise  sum((scales * (z - target))**2)   subject to  normal @ z >= limit  for each row

In the coordinates `y = scales * z`, that is a projection. The method starts at the target, and
takes in the row that is broken most. It moves along the part of that row's normal which is
orthogonal to the active rows, until the row holds or the multiplier of an active one falls to 0 and
it is dropped. There are no more active rows than unknowns, so Gram-Schmidt serves to keep an
orthonormal basis.
"""

from collections.abc import Sequence
from math import inf

import numpy as np

from safecert.core.compiler.procedure import (
    Assign,
    Body,
    Buffer,
    Function,
    If,
    Index,
    While,
    assign,
    for_each,
    scalars,
    vector,
)
from safecert.core.graph import ONE, ZERO, Node, apply, if_less, literal, maximum, minimum, total
from safecert.core.guard.decision import FallbackCause
from safecert.core.sets.affine import dot

LEFT_OUT = literal(-inf)  # A row with this limit is skipped, and needs no normal.
TOLERANCE = 1e-10  # A row may be broken by this much, and by the next share of the size of `z`.
_ROUNDING = 1e-14
# A unit normal depends on the active ones if the square of what is left of it is less than this.
_DEPENDENT = 1e-24
_SMALLEST_RATE = 1e-13  # A multiplier that falls more slowly is falling by rounding alone.


class ActiveSet:
    """The function `solve` finds `z`, given the variables `target` and `scales`.

    Each row of the `tables` is a normal followed by its limit. One call of the procedure may solve
    many times, but takes no more iterations in all than `solves` of them at their limit.

    Attributes:
        failure: 0 if `z` is the solution, which was then checked against every row. Otherwise it is
            the code of a `FallbackCause`.
    """

    def __init__(self, tables: Sequence[Buffer], solves: int) -> None:
        self._size = size = tables[0].columns - 1
        self.z, self.target, self.scales = (vector(n, size) for n in ("z", "target", "scales"))
        self.failure, self._broken, self._multiplier = scalars("failure", "broken", "multiplier")
        self._entering = vector("entering row", size + 1)
        self._y = [scale * v for scale, v in zip(self.scales, self.z)]
        # Each active row has a slot, where it is kept with a unit normal in `y`.
        self._used, self._multipliers = Buffer("slots used", size), Buffer("multipliers", size)
        self._active = Buffer("active rows", size, size + 1)
        # A row of the basis is a sum of active rows: its normal, its limit, and the weight of each.
        self._basis = Buffer("basis", size, 2 * size + 1)
        self._rest = Buffer("rest", 1, 2 * size + 1)
        self._slots = Buffer.constant("slots", np.c_[np.eye(size), np.arange(size)])
        self._orthogonalise = self._orthogonalised()

        find, most = self._most_broken(tables), 8 * size + 16
        start = [
            assign([*self.z, self.failure], [*self.target, ZERO]),
            *for_each(size, lambda k: [Assign({self._used[k]: ZERO}), self._blank(k)]),
        ]
        finite = if_less(total(map(abs, self.z)), inf, 1, 0)
        failed = Assign({self.failure: literal(FallbackCause.SOLVER_FAILED.code)})
        self.solve = Function(
            "solve QP",
            "Find the point nearest to the target that meets every row, by Goldfarb and Idnani's "
            "dual active-set method.",
            [
                *start,
                find,
                While(self._broken, most, [self._step(find)], in_all=solves * most),
                If(self._broken + (1 - apply("or_else", finite, 0)), [failed]),
            ],
        )

    def _blank(self, slot: Index) -> Assign:
        return Assign(dict.fromkeys(self._basis.row(slot), ZERO))

    def _most_broken(self, tables: Sequence[Buffer]) -> Function:
        """Return the function that sets `broken`, and makes the worst row the entering one."""
        (worst,), entering = scalars("worst slack"), self._entering

        def test(row: list[Node]) -> Body:
            slack = dot(row[:-1], self.z) - row[-1]
            take = assign([worst, self._broken, *entering], [slack, ONE, *row])
            return [If(if_less(LEFT_OUT, row[-1], 1, 0), [If(worst - slack, [take])])]

        def search(table: Buffer) -> Body:
            return for_each(table.rows, lambda i: test(table.row(i)))

        normal = [entry / scale for entry, scale in zip(entering, self.scales)]
        length = apply("sqrt", dot(normal, normal))
        allowed = TOLERANCE + _ROUNDING * total(map(abs, self.z))
        body = [
            Assign({worst: -allowed, self._broken: ZERO, self._multiplier: ZERO}),
            *(statement for table in tables for statement in search(table)),
            If(self._broken, [assign(entering, (v / length for v in (*normal, entering[-1])))]),
        ]
        return Function("find broken row", "Find the QP's row that is broken most.", body)

    def _orthogonalised(self) -> Function:
        """Return the function that takes from `rest` its part along each row of the basis."""
        rest, size = self._rest.row(0), self._size

        def along(slot: Index) -> Body:
            row = self._basis.row(slot)
            part = dot(row[:size], rest[:size])
            return [If(self._used[slot], [assign(rest, (a - part * b for a, b in zip(rest, row)))])]

        # The second pass takes away what rounding left of the first.
        body = for_each(2, lambda _: for_each(size, along))
        return Function("orthogonalise", "Make a row orthogonal to the active rows.", body)

    def _split(self, row: Sequence[Node]) -> Body:
        """Return the statements that leave in `rest` what is new in a row."""
        return [assign(self._rest.row(0), [*row, *[ZERO] * self._size]), self._orthogonalise]

    def _into_basis(self, slot: Index) -> Assign:
        """Return the statement that makes `rest` the basis's row for a slot."""
        rest, size = self._rest.row(0), self._size
        weights = [a + b for a, b in zip(rest[size + 1 :], self._slots.row(slot))]
        inverse = 1 / apply("sqrt", dot(rest[:size], rest[:size]))
        return assign(self._basis.row(slot), (v * inverse for v in (*rest[: size + 1], *weights)))

    def _step(self, find: Function) -> Function:
        """Return one iteration. It makes the entering row active, or drops one that is."""
        size, entering, rest = self._size, self._entering, self._rest
        full, partial, leaving, step = scalars("full step", "partial step", "leaving", "step")
        way = rest.part(0, size)
        squares, short = dot(way, way), entering[-1] - dot(entering[:-1], self._y)

        def rate(slot: Index) -> Node:
            return -rest[size + 1 + slot]

        def limit_step(slot: Index) -> Body:
            until = self._multipliers[slot] / rate(slot)
            sooner = Assign({partial: until, leaving: self._slots.row(slot)[-1]})
            falls = If(rate(slot) - _SMALLEST_RATE, [If(partial - until, [sooner])])
            return [If(self._used[slot], [falls])]

        def lower_multiplier(slot: Index) -> Body:
            old = self._multipliers[slot]
            return [If(self._used[slot], [Assign({old: maximum([old - step * rate(slot), ZERO])})])]

        moved = (v + step * entry / scale for v, entry, scale in zip(self.z, way, self.scales))
        take = [
            If(if_less(full, inf, 1, 0), [assign(self.z, moved)]),
            *for_each(size, lower_multiplier),
            Assign({self._multiplier: self._multiplier + step}),
            If(if_less(partial, full, 1, 0), self._dropped(leaving)),
            If(if_less(partial, full, 0, 1), [*self._added(), find]),
        ]
        stuck = {self.failure: literal(FallbackCause.INFEASIBLE.code), self._broken: ZERO}
        body = [
            *self._split(entering),
            Assign({full: if_less(_DEPENDENT, squares, short / squares, inf), partial: -LEFT_OUT}),
            *for_each(size, limit_step),
            Assign({step: minimum([full, partial])}),
            If(if_less(step, inf, 1, 0), take),
            If(if_less(step, inf, 0, 1), [Assign(stuck)]),
        ]
        return Function("iterate QP", "Move toward the entering row, as far as is allowed.", body)

    def _added(self) -> Body:
        """Return the statements that give the entering row the first free slot."""
        size, (placed,) = self._size, scalars("placed")

        def place(slot: Index) -> Body:
            kept = [placed, self._used[slot], self._multipliers[slot], *self._active.row(slot)]
            fill = assign(kept, [ONE, ONE, self._multiplier, *self._entering])
            return [If(1 - placed - self._used[slot], [fill, self._into_basis(slot)])]

        def refine(slot: Index) -> Body:
            row = self._basis.row(slot)
            miss = row[size] - dot(row[:size], self._y)
            moved = (v + miss * entry / scale for v, entry, scale in zip(self.z, row, self.scales))
            return [If(self._used[slot], [assign(self.z, moved)])]

        # A far target leaves rounding in `z`, so that is put back on the active rows.
        refined = for_each(2, lambda _: for_each(size, refine))
        return [Assign({placed: ZERO}), *for_each(size, place), *refined]

    def _dropped(self, leaving: Node) -> Body:
        """Return the statements that free a slot, and make the basis again."""

        def clear(slot: Index) -> Body:
            stays = if_less(0, abs(self._slots.row(slot)[-1] - leaving), self._used[slot], 0)
            return [Assign({self._used[slot]: stays}), self._blank(slot)]

        def again(slot: Index) -> Body:
            return [
                If(self._used[slot], [*self._split(self._active.row(slot)), self._into_basis(slot)])
            ]

        return [*for_each(self._size, clear), *for_each(self._size, again)]
