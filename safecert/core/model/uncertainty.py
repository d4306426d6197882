"""What is not known of the plant: signals and constants, each within a box or a ball."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from safecert.core.graph import Node, parameter, substitute
from safecert.support.arrays import Array
from safecert.support.locks import once

type NamedValue = dict[str, float | list[float]]  # A value of the uncertainty, by name.


@dataclass(frozen=True, eq=False)
class Unknown:
    """One name of `[uncertainty]`. Its entries are the variables `w`.

    Attributes:
        centre: the middle of each entry's range.
        half: half the width of that range, or for a `ball` its radius.
        constant: whether it never changes. Otherwise it is a signal, which may vary in any way.
        listed: whether the study writes it as a vector.
    """

    name: str
    w: tuple[Node, ...]
    centre: Array
    half: Array
    ball: bool
    constant: bool
    listed: bool

    @property
    def names(self) -> list[str]:
        return [f"{self.name}[{i}]" for i in range(len(self.w))] if self.listed else [self.name]


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The unknowns, and the real `dynamics`, which depend on the state, the inputs and `w`.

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
        """Yield each unknown, with the slice of a value that belongs to it."""
        start = 0
        for unknown in self.unknowns:
            yield unknown, slice(start, start := start + len(unknown.w))

    def at(self, values: Sequence[Node]) -> list[Node]:
        """Return the dynamics with these `values` in place of `w`."""
        return substitute(self.dynamics, dict(zip(self.w, values)))

    @once
    def nominal(self) -> tuple[Node, ...]:
        return tuple(self.at(list(map(parameter, self.centre))))

    def scaled(self, factor: float, names: Sequence[str] | None = None) -> Uncertainty:
        """Return the uncertainty with all bounds, or those of `names`, scaled about the centre."""
        unknowns = (
            replace(one, half=one.half * factor) if names is None or one.name in names else one
            for one in self.unknowns
        )
        return replace(self, unknowns=tuple(unknowns))

    def toward(self, directions: Array) -> Array:
        """Return the values that go furthest along these `(..., entries)` directions."""
        directions = np.nan_to_num(directions, posinf=1e150, neginf=-1e150)
        shares = np.sign(directions)
        for unknown, part in self.parts():
            if unknown.ball:
                length = np.hypot.reduce(np.abs(directions[..., part]), axis=-1, keepdims=True)
                shares[..., part] = directions[..., part] / np.where(length > 0, length, 1)
        return np.asarray(self.centre + self.half * shares * (1 - 1e-15))

    def admits(self, values: Array) -> bool:
        """Return whether these values, one for each step, keep to the bounds, but for rounding."""
        offsets = np.abs(values - self.centre) - 1e-12 * np.abs(values)
        for unknown, part in self.parts():
            if unknown.ball:
                offsets[:, part] = np.linalg.norm(offsets[:, part], axis=1, keepdims=True)
        return bool(
            (offsets <= self.half).all() and not np.ptp(values, axis=0)[self.constant].any()
        )

    def named(self, values: Array) -> NamedValue:
        """Return one value under the names that the study gives it."""
        # The value is rounded, so that a bound reads as it was written.
        values = np.array([float(f"{entry:.15g}") for entry in values])
        return {
            unknown.name: values[part].tolist() if unknown.listed else float(values[part][0])
            for unknown, part in self.parts()
        }

    def flat(self, named: NamedValue) -> Array:
        """Return a named value as an array."""
        return np.hstack([named[unknown.name] for unknown in self.unknowns])
