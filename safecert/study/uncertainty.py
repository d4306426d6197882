"""What is not known of the plant: signals and constants, each within a box or a ball."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from safecert.graph import Node, parameter, substitute, variables
from safecert.study import limits
from safecert.study.document import Entry
from safecert.study.language.values import describe, value
from safecert.study.scope import Scope
from safecert.support.arrays import Array
from safecert.support.locks import once


@dataclass(frozen=True, eq=False)
class Unknown:
    """Its entries `w` lie within `centre ± half`; those of a `ball`, within that radius."""

    name: str
    w: tuple[Node, ...]
    centre: Array
    half: Array
    ball: bool
    constant: bool
    listed: bool  # whether the study knows it as a vector

    @property
    def names(self) -> list[str]:
        return [f"{self.name}[{i}]" for i in range(len(self.w))] if self.listed else [self.name]


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """`dynamics` are the real ones, of the state, the inputs and `w`.

    A *value* of the uncertainty is an array with an entry for each of `w`.
    """

    unknowns: tuple[Unknown, ...]
    dynamics: tuple[Node, ...]

    @once
    def w(self) -> tuple[Node, ...]:
        return tuple(node for unknown in self.unknowns for node in unknown.w)

    @property
    def names(self) -> list[str]:
        return [name for unknown in self.unknowns for name in unknown.names]

    @once
    def centre(self) -> Array:
        return np.concatenate([unknown.centre for unknown in self.unknowns])

    @once
    def half(self) -> Array:
        return np.concatenate([unknown.half for unknown in self.unknowns])

    @once
    def constant(self) -> Array:
        return np.array([unknown.constant for unknown in self.unknowns for _ in unknown.w])

    def parts(self) -> Iterator[tuple[Unknown, slice]]:
        """Each unknown, with its entries of a value."""
        start = 0
        for unknown in self.unknowns:
            yield unknown, slice(start, start := start + len(unknown.w))

    def at(self, values: Sequence[Node]) -> list[Node]:
        return substitute(self.dynamics, dict(zip(self.w, values)))

    @once
    def nominal(self) -> tuple[Node, ...]:
        return tuple(self.at(list(map(parameter, self.centre))))

    def scaled(self, factor: float, names: Sequence[str] | None = None) -> Uncertainty:
        """With this factor on every bound, or on those of some unknowns, about the centre."""
        unknowns = (
            replace(own, half=own.half * factor) if names is None or own.name in names else own
            for own in self.unknowns
        )
        return replace(self, unknowns=tuple(unknowns))

    def toward(self, directions: Array) -> Array:
        """The values that go furthest along these `(..., entries)` directions."""
        directions = np.nan_to_num(directions, posinf=1e150, neginf=-1e150)
        shares = np.sign(directions)
        for unknown, part in self.parts():
            if unknown.ball:
                length = np.hypot.reduce(np.abs(directions[..., part]), axis=-1, keepdims=True)
                shares[..., part] = directions[..., part] / np.where(length > 0, length, 1)
        return np.asarray(self.centre + self.half * shares * (1 - 1e-15))

    def admits(self, values: Array) -> bool:
        """Whether these values, one for each step, are within the bounds to within rounding."""
        offsets = np.abs(values - self.centre) - 1e-12 * np.abs(values)
        for unknown, part in self.parts():
            if unknown.ball:
                offsets[:, part] = np.linalg.norm(offsets[:, part], axis=1, keepdims=True)
        return bool(
            (offsets <= self.half).all() and not np.ptp(values, axis=0)[self.constant].any()
        )

    def named(self, values: Array) -> dict[str, Any]:
        """One value, as the study names it."""
        # Rounded, so that a bound reads as it was written.
        values = np.array([float(f"{entry:.15g}") for entry in values])
        return {
            unknown.name: values[part].tolist() if unknown.listed else float(values[part][0])
            for unknown, part in self.parts()
        }

    def flat(self, named: Mapping[str, Any]) -> Array:
        return np.hstack([named[unknown.name] for unknown in self.unknowns])


def read_unknowns(table: Entry, scope: Scope) -> tuple[Unknown, ...]:
    unknowns: list[Unknown] = []
    bounds = scope.child()  # where every uncertain name is known, so that its use is refused
    for name, entry in table.items().items():
        bounds.bind(name, variables(f"the uncertain '{name}'", 1)[0], entry)
    for name, entry in table.items().items():
        if not isinstance(entry.raw, dict):
            raise entry.error("write { min = ..., max = ... }, or { norm = ..., size = ... }")
        unknowns.append(unknown := _read(name, entry, bounds))
        if sum(len(own.w) for own in unknowns) > limits.UNKNOWNS:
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
