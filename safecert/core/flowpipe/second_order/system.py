"""What one backup's tubes fly: its closed loop, their terms, and what they must keep."""

from itertools import combinations_with_replacement

import numpy as np

from safecert.core.flowpipe.second_order.equations import Equations
from safecert.core.flowpipe.second_order.taylor_model import Loop, TaylorModel, Term
from safecert.core.flowpipe.unknowns import Unknowns
from safecert.core.graph import ONE, ZERO, Node, outline, parameter, substitute, variables, walk
from safecert.core.graph.calculus import guards_a_root, past_sontag
from safecert.core.graph.operations import MARKS
from safecert.core.model.backup import Backup
from safecert.core.model.problem import Problem
from safecert.core.sets.terms import Terms
from safecert.support.arrays import Array

_MOST_SIZE = 40_000  # operations of the loop times slopes, beyond which terms are left out
_MOST_SYMBOLS = 10


class TaylorSystem:
    """The symbols are the grid's `free` axes, the unknown constants, and the time.

    `piece` holds those constants' middles and then their half-widths. `conditions` must never be
    negative. An `idle` axis is judged slice by slice.
    """

    def __init__(
        self, problem: Problem, backup: Backup, equations: Equations, idle: int | None
    ) -> None:
        self.problem, self.backup, self.equations, self.idle = problem, backup, equations, idle
        plant, unknowns = problem.plant, Unknowns(problem.uncertainty)
        self.flows = bool(backup.steps and backup.controller)
        self.free = [i for i, axis in enumerate(problem.grid.axes) if not axis.fixed]
        self.conditions = problem.psi or [ONE]
        law = dict(zip(plant.u, backup.controller or ()))
        if self.flows and not backup.saturated:
            self.conditions.append(problem.input_set.slack([*law.values()]))
        rates = substitute(problem.real_dynamics, law) if self.flows else [ZERO] * len(plant.x)
        self.rates, relays = rates, {u: k for u, k in law.items() if self.flows and _jumps(k)}
        simpler = equations.simplified(rates) if self.flows and not relays else None
        if relays:
            smooth = {u: k for u, k in law.items() if u not in relays}
            rates = substitute(problem.real_dynamics, smooth)
        rates, fuzz = simpler or (rates, {})
        d, p = len(self.free), len(unknowns.constants)
        self.piece = variables("the tube", 2 * p)
        halves = zip(unknowns.constants, range(d, d + p), self.piece, self.piece[p:])
        pad = 1e-3 * (problem.input_set.upper - problem.input_set.lower + 1e-100)
        ends = (
            map(parameter, own)
            for own in (problem.input_set.lower - pad, problem.input_set.upper + pad)
        )
        self.loop = Loop(
            self._terms(unknowns, len(relays)),
            plant.x,
            rates,
            relays,
            unknowns.signals,
            {w: (symbol, middle, half) for w, symbol, middle, half in halves},
            fuzz,
            dict(zip(plant.u, zip(*ends))),
        )

    def _terms(self, unknowns: Unknowns, relays: int) -> Terms:
        """As many as a kernel of fair size can hold."""
        n, symbols = len(self.rates), [*[1] * len(self.free), *unknowns.groups, 1]
        signals = [*(len(signal.variables) for signal in unknowns.signals), *[1] * relays]
        every = range(sum(symbols))
        pairs = list(combinations_with_replacement(every, 2))
        size = len(walk([*self.rates, *self.conditions])) + n * n
        for mixed in (every, ()) if len(every) <= _MOST_SYMBOLS else ():
            if (terms := Terms(n, signals, symbols, pairs, mixed)).count * size <= _MOST_SIZE:
                return terms
        return Terms(n, signals, symbols, [(k, every[-1]) for k in every])

    def entries(self, first: TaylorModel) -> list[tuple[Term, int]]:
        """Each term and state whose coefficient can ever be other than 0, given the first patch."""
        loop, n = self.loop, len(self.rates)
        used = [set(walk([rate])) for rate in substitute(loop.rates, loop.relays)]
        depends = np.array([[v in own for v in (*loop.x, *loop.constants)] for own in used])
        reach = depends[:, :n] | np.eye(n, dtype=bool)
        for _ in range(n.bit_length()):
            reach = reach @ reach
        live = {
            t: np.array([e is not ZERO or not t for e in own]) for t, own in first.columns.items()
        }
        fed: list[Array] = []  # the rates that each symbol moves
        for k in range(loop.time):
            direct = (
                depends[:, n + k - len(self.free)] if k >= len(self.free) else np.zeros(n, bool)
            )
            live[(k,)] = reach @ (live[(k,)] | direct)
            fed.append(depends[:, :n] @ live[(k,)] | direct)
        for i, j in (term for term in live if len(term) == 2):
            live[i, j] = reach @ (live[i, j] | (fed[i] & fed[j]))
        return [(term, int(i)) for term, own in live.items() for i in np.flatnonzero(own)]


def _jumps(law: Node) -> bool:
    """At a `where`. Other jumps are enclosed as they stand."""
    steps = outline(past_sontag([law]), MARKS - {"hold"})
    return any(node.groups and node.op == "if_less" and not guards_a_root(node) for node in steps)
