"""Read `[input_bounds]`, which gives the admissible inputs `U` as a box, a polytope or a ball."""

from collections.abc import Sequence

import numpy as np
lazy from scipy.optimize import linprog

from safecert.core.model.inputs import InputSet
from safecert.study import limits
from safecert.study.document import Entry
from safecert.study.language.values import describe
from safecert.study.scope import Scope
from safecert.support.arrays import Array


def read_input_set(table: Entry, scope: Scope, names: Sequence[str]) -> InputSet:
    table.required().only("min", "max", "A", "b", "norm")
    given, count = set(table.items()), len(names)
    if given == {"norm"}:
        radius = np.full(count, scope.number(table["norm"], 1e-100, 1e100))
        return InputSet("ball", -radius, radius, 0 * radius, np.empty((0, count)), np.empty(0))
    if given == {"min", "max"}:
        return _box(table, scope, names)
    if given == {"A", "b"}:
        return _polytope(table, scope, count)
    raise table.error(
        "give both min and max (a box), or both A and b (a polytope), or norm (a ball), and "
        "nothing else. The inputs must be bounded on every side."
    )


def _box(table: Entry, scope: Scope, names: Sequence[str]) -> InputSet:
    def side(entry: Entry) -> Array:
        bounds = scope.numbers(entry)
        if bounds.ndim:
            bounds = np.array([node.value for node in scope.vector(entry, per=names)])
        if np.abs(bounds).max() > 1e100:
            raise entry.error("is so large that the inputs are unbounded in effect")
        return np.broadcast_to(bounds, len(names)).copy()

    lower, upper = side(table["min"]), side(table["max"])
    for name, low, high in zip(names, lower, upper):
        if low > high:
            raise table.error(f"no input is admissible: {name} has min {low:g} above max {high:g}")
    normals = np.vstack([np.eye(len(names)), -np.eye(len(names))])
    return InputSet("box", lower, upper, (lower + upper) / 2, normals, np.r_[upper, -lower])


def _polytope(table: Entry, scope: Scope, count: int) -> InputSet:
    """Return the set `A u <= b`, with rows of unit length. It must be bounded, and not flat."""
    A = scope.numbers(table["A"])
    b = np.array([node.value for node in scope.vector(table["b"])])
    if A.shape != (len(b), count):
        raise table["A"].error(
            f"must be {describe((len(b), count))} (a row for each entry of b, a column for each "
            f"input), not {describe(A.shape)}"
        )
    if len(b) > limits.FACES:
        raise table["A"].error(f"has more than the limit of {limits.FACES:,} rows")
    empty = table.error("no input is admissible: A u <= b has no solution")
    unbounded = table.error("A u <= b leaves the inputs unbounded. Bound them on every side.")
    length = np.hypot.reduce(np.abs(A), axis=1)
    if (b[length == 0] < 0).any():
        raise empty
    with np.errstate(over="ignore"):
        A, b = A[length > 0] / length[length > 0, None], b[length > 0] / length[length > 0]
    if len(b) == 0 or np.abs(b).max() > 1e100:
        raise unbounded
    # HiGHS has absolute tolerances, so give it bounds of order 1.
    unit = float(np.median(np.abs(b[b != 0]))) if b.any() else 1.0

    def least(cost: Array, rows: Array) -> Array:
        result = linprog(cost, A_ub=rows, b_ub=b / unit, bounds=(None, None))
        if result.status:
            raise empty if result.status == 2 else unbounded
        return np.asarray(result.x) * unit

    # The centre is Chebyshev's: that of the largest ball inside, whose radius is `depth`.
    *centre, depth = least(-np.eye(count + 1)[-1], np.c_[A, np.ones(len(b))])
    if depth < -1e-12 * unit:
        raise empty
    lower = np.array([least(axis, A) @ axis for axis in np.eye(count)])
    upper = np.array([least(-axis, A) @ axis for axis in np.eye(count)])
    if depth <= 1e-12 * unit:
        raise table.error("A u <= b is flat. Remove the input that the others determine.")
    return InputSet("polytope", lower, upper, np.array(centre), A, b)
