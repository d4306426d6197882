"""Read `[uncertainty]`: the unknown signals and constants, each within a box or a ball."""

import numpy as np

from safecert.core.graph import variables
from safecert.core.model.uncertainty import Unknown
from safecert.study import limits
from safecert.study.document import Entry
from safecert.study.language.values import describe, value
from safecert.study.scope import Scope
from safecert.support.arrays import Array


def read_unknowns(table: Entry, scope: Scope) -> tuple[Unknown, ...]:
    """Return the table's unknowns, and bind the name of each in `scope`."""
    unknowns: list[Unknown] = []
    # Every uncertain name is known in this scope, so that a bound which uses one is told why not.
    bounds = scope.child()
    for name, entry in table.items().items():
        bounds.bind(name, variables(f"the uncertain '{name}'", 1)[0], entry)
    for name, entry in table.items().items():
        if not isinstance(entry.raw, dict):
            raise entry.error("write { min = ..., max = ... }, or { norm = ..., size = ... }")
        unknowns.append(unknown := _read(name, entry, bounds))
        if sum(len(known.w) for known in unknowns) > limits.UNKNOWNS:
            raise entry.error(f"a study may have at most {limits.UNKNOWNS} uncertain entries")
        scope.bind(name, value(unknown.w) if unknown.listed else unknown.w[0], entry)
    return tuple(unknowns)


def _read(name: str, entry: Entry, scope: Scope) -> Unknown:
    given = set(entry.only("min", "max", "norm", "size", "constant").items()) - {"constant"}
    constant = entry["constant"].otherwise(False).raw
    if not isinstance(constant, bool):
        raise entry["constant"].error("must be true or false, without quotes")
    size = scope.whole(entry["size"].otherwise(1), 1, limits.UNKNOWNS)
    if given - {"size"} == {"norm"}:
        centre, half = np.zeros(size), np.full(size, scope.number(entry["norm"], 0, 1e100))
        listed = bool(entry["size"])
    elif given - {"size"} == {"min", "max"}:
        low, high = _box(entry, scope, size)
        centre, listed = np.atleast_1d((low + high) / 2), bool(low.ndim)
        half = np.maximum(high - centre, centre - low)
    else:
        raise entry.error("give both min and max (a box), or norm and size (a ball)")
    w = variables(f"the uncertain '{name}'", len(centre))
    return Unknown(name, w, centre, half, "norm" in given and size > 1, constant, listed)


def _box(entry: Entry, scope: Scope, size: int) -> tuple[Array, Array]:
    """Return the lower and upper bounds of an unknown, in one shape."""
    low, high = (scope.numbers(entry[key]) for key in ("min", "max"))
    shape = (size,) if entry["size"] else low.shape or high.shape
    for key, side in (("min", low), ("max", high)):
        if side.ndim > 1 or not side.size or side.shape not in ((), shape):
            wanted = describe(shape) if len(shape) == 1 and all(shape) else "a list"
            raise entry[key].error(f"must be one number or {wanted}, not {describe(side.shape)}")
        if np.abs(side).max() > 1e100:
            raise entry[key].error("is so large that it bounds nothing")
    low, high = np.broadcast_to(low, shape), np.broadcast_to(high, shape)
    for i, (least, most) in enumerate(zip(low.flat, high.flat)):
        if least > most:
            where = f" in entry {i}" * bool(shape)
            raise entry.error(f"min ({least:.15g}) is above max ({most:.15g}){where}. Swap them.")
    return low, high
