"""One simulated flow for many states that differ only in cyclic states, by translation symmetry.

The *leader* is an ordinary simulation in which the cyclic states start from 0. It sees to the
error, to `U`, and to each condition that reads none of them. A *follower* is at the leader's state
plus its own `origin`, and encloses the other conditions over each step that the leader takes.

A follower asks for more slack than its own flow would, and it cannot shorten a step. So it either
recovers, or shows nothing, and must then fly alone.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from safecert.core.compiler.batches import BatchScheduler
from safecert.core.compiler.bundles import Bundles
from safecert.core.compiler.scan import Scan, Stage, compiled, writable
from safecert.core.flowpipe.estimated.continuous import ContinuousSimulation
from safecert.core.flowpipe.estimated.held import HeldSimulation
from safecert.core.flowpipe.estimated.segments import Vector, enclose_segment
from safecert.core.flowpipe.estimated.step import ROUNDING, SIZE_SHARE
from safecert.core.flowpipe.outcomes import Outcome
from safecert.core.graph import (
    ONE,
    ZERO,
    Node,
    if_less,
    minimum,
    or_else,
    parameter,
    variables,
    walk,
)
from safecert.core.graph.integration import if_finite
from safecert.core.model.closed_loop import ClosedLoop, slacks
from safecert.core.sets.affine import Ellipsotope, down, up
from safecert.core.sets.enclosure import Enclosure
from safecert.support.arrays import Array

_ERRORS = 8  # times the leader's error estimate. A lone held flow asks for 4 on arrival
_ULPS = 2.0**-48  # of a state's size, for adding the origin
_LOST, _FOLLOWING, _ARRIVED = -1, 0, 1


class TranslatedFlows:
    """For one closed loop. `cyclic` lists the cyclic states."""

    def __init__(self, loop: ClosedLoop, scale: Array, cyclic: Sequence[int]) -> None:
        backup, held = loop.backup, loop.timing.held
        self._x, self._cyclic, self._held = loop.plant.x, list(cyclic), held
        self._scale = list(map(parameter, scale))
        *origins, self._standing = variables("a follower", len(cyclic) + 1)
        self._origin = dict(zip(cyclic, origins))
        self._psi = [value for value in slacks(loop.state_conditions) if self._reads([value])]
        # The terminal set is for the followers to check, if it reads their states.
        self._final = backup.level if self._reads([backup.final]) else None
        common = tuple(c for c in loop.constraints if c.value not in self._psi)
        if self._final:  # the leader then flies the whole horizon
            backup = replace(backup, components=(-ONE,), choose=1, horizon_only=not held)
        watched = [*self._psi, self._final or ONE]
        kind = HeldSimulation if held else ContinuousSimulation
        self._leader = kind(
            replace(loop, constraints=common, backup=backup), scale, watched=watched
        )
        self._lead, self._report = Scan(self._leader.start()), Scan(self._reporting())
        self._join = compiled([*(self._x[i] for i in cyclic), self._joins()], self._x)
        self._advance, self._finish = (
            BatchScheduler(self._step(), len(cyclic) + 1),
            Scan(self._finishing()),
        )

    def __call__(self, states: Array, tolerance: float, most: int) -> Array:
        """Whether each is shown to recover, in at most so many steps."""
        states = writable(states, len(self._x))
        bundles = Bundles.of(states, self._cyclic)
        starts = np.c_[states[bundles.starts], np.full(len(bundles.starts), tolerance)]
        starts[:, self._cyclic] = 0
        leaders, followers = self._lead(starts), self._join(states)
        self._advance(leaders, most, followers, bundles)
        order = np.argsort(bundles.starts)
        ends = self._report(leaders[order]).repeat(bundles.sizes[order], axis=0)
        return np.asarray(self._finish(np.hstack([ends, followers]))[:, 0] > 0)

    def _reads(self, functions: Iterable[Node]) -> bool:
        return not {self._x[i] for i in self._cyclic}.isdisjoint(walk(functions))

    def _joins(self) -> Node:
        least = or_else(if_finite(self._x, minimum([ONE, *self._psi])), -1)
        return if_less(0, least, _FOLLOWING, _LOST)

    def _clear(
        self, values: Vector, middle: Vector, half: Vector, bulge: Vector, estimate: Vector
    ) -> Node:
        """Positive only if these are, all along a segment of the leader's, moved to the origin."""
        middle, width = list(middle), [b + _ERRORS * d for b, d in zip(bulge, estimate)]
        for i, scale in enumerate(self._scale):
            width[i] += ROUNDING * scale
            if origin := self._origin.get(i):
                # Alone, it would measure its error estimate by its own size too.
                more = _ERRORS * SIZE_SHARE / scale * estimate[i] + _ULPS
                width[i] += _ULPS * abs(middle[i]) + more * abs(origin)
                middle[i] += origin
        enclose = enclose_segment(self._x, middle, half, width)
        if self._held:  # a period is so short that plain intervals do, at a third of the cost
            domain, reach = Ellipsotope([], []), [up(abs(h) + w) for h, w in zip(half, width)]
            ranges = (domain.interval(down(m - r), up(m + r)) for m, r in zip(middle, reach))
            enclose = Enclosure(domain, dict(zip(self._x, ranges)))
        return or_else(minimum([ONE, *(form.low for form in enclose(values))]), -1)

    def _at(self, final: Node, state: Vector, estimate: Vector) -> Node:
        """Positive only if the follower is finite, and in the terminal set, at a leader's state."""
        nothing = [ZERO] * len(state)
        moved = [value + self._origin.get(i, ZERO) for i, value in enumerate(state)]
        return or_else(
            if_finite(moved, self._clear([final], state, nothing, nothing, estimate)), -1
        )

    def _step(self) -> Stage:
        step, standing = self._leader.attempt(), self._standing
        defect_step = step.defect_step
        clear = self._clear(
            self._psi, defect_step.middle, defect_step.half, defect_step.bulge, step.estimate
        )
        new = if_less(0, clear, _FOLLOWING, _LOST)
        if self._held and self._final:
            inside = self._at(self._final, defect_step.after, step.estimate)
            new = if_less(0, minimum([clear, inside, step.sampled]), _ARRIVED, new)
        new = if_less(0, step.counted - abs(standing), new, standing)
        origins = list(self._origin.values())
        variables = [*self._leader.now.flat(), *origins, standing]
        return Stage(variables, [*step.lane, *origins, new], fused=True)

    def _reporting(self) -> Stage:
        """From a leader's lane: 1 if it has ended and recovers, its state, and its error."""
        now, (outcome,) = self._leader.now, self._leader.finish().outputs
        recovers = if_less(or_else(abs(outcome - Outcome.RECOVERS), 1), 0.5, now.outcome, 0)
        return Stage(now.flat(), outputs=[recovers, *now.state, *now.estimate])

    def _finishing(self) -> Stage:
        """From that and a follower: a positive number if it recovers."""
        x, (recovers, *estimate) = self._x, variables("the leader", len(self._x) + 1)
        found = self._standing
        if not (self._held and self._final):
            found = minimum([recovers, found + 1, self._at(self._final or ONE, x, estimate)])
        follower = [*self._origin.values(), self._standing]
        return Stage([recovers, *x, *estimate, *follower], outputs=[found])
