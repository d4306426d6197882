"""The filter's quadratic program, in `z = (u, omega)`. Each entry and row has its own scale.

An input runs from -1 to 1 in `z`, so that the solver's tolerances mean the same for all of them.
"""

import math
from collections.abc import Sequence

import numpy as np

from safecert.core.barrier.lp.region import region_of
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
from safecert.core.graph import (
    ONE,
    ZERO,
    Node,
    apply,
    if_less,
    literal,
    minimum,
    parameter,
    total,
)
from safecert.core.guard.decision import FallbackCause
from safecert.core.guard.inputs import admitted
from safecert.core.model.inputs import InputSet
from safecert.core.sets.affine import dot
from safecert.steering.filter.active_set import LEFT_OUT, TOLERANCE, ActiveSet
from safecert.support.arrays import Array

_WIDEST_GAP = 1e3  # In the second attempt, inputs next in size differ by this factor at most.
_SOLVES = 4  # One call has the iterations of so many solves at their limit, for each attempt.
_ROOT_STEPS, _LEAST_SHRINK = 64, 1e-16  # These limit the search for a ball's multiplier.
_INFEASIBLE, _FAILED = (
    literal(cause.code) for cause in (FallbackCause.INFEASIBLE, FallbackCause.SOLVER_FAILED)
)


class FilterProgram:
    """The QP of one filter, with room for so many `rows`. `weight` is the cost of omega.

    Write each row by `condition` or `leave_out`, and then run `solved`.

    Attributes:
        u: the solution's input, which is in `U`.
        omega: the solution's relaxation.
        failure: 0 if there is a solution, and otherwise the code of a `FallbackCause`.
        omega_unit: the omega that costs as much as the largest input at its bound.
    """

    def __init__(self, inputs: InputSet, weight: float, rows: int) -> None:
        middle, half = (inputs.upper + inputs.lower) / 2, (inputs.upper - inputs.lower) / 2
        m, largest, self._region = len(half), float(half.max()) or 1.0, region_of(inputs)
        self._middle, self._half = [*map(parameter, middle)], [*map(parameter, half)]
        self.omega_unit = parameter(largest / math.sqrt(weight))
        self.u, (self.omega,) = vector("solved input", m), scalars("solved omega")
        self._wanted, self._limits = vector("wanted", m), Buffer("QP rows", rows, m + 2)
        # Where one row holds inputs of very unlike ranges, the true cost can defeat the solver.
        sizes = np.where(half > 0, half / largest, 1)
        options = [np.maximum(sizes, 1e-100), _drawn_together(sizes), np.ones(m)]
        attempts = [(*size, 1) for size in dict.fromkeys(map(tuple, options))]
        self._scales = Buffer.constant("scales to try", attempts)
        bounds = Buffer.constant("input bounds", _bounds(inputs, middle, half))
        ball = inputs.kind == "ball"
        self._solver = ActiveSet([bounds, self._limits], _SOLVES * (4 if ball else len(attempts)))
        self.failure = self._solver.failure
        self._once = [self._solver.solve, *([self._onto_sphere()] if ball else [])]
        self._solve = self._attempts()

    def offset(self, drift: Node, gains: Sequence[Node]) -> Node:
        """Return `drift + gains @ u` at the middle of the box about `U`."""
        return drift + dot(gains, self._middle)

    def reach(self, gains: Sequence[Node]) -> Node:
        """Return how far from there `gains @ u` can go in that box."""
        return total(abs(gain * half) for gain, half in zip(gains, self._half))

    def condition(self, row: Index, offset: Node, gains: Sequence[Node], relief: Node) -> Assign:
        """Return the statement that makes a row ask for `offset + gains @ (u - middle) >= 0`.

        `relief` is what one `omega_unit` adds to the left side.
        """
        normal = [*(gain * half for gain, half in zip(gains, self._half)), relief]
        length = self.reach(gains) + relief
        return assign(self._limits.row(row), (entry / length for entry in (*normal, -offset)))

    def leave_out(self, row: Index) -> Assign:
        return Assign({self._limits.row(row)[-1]: LEFT_OUT})

    def solved(self, nominal: Sequence[Node] | None) -> Body:
        """Return the statements that find the input nearest to `nominal`, or to the middle."""
        z, wanted, nominal = self._solver.z, self._wanted, nominal or self._middle
        sides = list(zip(nominal, self._middle, self._half))
        shares = ((v - middle) / half if half.value else ZERO for v, middle, half in sides)
        # An entry that did not move is the nominal's own number, without any rounding.
        u = [
            if_less(0, abs(at - start), middle + half * at, v)
            for (v, middle, half), at, start in zip(sides, z, wanted)
        ]
        found = [*admitted(self._region, u, strictly=True), if_less(0, z[-1], z[-1], 0)]
        found[-1] *= self.omega_unit
        return [assign(wanted, shares), self._solve, assign([*self.u, self.omega], found)]

    def _attempts(self) -> Function:
        solver, (infeasible,) = self._solver, scalars("found infeasible")

        def attempt(k: Index) -> Body:
            start = [*self._scales.row(k), *self._wanted, ZERO]
            note = If(1 - abs(self.failure - _INFEASIBLE), [Assign({infeasible: ONE})])
            return [
                If(
                    self.failure,
                    [assign([*solver.scales, *solver.target], start), *self._once, note],
                )
            ]

        return Function(
            "try scales",
            "Solve the QP with its true cost or, if that fails, with the inputs' sizes more alike.",
            [
                Assign({self.failure: _FAILED, infeasible: ZERO}),
                *for_each(self._scales.rows, attempt),
                If(minimum([self.failure, infeasible]), [Assign({self.failure: _INFEASIBLE})]),
            ],
        )

    def _onto_sphere(self) -> Function:
        """Return the function that brings a solution which is outside a ball onto its boundary.

        The ball's multiplier `1 / s - 1` shrinks the nominal input and the cost of omega by `s`.
        `|u|` rises with `s`, so a root search makes it equal to the radius. It lowers `s` until `u`
        is inside, and goes on by the Illinois form of regula falsi. If rounding keeps that from
        closing in, the last solution that was inside is taken.
        """
        solver, u = self._solver, self._solver.z[:-1]
        s, excess, side = scalars("shrink", "excess", "last side")
        low, at_low, high, at_high = scalars("low", "excess at low", "high", "excess at high")
        measure = Assign({excess: apply("sqrt", dot(u, u)) - 1})
        first = {low: ZERO, at_low: ZERO, high: ONE, at_high: excess, side: ZERO}
        between = low + (high - low) * (at_low / (at_low - at_high))
        lower = high * if_less(high, 1, 0.125, 1 / (1 + at_high))
        shrunk = [apply("sqrt", s), *(s * entry for entry in self._wanted)]
        above = {high: s, at_high: excess, at_low: at_low * if_less(0, side, 0.5, 1), side: ONE}
        below = {low: s, at_low: excess, at_high: at_high * if_less(side, 0, 0.5, 1), side: -ONE}
        solve = [assign([solver.scales[-1], *solver.target[:-1]], shrunk), solver.solve]
        step = [
            Assign({s: if_less(0, low, between, lower)}),
            *solve,
            measure,
            If(excess, [Assign(above)]),
            If(-excess, [Assign(below)]),
        ]
        missed = minimum([abs(excess) - TOLERANCE, 1 - self.failure])
        search = [
            Assign(first),
            While(minimum([missed, low + high - _LEAST_SHRINK]), _ROOT_STEPS, step),
            If(minimum([missed, if_less(0, low, 0, 1)]), [Assign({self.failure: _INFEASIBLE})]),
            If(missed, [Assign({s: low}), *solve]),
        ]
        comment = "Find the multiplier that puts the QP's input on the boundary of the ball U."
        return Function("keep in ball", comment, [measure, If(excess, search)])


def _bounds(inputs: InputSet, middle: Array, half: Array) -> Array:
    """Return the rows that keep omega from being negative, and `u` in a box or a polytope."""
    m = len(half)
    normals, limits = np.empty((0, m)), np.empty(0)
    if inputs.kind == "box":
        normals, limits = np.r_[np.eye(m), -np.eye(m)] + 0.0, -np.ones(2 * m)
    elif inputs.kind == "polytope":
        length = np.abs(inputs.A) @ half
        normals, limits = (
            -inputs.A * half / length[:, None],
            (inputs.A @ middle - inputs.b) / length,
        )
    return np.r_[np.c_[normals, np.zeros(len(limits)), limits], np.eye(m + 2)[m, None]]


def _drawn_together(sizes: Array) -> Array:
    """Return the sizes with their gaps narrowed. An input that is far smaller is free anyway."""
    distinct, index = np.unique(sizes, return_inverse=True)
    drawn = np.cumprod(np.r_[1, np.minimum(distinct[1:] / distinct[:-1], _WIDEST_GAP)])
    return np.asarray(drawn[index] / drawn[-1])
