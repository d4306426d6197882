"""Linear algebra in the expression language."""

import warnings

import numpy as np
lazy import scipy.linalg

from safecert.core.graph import ONE, ZERO, Node, total
from safecert.study.language.syntax import ExpressionError
from safecert.study.language.values import (
    Value,
    as_parameters,
    check_size,
    describe,
    nonzero,
    numbers,
    value,
    vector,
    whole,
)
from safecert.support.arrays import Array
from safecert.support.cache import cached_object
from safecert.support.locks import exclusive_settings

_LARGEST_VARYING_INVERSE = 6


def matmul(a: Value, b: Value) -> Value:
    if not (1 <= a.ndim <= 2 and 1 <= b.ndim <= 2 and a.shape[-1] == b.shape[0]):
        hint = " Use * with a scalar." if 0 in (a.ndim, b.ndim) else ""
        raise ExpressionError(f"cannot multiply {describe(a.shape)} @ {describe(b.shape)}.{hint}")
    check_size(a.size * b.size / b.shape[0] ** 2)
    return value(a @ b)


def cross(a: Value, b: Value) -> Value:
    if a.shape != (3,) or b.shape != (3,):
        raise ExpressionError(
            f"cross needs two vectors of 3, not {describe(a.shape)} and {describe(b.shape)}"
        )
    return value([a[i] * b[j] - a[j] * b[i] for i, j in ((1, 2), (2, 0), (0, 1))])


def diag(v: Value) -> Value:
    if v.ndim == 2:
        return np.diagonal(v)
    entries = vector(v, "the argument of diag")
    check_size(len(entries) ** 2)
    matrix = np.full((len(entries),) * 2, ZERO, dtype=object)
    np.fill_diagonal(matrix, value(entries))
    return matrix


def eye(n: Value) -> Value:
    size = whole(n, "the size")
    if size < 1:
        raise ExpressionError("eye needs a size of at least 1")
    check_size(size**2)
    return diag(value([ONE] * size))


def _coupled(links: Array) -> Array:
    """Return which pairs of indices are joined by some chain of `links`.

    Inverses, exponentials and the solutions of Riccati and Lyapunov equations are 0 elsewhere.
    """
    reach = links | links.T | np.eye(len(links), dtype=bool)
    for _ in range(len(links).bit_length()):
        reach = reach @ reach
    return reach


def inv(A: Value) -> Value:
    if A.ndim != 2 or A.shape[0] != A.shape[1]:
        raise ExpressionError(f"inv needs a square matrix, not {describe(A.shape)}")
    if not all(node.constant for node in A.flat):
        return _adjugate_inverse(A)
    matrix = _finite(A, "the matrix")
    with np.errstate(all="ignore"):
        # Rows in very different units are not a reason to refuse.
        balanced = np.nan_to_num(matrix / np.abs(matrix).max(axis=1, keepdims=True))
        if not np.linalg.cond(balanced) < 1e15:
            raise ExpressionError("the matrix is singular")
        return as_parameters(np.linalg.inv(matrix), _coupled(nonzero(A)))


def _adjugate_inverse(A: Value) -> Value:
    """Return the inverse by Cramer's rule, which needs no pivoting and so holds at every state."""
    size = len(A)
    if size > _LARGEST_VARYING_INVERSE:
        raise ExpressionError(
            f"inv of a matrix that is not constant is limited to size {_LARGEST_VARYING_INVERSE}"
        )
    minors: dict[tuple[tuple[int, ...], ...], Node] = {((), ()): ONE}

    def minor(rows: tuple[int, ...], columns: tuple[int, ...]) -> Node:
        if (rows, columns) not in minors:
            minors[rows, columns] = total(
                (-1) ** k * A[rows[0], column] * minor(rows[1:], _without(columns, column))
                for k, column in enumerate(columns)
            )
        return minors[rows, columns]

    every = tuple(range(size))
    determinant = minor(every, every)
    return value(
        [
            [
                (-1) ** (i + j) * minor(_without(every, j), _without(every, i)) / determinant
                for j in every
            ]
            for i in every
        ]
    )


def _without(indices: tuple[int, ...], dropped: int) -> tuple[int, ...]:
    return tuple(index for index in indices if index != dropped)


def _finite(matrix: Value, name: str) -> Array:
    entries = numbers(matrix, name)
    if not np.isfinite(entries).all():
        raise ExpressionError(f"{name} has an entry that is not finite")
    return entries


def _from_scipy(name: str, *matrices: Array) -> Array:
    """Return the result of the function `name` of `scipy.linalg`, from the cache if it is there.

    SciPy takes as long to load as a query takes to run.
    """

    def solve() -> bytes:
        return np.asarray(getattr(scipy.linalg, name)(*matrices), dtype="<f8").tobytes()

    key = repr([name, *(matrix.tolist() for matrix in matrices)]).encode()
    return np.frombuffer(cached_object(key, solve), "<f8").reshape(matrices[0].shape)


def _riccati(A: Value, B: Value, Q: Value, R: Value) -> tuple[Value, Value]:
    """Return the stabilising P of A'P + PA - PB inv(R) B'P + Q = 0, and the gain inv(R) B'P."""
    A, Q, R = (np.atleast_2d(matrix) for matrix in (A, Q, R))
    B = B.reshape(-1, 1) if B.ndim < 2 else B
    n, m = len(A), B.shape[1]
    shapes = {"A": (n, n), "B": (n, m), "Q": (n, n), "R": (m, m)}
    for (name, shape), matrix in zip(shapes.items(), (A, B, Q, R)):
        if matrix.shape != shape:
            raise ExpressionError(f"{name} must be {describe(shape)}, not {describe(matrix.shape)}")
    a, b, q, r = (_finite(matrix, name) for name, matrix in zip(shapes, (A, B, Q, R)))
    try:
        with np.errstate(all="ignore"), exclusive_settings():
            warnings.simplefilter("ignore")
            if np.linalg.eigvalsh(r).min() <= 0:
                raise ExpressionError("R must be positive definite")
            solution = _from_scipy("solve_continuous_are", a, b, q, r)
            gain = np.linalg.solve(r, b.T @ solution)
            stable = np.linalg.eigvals(a - b @ gain).real.max() < 0
    except ValueError:  # This includes LinAlgError.
        stable = False
    if not stable:
        raise ExpressionError(
            "the Riccati equation has no stabilising solution. Check that Q and R are symmetric, "
            "that B can move every unstable mode of A, and that Q sees every undamped one."
        )
    coupled = _coupled(
        np.block([[nonzero(A) | nonzero(Q), nonzero(B)], [nonzero(B).T, nonzero(R)]])
    )
    return as_parameters(solution, coupled[:n, :n]), as_parameters(gain, coupled[n:, :n])


def care(A: Value, B: Value, Q: Value, R: Value) -> Value:
    return _riccati(A, B, Q, R)[0]


def lqr(A: Value, B: Value, Q: Value, R: Value) -> Value:
    return _riccati(A, B, Q, R)[1]


def _square(A: Value, name: str) -> Value:
    if (A := np.atleast_2d(A)).ndim != 2 or A.shape[0] != A.shape[1]:
        raise ExpressionError(f"{name} must be a square matrix, not {describe(A.shape)}")
    return A


def lyap(A: Value, Q: Value) -> Value:
    """Return the P of A'P + P A + Q = 0."""
    if (A := _square(A, "A")).shape != (Q := np.atleast_2d(Q)).shape:
        raise ExpressionError(f"Q must be {describe(A.shape)}, not {describe(Q.shape)}")
    a, q = _finite(A, "A"), _finite(Q, "Q")
    with np.errstate(all="ignore"), exclusive_settings():
        warnings.simplefilter("ignore")
        poles = np.linalg.eigvals(a)
        if not np.abs(poles + poles[:, None]).min() > 1e-14 * np.abs(poles).max():
            raise ExpressionError(
                "A'P + P A + Q = 0 has no one solution, since two eigenvalues of A sum to 0. Give "
                "the closed loop, such as A - B @ K."
            )
        solution = _from_scipy("solve_continuous_lyapunov", a.T, -q)
    solution = (solution + solution.T) / 2 if (q == q.T).all() else solution
    return as_parameters(solution, _coupled(nonzero(A) | nonzero(Q)))


def expm(A: Value) -> Value:
    with np.errstate(all="ignore"), exclusive_settings():
        warnings.simplefilter("ignore")
        found = _from_scipy("expm", _finite(square := _square(A, "A"), "A"))
    return as_parameters(found, _coupled(nonzero(square))).reshape(A.shape)
