"""Search the real plant for the disturbance that lowers a backup's rows most.

This is the method of successive approximations (Krylov and Chernousko). One round flies a
disturbance, carries the lowest row's gradient back along that flow as a costate, and takes at each
step the value that Pontryagin's condition says is worst. That is exact at once for a linear loop
with an affine row. Otherwise it finds a local worst case, so a row may come out too high. It is
never too low, since each row is that of a flow that can happen.
"""

from functools import partial

import numpy as np

from safecert.core.barrier.disturbed import DisturbedFlow, Vector
from safecert.core.compiler.scan import Stage
from safecert.core.graph import (
    ONE,
    ZERO,
    Node,
    derivative,
    if_less,
    is_affine,
    literal,
    minimum,
    or_else,
    parameter,
    substitute,
    total,
    variables,
)
from safecert.core.graph.integration import if_finite
from safecert.core.model.exposure import LEVELS
from safecert.core.sets.affine import dot, length
from safecert.support.arrays import Array

_INFINITY = literal(float("inf"))
_new = partial(variables, "the search")


class Adversary:
    """The default `DisturbanceSearch`. A job's settings are a side, and each objective's mask.

    With a side of -1 the first round goes the other way, which finds the far side of a function
    that falls in both directions.
    """

    def __init__(self, flow: DisturbedFlow) -> None:
        loop = flow.loop
        assert loop.uncertainty
        self._flow, self._backup, self._uncertainty = flow, loop.backup, loop.uncertainty
        x, w = self.x, self._w = loop.plant.x, loop.uncertainty.w
        self._h, self._field = flow.step, loop.real_field

        steady = loop.uncertainty.constant
        self._constants = [v for v, constant in zip(w, steady) if constant]
        self._signals = [v for v, constant in zip(w, steady) if not constant]
        # This is the worst disturbance so far. Signals are on the tape, and constants are carried.
        self._worst_so_far = dict(zip(w, _new(len(w))))
        self.start: Vector = _new(len(x))
        # The clock, if the backup has phases, goes forward and back with the state.
        self._schedule, self._moving = loop.schedule, [*x, *loop.schedule.clock]
        self._before = _new(len(self._moving))
        self._side, self._count, self._least, self._when, self.best = _new(5)
        self._costate, self._tests = _new(len(x)), self._trials()
        self._sums = {test: _new(1)[0] for v in self._constants for test in self._tests[v]}
        self.tape: Vector = [
            *self._before,
            *self._signals,
            *(self._worst_so_far[v] for v in self._signals),
        ]
        self.kept: Vector = [
            *self.start,
            *flow.masks,
            *(self._worst_so_far[v] for v in self._constants),
        ]
        self._carried = [
            *(*self._moving, *self.start, *self._flow.masks, *self._costate, *self._sums.values()),
            *(self._side, self._count, self._least, self._when, self.best),
            *(*self._constants, *(self._worst_so_far[v] for v in self._constants)),
        ]

    def jobs(self, thorough: bool) -> tuple[Array, Array]:
        """Return the settings of each job, and the objective that it lowers.

        Unless it is `thorough`, there is one job, which lowers all the rows together.
        """
        count = len(self._flow.objectives)
        if not thorough:
            rows = (np.arange(count) != len(self._flow.along) - 1) | (not self._backup.may_leave)
            return np.r_[1, np.where(rows, 0, np.inf) + np.zeros(count)][None], np.array([-1])
        curved = [not is_affine([objective], self.x) for objective in self._backup.components]
        objectives = np.r_[np.arange(count), len(self._flow.along) + np.flatnonzero(curved)]
        sides = np.where(np.arange(len(objectives)) < count, 1, -1)
        return np.c_[
            sides, np.where(objectives[:, None] == np.arange(count), 0, np.inf)
        ], objectives

    def stages(self, rounds: int) -> list[Stage]:
        """Return the stages, which leave the least value in `best`, ready for `replayed`."""
        centre = dict(zip(self._w, map(parameter, self._uncertainty.centre)))
        first = dict.fromkeys(self._carried, ZERO) | {self._side: self._side}
        first |= dict(zip([*self.x, *self.start], [*self.x, *self.x]))
        first |= {v: centre[v] for v in self._constants} | dict(
            zip(self._flow.masks, self._flow.masks)
        )
        first |= {self._least: _INFINITY, self.best: _INFINITY}
        stages = [
            Stage([*self.x, self._side, *self._flow.masks], [first[v] for v in self._carried]),
            self._stage({}, {v: centre[v] for v in self._signals}),
        ]
        forward, turn, backward, again = (
            self._forward(),
            self._turn(),
            self._backward(),
            self._again(),
        )
        return [*stages, *[forward, turn, backward, again] * rounds, forward, turn, self._keep()]

    def replayed(self, nodes: Vector) -> list[Node]:
        """Return these functions of the uncertainty, under the worst disturbance found."""
        return substitute(nodes, self._worst_so_far)

    def then(self, carry: Vector = (), outputs: Vector = ()) -> Stage:
        """Return a stage that follows the search. To replay it, it must carry on `kept`."""
        return Stage(self._carried, carry, outputs)

    def _stage(
        self,
        changes: dict[Node, Node],
        stores: dict[Node, Node] | None = None,
        backward: bool = False,
    ) -> Stage:
        """Return a stage that makes these changes. With `stores`, it runs at every step."""
        return Stage(
            self._carried,
            [changes.get(v, v) for v in self._carried],
            repeats=1 if stores is None else self._backup.steps,
            fused=True,
            stores=stores or {},
            backward=backward,
        )

    def _with_slope(self, objectives: slice) -> list[Node]:
        """Return the least of these objectives, followed by its gradient."""
        slopes = [
            [derivative([g], {v: ONE})[0] for v in self.x]
            for g in self._flow.objectives[objectives]
        ]
        return self._flow.lowest(objectives, slopes or [[ZERO] * len(self.x)])

    def _forward(self) -> Stage:
        """Return the stage that flies the disturbance, and notes the step with the lowest row."""
        after = dict(zip(self._moving, [*self._flow.after, *self._schedule.after_step]))
        (value,) = substitute(self._flow.lowest(slice(len(self._flow.along))), after)
        changes = after | {
            self._count: self._count + 1,
            self._least: minimum([self._least, value]),
            self._when: if_less(value, self._least, self._count + 1, self._when),
        }
        return self._stage(changes, dict(zip(self._before, self._moving)))

    def _turn(self) -> Stage:
        """Return the stage at the flow's end. It sets `least` to -1 if this flow is the worst."""
        value, *slope = self._with_slope(slice(len(self._flow.along), None))
        ends = if_less(value, self._least, 1, 0)
        least = or_else(if_finite(self.x, minimum([value, self._least])), -_INFINITY)
        worse = if_less(least, self.best, -1, if_less(self.best, _INFINITY, 0, -1))
        changes = {v: if_less(0, ends, s, 0) for v, s in zip(self._costate, slope)}
        changes |= {
            self._worst_so_far[v]: if_less(worse, 0, v, self._worst_so_far[v])
            for v in self._constants
        }
        changes |= dict.fromkeys(self._sums.values(), ZERO)
        changes |= {self._when: if_less(0, ends, _INFINITY, self._when), self._least: worse}
        return self._stage(changes | {self.best: minimum([least, self.best])})

    def _keeping(self) -> dict[Node, Node]:
        return {
            self._worst_so_far[v]: if_less(self._least, 0, v, self._worst_so_far[v])
            for v in self._signals
        }

    def _keep(self) -> Stage:
        return self._stage({}, self._keeping())

    def _backward(self) -> Stage:
        """Return the stage that carries the costate back, and chooses the next signals.

        After the lowest row every row counts, so that the disturbance goes on pushing them down.
        """
        slopes = self._with_slope(slice(len(self._flow.along)))[1:]
        late = [
            if_less(self._count, self._when, old, if_less(self._when, self._count, old, 0) + new)
            for old, new in zip(self._costate, slopes)
        ]
        middle = {v: (v + before) * 0.5 for v, before in zip(self.x, self._before)}
        middle |= zip(self._schedule.clock, self._before[len(self.x) :])
        (h,) = substitute([self._h], middle)
        columns = [substitute(derivative(self._field, {v: ONE}), middle) for v in self.x]
        early = late
        for order in (4, 3, 2, 1):
            early = [s + h / order * dot(early, column) for s, column in zip(late, columns)]
        mean = [(a + b) * self._side for a, b in zip(early, late)]
        scores = {
            test: dot(mean, substitute(test, middle))
            for tests in self._tests.values()
            for test in tests
        }
        changes = dict(zip([*self._moving, *self._costate], [*self._before, *early]))
        for test, summed in self._sums.items():
            changes[summed] = if_less(self._when, self._count, summed, summed + scores[test])
        stores = self._keeping() | self._worst(scores, constant=False)
        return self._stage(changes | {self._count: self._count - 1}, stores, backward=True)

    def _again(self) -> Stage:
        """Return the stage that chooses the next constants, and goes back to the start."""
        changes = dict(zip(self._moving, [*self.start, *self._schedule.start]))
        changes |= self._worst(self._sums, constant=True)
        return self._stage(changes | {self._least: _INFINITY, self._side: ONE})

    def _trials(self) -> dict[Node, list[tuple[Node, ...]]]:
        """Return the directions whose products with the costate rank each entry's values.

        An affine entry has one, which is the field's derivative by it. Any other has the field at
        each of its levels.
        """
        tests, self._levels = {}, {}
        for unknown in self._uncertainty.unknowns:
            for v, centre, half in zip(unknown.w, unknown.centre, unknown.half):
                if unknown.ball or is_affine(self._field, [v]):
                    tests[v] = [tuple(derivative(self._field, {v: ONE}))]
                    continue
                self._levels[v] = list(map(parameter, centre + half * np.linspace(-1, 1, LEVELS)))
                tests[v] = [tuple(substitute(self._field, {v: at})) for at in self._levels[v]]
        return tests

    def _worst(self, scores: dict[tuple[Node, ...], Node], constant: bool) -> dict[Node, Node]:
        """Return the values with the least scores. A flow that overflows leaves them unchanged."""
        worst = {}
        for unknown in (one for one in self._uncertainty.unknowns if one.constant == constant):
            slopes = [scores[self._tests[v][0]] for v in unknown.w]
            # Where the slope is 0, the side decides.
            slopes[0] = if_less(0, total(map(abs, slopes)), slopes[0], self._side)
            for v, slope, centre, half in zip(unknown.w, slopes, unknown.centre, unknown.half):
                if v in self._levels:
                    least, value = _INFINITY, v
                    for test, level in zip(self._tests[v], self._levels[v]):
                        value = if_less(scores[test], least, level, value)
                        least = minimum([least, scores[test]])
                elif unknown.ball:
                    share = slope / length(slopes)
                    value = parameter(centre) - parameter(half) * share
                else:
                    ends = parameter(centre - half), parameter(centre + half)
                    value = if_less(0, if_less(0, abs(slope), slope, self._side), *ends)
                worst[v] = or_else(value, v)
        return worst
