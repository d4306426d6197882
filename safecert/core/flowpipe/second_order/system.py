"""One backup's closed loop, prepared for Taylor models: its field, terms and conditions."""

from itertools import combinations_with_replacement

import numpy as np

from safecert.core.flowpipe.second_order.equations import Equations
from safecert.core.flowpipe.second_order.taylor_model import TaylorField, TaylorModel, Term
from safecert.core.flowpipe.unknowns import Unknowns
from safecert.core.graph import ONE, ZERO, Node, outline, parameter, substitute, variables, walk
from safecert.core.graph.operations import MARKS
from safecert.core.graph.structure import guards_a_root, without_sontag_branches
from safecert.core.model.closed_loop import ClosedLoop, slacks
from safecert.core.model.grid import Grid
from safecert.core.sets.terms import Terms
from safecert.support.arrays import Array

_MOST_SIZE = 40_000  # Terms are left out if the field's operations times the slopes exceed this.
_MOST_SYMBOLS = 10


class TaylorSystem:
    """A closed loop in continuous time, for cells on the axes of `grid`.

    The symbols are the grid's free axes, the unknown constants, and the time. A `cyclic_axis` is
    judged slice by slice.

    Attributes:
        flows: whether there is a flow to follow. An explicit set has none.
        free: the indices of the axes that are not fixed.
        slacks: the functions of the conditions that apply at every instant.
        piece: the variables for the unknown constants' middles, followed by their half-widths.
    """

    def __init__(
        self, loop: ClosedLoop, grid: Grid, equations: Equations, cyclic_axis: int | None
    ) -> None:
        assert not loop.timing.held
        self.loop, self.grid, self.equations, self.cyclic_axis = loop, grid, equations, cyclic_axis
        plant, unknowns = loop.plant, Unknowns(loop.uncertainty)
        self.flows = bool(loop.backup.steps and loop.controller)
        self.free = [i for i, axis in enumerate(grid.axes) if not axis.fixed]
        self.slacks = slacks(loop.state_conditions) or [ONE]
        if self.flows:  # The input of an explicit set is left to its premises.
            self.slacks += slacks(loop.input_conditions)
        law = dict(zip(plant.u, loop.controller))
        self.rates = rates = loop.real_field if self.flows else [ZERO] * len(plant.x)
        relays = {u: k for u, k in law.items() if self.flows and _jumps(k)}
        simpler = equations.simplified(rates) if self.flows and not relays else None
        if relays:
            smooth = {u: k for u, k in law.items() if u not in relays}
            rates = substitute(plant.real_dynamics, smooth)
        rates, residuals = simpler or (rates, {})
        d, p = len(self.free), len(unknowns.constants)
        self.piece = variables("the flowpipe", 2 * p)
        halves = zip(unknowns.constants, range(d, d + p), self.piece, self.piece[p:])
        lower, upper = loop.input_set.lower, loop.input_set.upper
        pad = 1e-3 * (upper - lower + 1e-100)
        ends = (map(parameter, side) for side in (lower - pad, upper + pad))
        self.field = TaylorField(
            self._terms(unknowns, len(relays)),
            plant.x,
            rates,
            relays,
            unknowns.signals,
            {w: (symbol, middle, half) for w, symbol, middle, half in halves},
            residuals,
            dict(zip(plant.u, zip(*ends))),
        )

    def _terms(self, unknowns: Unknowns, relays: int) -> Terms:
        """Return as many terms as a kernel of fair size can hold."""
        n, symbols = len(self.rates), [*[1] * len(self.free), *unknowns.groups, 1]
        signals = [*(len(signal.variables) for signal in unknowns.signals), *[1] * relays]
        every = range(sum(symbols))
        pairs = list(combinations_with_replacement(every, 2))
        size = len(walk([*self.rates, *self.slacks])) + n * n
        for mixed in (every, ()) if len(every) <= _MOST_SYMBOLS else ():
            if (terms := Terms(n, signals, symbols, pairs, mixed)).count * size <= _MOST_SIZE:
                return terms
        return Terms(n, signals, symbols, [(k, every[-1]) for k in every])

    def entries(self, first: TaylorModel) -> list[tuple[Term, int]]:
        """Return each term and state whose coefficient can ever be other than 0."""
        field, n = self.field, len(self.rates)
        used = [set(walk([rate])) for rate in substitute(field.rates, field.relays)]
        depends = np.array([[v in nodes for v in (*field.x, *field.constants)] for nodes in used])
        reach = depends[:, :n] | np.eye(n, dtype=bool)
        for _ in range(n.bit_length()):
            reach = reach @ reach
        live = {
            t: np.array([e is not ZERO or not t for e in column])
            for t, column in first.columns.items()
        }
        fed: list[Array] = []  # This holds the rates that each symbol moves.
        for k in range(field.time):
            direct = (
                depends[:, n + k - len(self.free)] if k >= len(self.free) else np.zeros(n, bool)
            )
            live[(k,)] = reach @ (live[(k,)] | direct)
            fed.append(depends[:, :n] @ live[(k,)] | direct)
        for i, j in (term for term in live if len(term) == 2):
            live[i, j] = reach @ (live[i, j] | (fed[i] & fed[j]))
        return [(term, int(i)) for term, states in live.items() for i in np.flatnonzero(states)]


def _jumps(law: Node) -> bool:
    """Return whether the law jumps at a `where`. Other jumps are enclosed as they stand."""
    steps = outline(without_sontag_branches([law]), MARKS - {"hold"})
    return any(node.groups and node.op == "if_less" and not guards_a_root(node) for node in steps)
