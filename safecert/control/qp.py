"""The filter's quadratic program, in `z = (u, omega)` scaled so that its cost is a distance."""

import math

import daqp
import numpy as np
from scipy.optimize import brentq

from safecert.kernels.filtering import HOPELESS, NOT_FINITE, assemble, satisfies
from safecert.study.inputs import InputSet
from safecert.support.arrays import Array

_UNBOUNDED = 1e30  # DAQP's infinity
_TOLERANCE = 1e-10
_INFEASIBLE = "the QP is infeasible"


class Unsolved(Exception):
    """The message is the reason."""


class FilterProgram:
    def __init__(self, inputs: InputSet, weight: float, starts: Array) -> None:
        """`starts` holds the index of each backup's first row, then the number of rows."""
        m, rows, self._starts = len(inputs.lower), starts[-1], starts
        size = float((inputs.upper - inputs.lower).max()) / 2 or 1.0
        self._units = np.append(np.full(m, size), size / math.sqrt(weight))
        middle, half = (inputs.upper + inputs.lower) / 2, (inputs.upper - inputs.lower) / 2
        self._geometry = np.array([np.append(middle, 0), np.append(half, 0), self._units])
        self._radius = inputs.radius / size
        self._identity = np.eye(m + 1)
        # DAQP takes bounds on z first, then bounds on rows: a polytope's faces, then the barriers.
        self._faces = len(inputs.b) if inputs.kind == "polytope" else 0
        self._normals = np.zeros((self._faces + rows, m + 1))
        self._lower = np.full(m + 1 + self._faces + rows, -_UNBOUNDED)
        self._upper = -self._lower
        self._lower[m] = 0
        if inputs.kind == "box":
            self._lower[:m], self._upper[:m] = inputs.lower / size, inputs.upper / size
        elif inputs.kind == "polytope":
            self._normals[: self._faces, :m] = -inputs.A
            self._lower[m + 1 : m + 1 + self._faces] = -inputs.b / size

    def solve(
        self,
        nominal: Array,
        rows: Array,
        levels: Array,
        h: float,
        relief: Array,
        far_too: bool = True,
    ) -> Array:
        """`u`, then `omega`. `relief` is each row's factor on `omega`. `far_too` includes the rows
        of backups whose `levels` are below the pivot `h`.
        """
        normals, lower, own = self._normals.copy(), self._lower.copy(), len(self._units)
        space = normals[self._faces :], lower[own + self._faces :]
        count = assemble(rows, self._starts, levels, h, far_too, relief, self._geometry, *space)
        if count in (NOT_FINITE, HOPELESS):
            raise Unsolved("a needed row is not finite" if count == NOT_FINITE else _INFEASIBLE)
        count += self._faces
        limits = normals[:count], self._upper[: own + count], lower[: own + count]
        pull = np.zeros(own)
        pull[:-1] = nominal / -self._units[0]
        z = _minimise(self._identity, pull, limits)
        if self._radius < math.inf and _length(z) > self._radius:
            z = self._on_sphere(pull, limits, _length(z))
        # The solver's word is not taken for it.
        if not satisfies(z, limits[0], limits[2], limits[1]):
            raise Unsolved(_INFEASIBLE)
        return np.asarray(z * self._units)

    def _on_sphere(self, pull: Array, limits: tuple[Array, ...], length: float) -> Array:
        """A ball's multiplier `1 / s - 1` shrinks the nominal and the cost of omega by `s`.

        `|u|` rises with `s`, so one root search makes it equal to the radius.
        """
        cost, solutions = self._identity.copy(), {}

        def excess(s: float) -> float:
            if s not in solutions:
                cost[-1, -1] = s
                solutions[s] = _minimise(cost, s * pull, limits)
            over = _length(solutions[s]) - self._radius
            return over if abs(over) > _TOLERANCE else 0.0

        high, low = 1.0, self._radius / length
        for _ in range(16):
            if excess(low) <= 0:
                return solutions[brentq(excess, low, high, xtol=1e-300) if excess(low) else low]
            high, low = low, low / 8
        raise Unsolved(_INFEASIBLE)


def _length(z: Array) -> float:
    return math.hypot(*z.tolist()[:-1])


def _minimise(cost: Array, pull: Array, limits: tuple[Array, ...]) -> Array:
    z, _, flag, _ = daqp.solve(
        cost, pull, *limits, primal_tol=_TOLERANCE, sing_tol=1e-15, eps_prox=0, zero_tol=1e-20
    )
    if flag < 1:
        raise Unsolved(_INFEASIBLE)
    return np.asarray(z)
