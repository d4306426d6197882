"""The filter's quadratic program, in `z = (u, omega)`. Each entry and row has its own scale.

An input runs from -1 to 1 in `z`, so that the solver's tolerances mean the same for all of them.
"""

import math

import daqp
import numpy as np
lazy from scipy.optimize import brentq

from safecert.core.guard.decision import Fallback, FallbackCause
from safecert.core.model.inputs import InputSet
from safecert.steering.filter.routines import HOPELESS, NOT_FINITE, assemble, restore
from safecert.support.arrays import Array

_UNBOUNDED = 1e30  # DAQP takes this for infinity.
_TOLERANCE = 1e-10
_WIDEST_GAP = 1e3  # In the second attempt, inputs next in size differ by this factor at most.
_DAQP_INFEASIBLE = -1
_DAQP_FAULTS = {-2: "it cycled", -3: "it found no bound", -4: "it ran out of iterations"}


class Unsolved(Exception):
    """The QP gave no input, for the reason in `fallback`."""

    def __init__(self, cause: FallbackCause, detail: str = "") -> None:
        self.fallback = Fallback(cause, detail)


def _drawn_together(sizes: Array) -> Array:
    """Return the sizes with their gaps narrowed. An input that is far smaller is free anyway."""
    distinct, index = np.unique(sizes, return_inverse=True)
    drawn = np.cumprod(np.r_[1, np.minimum(distinct[1:] / distinct[:-1], _WIDEST_GAP)])
    return np.asarray(drawn[index] / drawn[-1])


class FilterProgram:
    """The QP of one filter. `weight` is the cost of omega."""

    def __init__(self, inputs: InputSet, weight: float, starts: Array) -> None:
        """`starts` holds the index of each backup's first row, then the number of rows."""
        m, rows, self._starts = len(inputs.lower), starts[-1], starts
        middle, half = (inputs.upper + inputs.lower) / 2, (inputs.upper - inputs.lower) / 2
        largest = float(half.max()) or 1.0
        self._geometry = np.array([[*middle, 0], [*half, largest / math.sqrt(weight)]])
        self._radius = inputs.radius / largest
        if (
            self._radius < math.inf
        ):  # Only a ball needs SciPy, and no call in flight may wait for it.
            self._root = brentq
        # Where one row holds inputs of very unlike ranges, the true cost can defeat the solver.
        sizes = np.where(half > 0, half / largest, 1)
        options = [np.maximum(sizes, 1e-100), _drawn_together(sizes), np.ones(m)]
        self._costs = [np.diag([*size, 1]) ** 2 for size in dict.fromkeys(map(tuple, options))]
        # DAQP takes bounds on z first, then bounds on rows: a polytope's faces, then the barriers.
        self._faces = len(inputs.b) if inputs.kind == "polytope" else 0
        self._normals = np.zeros((self._faces + rows, m + 1))
        self._lower = np.full(m + 1 + self._faces + rows, -_UNBOUNDED)
        self._upper = -self._lower
        self._lower[m] = 0
        if inputs.kind == "box":
            self._lower[:m], self._upper[:m] = -1, 1
        elif inputs.kind == "polytope":
            length = np.abs(inputs.A) @ half
            self._normals[: self._faces, :m] = -inputs.A * half / length[:, None]
            self._lower[m + 1 : m + 1 + self._faces] = (inputs.A @ middle - inputs.b) / length

    def solve(
        self,
        nominal: Array,
        rows: Array,
        levels: Array,
        h: float,
        relief: Array,
        all_backups: bool = True,
    ) -> Array:
        """Return `u` followed by `omega`, or raise `Unsolved`.

        `relief` is each row's factor on `omega`. With `all_backups`, the rows of the backups whose
        `levels` are below the pivot `h` count too.
        """
        normals, lower, size = self._normals.copy(), self._lower.copy(), len(nominal) + 1
        wanted, geometry = np.empty(size), self._geometry
        task = rows, self._starts, levels, h, all_backups, relief, nominal, geometry
        count = assemble(*task, self._faces, normals, lower, wanted)
        if count in (NOT_FINITE, HOPELESS):
            raise Unsolved(
                FallbackCause.ROW_NOT_FINITE if count == NOT_FINITE else FallbackCause.INFEASIBLE
            )
        limits = normals[:count], self._upper[: size + count], lower[: size + count]
        failures = []
        for cost in self._costs:
            pull = cost.dot(wanted)
            try:
                z = _minimise(cost, pull, limits)
            except Unsolved as unsolved:
                failures.append(unsolved.fallback)
                continue
            if self._radius < math.inf and (length := _length(z)) > self._radius:
                z = self._on_sphere(pull, limits, length)
            # The solver's word is not taken for it.
            if restore(z, *limits, geometry):
                return z
            failures.append(Fallback(FallbackCause.SOLVER_FAILED, "its answer breaks a row"))
        infeasible = Fallback(FallbackCause.INFEASIBLE)
        raise Unsolved(*(infeasible if infeasible in failures else failures[0]))

    def _on_sphere(self, pull: Array, limits: tuple[Array, ...], length: float) -> Array:
        """Return the solution on the boundary of a ball.

        The ball's multiplier `1 / s - 1` shrinks the nominal input and the cost of omega by `s`.
        `|u|` rises with `s`, so one root search makes it equal to the radius.
        """
        cost, solutions = self._costs[0].copy(), {}

        def excess(s: float) -> float:
            if s not in solutions:
                cost[-1, -1] = s
                solutions[s] = _minimise(cost, s * pull, limits)
            over = _length(solutions[s]) - self._radius
            return over if abs(over) > _TOLERANCE else 0.0

        high, low = 1.0, self._radius / length
        for _ in range(16):
            if excess(low) <= 0:
                return solutions[self._root(excess, low, high, xtol=1e-300) if excess(low) else low]
            high, low = low, low / 8
        raise Unsolved(FallbackCause.INFEASIBLE)


def _length(z: Array) -> float:
    return math.hypot(*z.tolist()[:-1])


def _minimise(cost: Array, pull: Array, limits: tuple[Array, ...]) -> Array:
    z, _, flag, _ = daqp.solve(
        cost, pull, *limits, primal_tol=_TOLERANCE, sing_tol=1e-15, eps_prox=0, zero_tol=1e-20
    )
    if flag == _DAQP_INFEASIBLE:
        raise Unsolved(FallbackCause.INFEASIBLE)
    if flag < 1:
        raise Unsolved(
            FallbackCause.SOLVER_FAILED, _DAQP_FAULTS.get(flag, f"DAQP gave the flag {flag}")
        )
    return np.asarray(z)
