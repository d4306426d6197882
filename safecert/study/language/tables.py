"""The look-up tables of the expression language, which interpolate linearly between knots."""

import numpy as np

from safecert.core.graph.tables import Interpolant
from safecert.study.language.syntax import ExpressionError
from safecert.study.language.values import Value, describe, entrywise, numbers, value, vector
from safecert.support.arrays import Array


def _knots(given: Value, name: str) -> Array:
    knots = numbers(value(vector(given, name)), name)
    if len(knots) < 2 or not np.isfinite(knots).all():
        raise ExpressionError(f"{name} must hold at least two numbers, all finite")
    if len(wrong := np.flatnonzero(np.diff(knots) <= 0)):
        i = wrong[0] + 1
        raise ExpressionError(
            f"{name} must increase, but {name}[{i}] = {knots[i]:.9g} follows {knots[i - 1]:.9g}. "
            "Sort the table, and write a jump with where(...)."
        )
    return knots


def _interpolant(xs: Array, ys: Array, table: Array) -> Interpolant:
    with np.errstate(all="ignore"):
        found = Interpolant.of(xs, ys, table)
    if not found.finite:
        raise ExpressionError("the table has a value, or a slope, that is not finite")
    return found


def interp(x: Value, xs: Value, ys: Value) -> Value:
    knots, table = _knots(xs, "xs"), numbers(value(vector(ys, "ys")), "ys")
    if len(table) != len(knots):
        raise ExpressionError(f"xs has {len(knots):,} entries, but ys has {len(table):,}")
    return entrywise(_interpolant(knots, np.zeros(1), table[:, None]), x)


def interp2(x: Value, y: Value, xs: Value, ys: Value, table: Value) -> Value:
    rows, columns = _knots(xs, "xs"), _knots(ys, "ys")
    if table.shape != (shape := (len(rows), len(columns))):
        hint = " Write transpose(table)." * (table.shape == shape[::-1])
        raise ExpressionError(
            f"the table must be {describe(shape)}, with a row for each of xs, not "
            f"{describe(table.shape)}.{hint}"
        )
    return entrywise(_interpolant(rows, columns, numbers(table, "the table")), x, y)
