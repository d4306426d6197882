"""Validated integration: one step of a tube that holds the exact flow of every state of a cell.

At each time the states lie in `centre + generators @ [-1, 1]^d + ellipsoid`. The generators are
the cell's edges, carried by the linearised flow; the ellipsoid gathers every error. Neither is
ever boxed, so nothing is lost to wrapping. A step needs no derivative of the field:

1. Guess a set that holds the flow throughout the step, and enclose the field over it as
   `f = b + A y + w`, with `|w| <= e`. The guess is right if that field cannot carry a state out.
2. Check the constraints and the input over that whole set, and so at every instant.
3. Advance by the solution of `y' = b + A y + w`, expanded three times in integral form.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from safecert.enclosures.affine import SLACK, TINY, Domain, dot
from safecert.enclosures.enclosure import Enclosure, enclose_cell
from safecert.graph import (
    ONE,
    ZERO,
    Node,
    apply,
    if_less,
    maximum,
    minimum,
    parameter,
    substitute,
    total,
    variables,
    walk,
)
from safecert.kernels.compiler.scan import Scan, Stage
from safecert.proof.linear import Matrix, advance, grown, symmetric
from safecert.search import Box
from safecert.study import Backup, Problem
from safecert.study.inputs import TOLERANCE
from safecert.support.arrays import Array

_SEGMENT = 8  # steps between removing the finished cells
_MOST_STEPS = 4000
# The length of a step may cause this share of its error, or else an error that would come to
# this share of the set's size over the whole horizon.
_STEP_SHARE = 0.17
_HARMLESS = 0.05


@dataclass
class _Carry:
    """What one lane carries from step to step.

    `verdict` is 1 if proved, 0 if still going, -1 if a check failed, and -2 or NaN if it blew up.
    """

    verdict: list[Node]
    blame: list[Node]  # for each edge of the cell, its part in the failure or in the errors so far
    clock: list[Node]  # the time left, the cell's own size, and the next step's length
    centre: list[Node]
    spread: list[Node]  # a guess at how far the field strays from its value at the centre
    generators: list[Node]
    shape: list[Node]  # the ellipsoid's upper triangle

    def flat(self) -> list[Node]:
        return [node for field in fields(self) for node in getattr(self, field.name)]


def _rows(flat: Sequence[Node], width: int) -> Matrix:
    return [list(flat[i : i + width]) for i in range(0, len(flat), width)]


class Tube:
    """Proves cells under one backup.

    `arrival` is non-negative where a flow may end. If `early`, it may end there before the horizon.
    """

    def __init__(self, problem: Problem, backup: Backup, arrival: Node, early: bool) -> None:
        self._problem, self._arrival, self._early = problem, arrival, early
        plant, grid, self._horizon = problem.plant, problem.grid, parameter(backup.horizon)
        self._free = [i for i, axis in enumerate(grid.axes) if not axis.fixed]
        flows = backup.steps and backup.controller
        self._field = plant.closed_loop(backup.controller or ()) if flows else [ZERO] * len(plant.x)
        conditions = problem.psi
        if flows and not backup.saturated:
            conditions.append(TOLERANCE - problem.input_set.excess(backup.controller or ()))
        self._conditions = conditions or [ONE]
        # Step sizes are judged on the states that the field depends on, each by its own range.
        ranges = np.nan_to_num(np.ptp(grid.states(Box.of(grid).sample(256, 0)), axis=0), posinf=0)
        used = set(walk(self._field))
        counted = [x in used or used.isdisjoint(plant.x) for x in plant.x]
        self._metric = [
            parameter(1 / (size or ranges.max() or 1)) if counts else ZERO
            for size, counts in zip(ranges, counted)
        ]
        n, d = len(plant.x), len(self._free)
        counts = (1, d, 3, n, n, n * d, n * (n + 1) // 2)
        carry = _Carry(*(list(variables("the tube", count)) for count in counts))
        corners = variables("the cell", 2 * len(grid.axes))
        self._start = Scan(Stage(corners, outputs=self._begin(corners).flat(), fused=True))
        flat = carry.flat()
        step = Stage(flat, self._step(carry).flat(), repeats=_SEGMENT if flows else 1, fused=True)
        self._advance = Scan(step, Stage(flat, outputs=flat))

    def __call__(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Whether each cell is proved, and for the others how much each axis is to blame."""
        proved, blame = np.zeros(len(lower), dtype=bool), np.zeros(lower.shape)
        carry, cells = self._start(np.hstack([lower, upper])), np.arange(len(lower))
        edges = slice(1, 1 + len(self._free))
        for _ in range(_MOST_STEPS // _SEGMENT):
            before, carry = carry, self._advance(carry)
            if (over := carry[:, 0] != 0).any():
                proved[cells[over]] = carry[over, 0] == 1
                last = carry[over, edges]
                known = np.isfinite(last).all(axis=1, keepdims=True)
                blame[cells[over, None], self._free] = np.where(known, last, before[over, edges])
                carry, cells = carry[~over], cells[~over]
            if not len(cells):
                break
        return proved, blame

    def _begin(self, corners: Sequence[Node]) -> _Carry:
        grid = self._problem.grid
        enclose = enclose_cell(grid.coordinates, corners)
        states = enclose(grid.state)
        generators = [
            [form.slopes[k] * enclose.domain.box[k] for form in states] for k in self._free
        ]
        # Rounding in the generators joins the chart's own error.
        errors = [form.error + SLACK * form.size + TINY for form in states]
        radii = [
            total(abs(g[i]) for g in generators) + error + 1e-100 for i, error in enumerate(errors)
        ]
        nothing = [[ZERO] * len(states)] * len(states)
        return _Carry(
            verdict=[ZERO],
            blame=[1e-30 * dot([abs(entry) for entry in g], self._metric) for g in generators],
            clock=[self._horizon, dot(radii, self._metric), self._horizon / 200],
            centre=[form.centre for form in states],
            spread=[ZERO] * len(states),
            generators=[entry for generator in generators for entry in generator],
            shape=grown(nothing, nothing[0], errors, radii),
        )

    def _next_step(self, now: _Carry, enclose: Enclosure, h: Node, error: Node) -> Node:
        """A longer step sweeps a larger set, over which the field is less nearly linear."""
        domain = enclose.domain
        cell = Domain(domain.generators[:-1], [ZERO] * len(domain.box), domain.shape)
        ratios = [cell.reach(f.slopes) / (domain.reach(f.slopes) + TINY) for f in enclose.curved]
        share = 1 - (total(ratios) / len(ratios)) ** 2 if ratios else ONE
        size = maximum([dot(cell.radii, self._metric), now.clock[1]])
        allowed = maximum([_STEP_SHARE * error, _HARMLESS * size * h / self._horizon])
        factor = apply("sqrt", allowed / (abs(share) * error + TINY))
        # The conditions are checked over the swept set too, so it must not dwarf the cell.
        sweep = dot([abs(entry) for entry in domain.generators[-1]], self._metric)
        return h * maximum([minimum([factor, size / (sweep + TINY), ONE * 1.5]), ONE * 0.5])

    def _step(self, now: _Carry) -> _Carry:
        x, n = self._problem.plant.x, len(now.centre)
        generators, shape = _rows(now.generators, n), symmetric(now.shape, n)
        velocity = substitute(self._field, dict(zip(x, now.centre)))
        left, cell_size, wanted = now.clock
        wanted = maximum([minimum([wanted, self._horizon / 16]), self._horizon / (_MOST_STEPS / 2)])
        h = left - (left - minimum([wanted, left]))  # exact, so that the steps sum to the horizon

        sweep = [entry * (h * 0.5) for entry in velocity]
        middle = [c + s for c, s in zip(now.centre, sweep)]
        drift = [h * guess + TINY for guess in now.spread]
        box = [d + SLACK * (abs(c) + abs(s)) for d, c, s in zip(drift, now.centre, sweep)]
        domain = Domain([*generators, sweep], box, shape)
        enclose = Enclosure(domain, {v: domain.coordinate(i, middle[i]) for i, v in enumerate(x)})
        field = enclose(self._field)
        shares = enclose.shares()[:-1]
        strays = [maximum([f.high - v, v - f.low]) * (1 + SLACK) for f, v in zip(field, velocity)]
        # Negative where the guess held. Every entry of the field is in it, and so is any NaN.
        excess = maximum(h * stray - d for stray, d in zip(strays, drift))

        centre, generators, upper, errors = advance(now.centre, field, middle, domain, h)
        error = dot(errors, self._metric)
        next_step = if_less(excess, 0, self._next_step(now, enclose, h, error), h * 0.85)
        weight = error / (total(shares) + TINY)
        blame = [old + weight * share for old, share in zip(now.blame, shares)]
        verdict, final_blame = self._judge(now, enclose, excess)
        # Give up on a tube that is mostly error: it would crawl on in tiny steps, and then fail.
        edges = [total(abs(g[i]) for g in generators) for i in range(n)]
        bloat = dot([apply("sqrt", shape[i][i]) for i in range(n)], self._metric)
        bearable = 4 * maximum([dot(edges, self._metric), cell_size]) + 0.003
        verdict = if_less(0, verdict, verdict, if_less(bloat, bearable, verdict, -2))

        def kept(new: Sequence[Node], old: Sequence[Node]) -> list[Node]:
            return [if_less(excess, 0, a, b) for a, b in zip(new, old)]

        done = abs(now.verdict[0])
        return _Carry(
            verdict=[if_less(0, done, now.verdict[0], verdict)],
            blame=[
                if_less(0, done, old, if_less(abs(verdict + 1), 0.5, final, new))
                for old, final, new in zip(now.blame, final_blame, blame)
            ],
            clock=[if_less(excess, 0, left - h, left), cell_size, next_step],
            centre=kept(centre, now.centre),
            spread=[stray * 1.25 for stray in strays],
            generators=kept([entry for row in generators for entry in row], now.generators),
            shape=kept(upper, now.shape),
        )

    def _judge(self, now: _Carry, enclose: Enclosure, excess: Node) -> tuple[Node, list[Node]]:
        """This step's verdict, and the blame if that is a failure."""
        whole = total(now.blame) + TINY

        def explain(root: Node) -> tuple[Node, list[Node]]:
            (form,) = enclose([root])
            shares = enclose.shares()[:-1]
            # Halving an edge halves its own effect, and quarters the errors that it causes.
            own = 2 * form.error / (total(shares) + TINY)
            gathered = 2 * enclose.domain.across(form.slopes) / whole
            parts = zip(enclose.domain.along(form.slopes), shares, now.blame)
            return form.low, [
                direct + own * share + gathered * past for direct, share, past in parts
            ]

        room, blame = explain(self._conditions[0])
        for condition in self._conditions[1:]:
            other, other_blame = explain(condition)
            blame = [if_less(other, room, a, b) for a, b in zip(other_blame, blame)]
            room = minimum([room, other])
        depth, arrival_blame = explain(self._arrival)
        fit = minimum([room, depth])
        verdict = if_less(0, now.clock[0], if_less(room, 0, -1, 0), if_less(fit, 0, -1, 1))
        verdict = if_less(excess, 0, verdict, 0)
        blame = [if_less(room, 0, a, b) for a, b in zip(blame, arrival_blame)]
        # The guessed set holds the present states even if it does not hold the whole step.
        return if_less(fit, 0, verdict, 1) if self._early else verdict, blame
