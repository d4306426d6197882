"""Prove cells: fly a tube that holds the exact flow of every state of one, under any uncertainty.

The tube's generators are the cell's edges, and one for each unknown constant. The constraints and
the input are checked over all that each step sweeps, and so at every instant.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import TypeVar

import numpy as np

from safecert.enclosures.affine import SLACK, TINY, Domain, dot
from safecert.enclosures.ellipsoids import Matrix, grown, symmetric, upper
from safecert.enclosures.enclosure import Enclosure, enclose_cell
from safecert.enclosures.tubes import Section, Stretch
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
from safecert.kernels.unknowns import Unknowns
from safecert.search import Box
from safecert.study import Backup, Problem
from safecert.study.inputs import TOLERANCE
from safecert.support.arrays import Array

_Part = TypeVar("_Part")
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
    piece: list[Node]  # of the constants' range: their middles, then their half-widths
    moves: list[Node]  # their generators

    def flat(self) -> list[Node]:
        return [node for field in fields(self) for node in getattr(self, field.name)]


def _rows(flat: Sequence[Node], width: int) -> Matrix:
    return [list(flat[i : i + width]) for i in range(0, len(flat), width)]


class Tube:
    """Proves cells under one backup.

    `arrival` is non-negative where a flow may end. If `early`, it may end there before the horizon.
    `pieces` cover the unknown constants' range, and each gets a tube.
    """

    def __init__(
        self, problem: Problem, backup: Backup, arrival: Node, early: bool, pieces: Array
    ) -> None:
        self._problem, self._arrival, self._early, self._pieces = problem, arrival, early, pieces
        self._unknowns = Unknowns(problem.uncertainty)
        plant, grid, self._horizon = problem.plant, problem.grid, parameter(backup.horizon)
        self._free = [i for i, axis in enumerate(grid.axes) if not axis.fixed]
        flows = backup.steps and backup.controller
        law = dict(zip(plant.u, backup.controller or ()))
        self._field = substitute(problem.real_dynamics, law) if flows else [ZERO] * len(plant.x)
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
        n, d, p = len(plant.x), len(self._free), len(self._unknowns.constants)
        counts = (1, d, 3, n, n, n * d, n * (n + 1) // 2, 2 * p, n * p)
        carry = _Carry(*(list(variables("the tube", count)) for count in counts))
        corners = variables("the cell", 2 * len(grid.axes))
        first = self._begin(corners, carry.piece).flat()
        self._start = Scan(Stage([*corners, *carry.piece], outputs=first, fused=True))
        flat = carry.flat()
        step = Stage(flat, self._step(carry).flat(), repeats=_SEGMENT if flows else 1, fused=True)
        self._advance = Scan(step, Stage(flat, outputs=flat))

    def __call__(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Whether each cell is proved, and for the others how much each axis is to blame."""
        proved, blame = np.ones(len(lower), dtype=bool), np.zeros(lower.shape)
        for piece in self._pieces:
            left = np.flatnonzero(proved)
            proved[left], blame[left] = self._fly(lower[left], upper[left], piece)
        return proved, blame

    def _fly(self, lower: Array, upper: Array, piece: Array) -> tuple[Array, Array]:
        proved, blame = np.zeros(len(lower), dtype=bool), np.zeros(lower.shape)
        carry = self._start(np.hstack([lower, upper, np.tile(piece, (len(lower), 1))]))
        cells = np.arange(len(lower))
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

    def _begin(self, corners: Sequence[Node], piece: list[Node]) -> _Carry:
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
            shape=upper(grown(nothing, errors, radii)),
            piece=piece,
            moves=[ZERO] * (len(states) * len(piece) // 2),
        )

    def _next_step(self, now: _Carry, stretch: Stretch, h: Node, error: Node) -> Node:
        """A longer step sweeps a larger set, over which the field is less nearly linear."""
        enclose, domain = stretch.within, stretch.within.domain
        cell = Domain(domain.generators[:-1], [ZERO] * len(domain.box), domain.shape, domain.balls)
        ratios = [cell.reach(f.slopes) / (domain.reach(f.slopes) + TINY) for f in enclose.curved]
        share = 1 - (total(ratios) / len(ratios)) ** 2 if ratios else ONE
        size = maximum([dot(cell.radii, self._metric), now.clock[1]])
        added = error + h * dot(stretch.forcing, self._metric)
        allowed = maximum([_STEP_SHARE * added, _HARMLESS * size * h / self._horizon])
        factor = apply("sqrt", allowed / (abs(share) * error + TINY))
        # The conditions are checked over the swept set too, so it must not dwarf the cell.
        sweep = dot([abs(entry) for entry in domain.generators[-1]], self._metric)
        return h * maximum([minimum([factor, size / (sweep + TINY), ONE * 1.5]), ONE * 0.5])

    def _step(self, now: _Carry) -> _Carry:
        unknowns, n, p = self._unknowns, len(now.centre), len(self._unknowns.constants)
        shape = symmetric(now.shape, n)
        section = Section(now.centre, _rows(now.generators, n), shape)
        section = unknowns.section(section, _rows(now.moves, n), now.piece[:p], now.piece[p:])
        left, cell_size, wanted = now.clock
        wanted = maximum([minimum([wanted, self._horizon / 16]), self._horizon / (_MOST_STEPS / 2)])
        h = left - (left - minimum([wanted, left]))  # exact, so that the steps sum to the horizon

        coordinates = [*self._problem.plant.x, *unknowns.constants]
        stretch = Stretch(section, coordinates, self._field, h, now.spread, unknowns.signals)
        enclose, excess = stretch.within, stretch.excess
        shares = self._by_edge(enclose.shares())
        section, errors, _ = stretch.advanced([r + 1e-100 for r in enclose.domain.radii[:n]])
        generators = self._by_edge([*section.generators, stretch.sweep])
        error = dot(errors, self._metric)
        next_step = if_less(excess, 0, self._next_step(now, stretch, h, error), h * 0.85)
        weight = error / (total(shares) + TINY)
        blame = [old + weight * share for old, share in zip(now.blame, shares)]
        verdict, final_blame = self._judge(now, enclose, excess)
        # Give up on a tube that is mostly error: it would crawl on in tiny steps, and then fail.
        edges = [total(abs(g[i]) for g in generators) for i in range(n)]
        bloat = dot([apply("sqrt", shape[i][i]) for i in range(n)], self._metric)
        uncertain = bool(self._problem.uncertainty)
        bearable = 4 * maximum([dot(edges, self._metric), cell_size]) + (1 if uncertain else 0.003)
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
            centre=kept(section.centre, now.centre),
            spread=[stray * 1.25 for stray in stretch.strays],
            generators=kept([entry for row in generators for entry in row], now.generators),
            shape=kept(upper(section.shape), now.shape),
            piece=now.piece,
            moves=kept([e for column in unknowns.columns(section) for e in column[:n]], now.moves),
        )

    def _by_edge(self, parts: list[_Part]) -> list[_Part]:
        """Of a list by generator: the constants come before the edges, and the sweep after."""
        return parts[len(parts) - 1 - len(self._free) : -1]

    def _judge(self, now: _Carry, enclose: Enclosure, excess: Node) -> tuple[Node, list[Node]]:
        """This step's verdict, and the blame if that is a failure."""
        whole = total(now.blame) + TINY

        def explain(root: Node) -> tuple[Node, list[Node]]:
            (form,) = enclose([root])
            shares = self._by_edge(enclose.shares())
            # Halving an edge halves its own effect, and quarters the errors that it causes.
            own = 2 * form.error / (total(shares) + TINY)
            gathered = 2 * enclose.domain.across(form.slopes) / whole
            parts = zip(self._by_edge(enclose.domain.along(form.slopes)), shares, now.blame)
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
