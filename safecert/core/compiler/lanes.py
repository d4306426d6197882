"""Values that write code when they are used in Python arithmetic.

An `Emitter` decides the language: `vectors.py` writes LLVM, and `c_expressions.py` writes C. So the
operations and the elementary functions are defined once, and give the same bits in both.
"""

import struct
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol


def bits_of(number: float) -> int:
    """Return the bits of a double as a signed 64-bit integer."""
    return int(struct.unpack("<q", struct.pack("<d", number))[0])


class Emitter(Protocol):
    """Writes each operation on `Lanes`. Operations, predicates and types have LLVM's names."""

    def splat(self, number: Lanes | float, element: str = "double") -> Lanes:
        """Return `number` in every lane. `Lanes` are returned as they are."""

    def binary(self, op: str, a: Lanes, b: Lanes) -> Lanes: ...

    def negated(self, x: Lanes) -> Lanes: ...

    def compare(self, predicate: str, a: Lanes, b: Lanes) -> Lanes: ...

    def select(self, mask: Lanes, then: Lanes, otherwise: Lanes) -> Lanes: ...

    def bitcast(self, x: Lanes) -> Lanes: ...

    def nan_where(self, x: Lanes, mask: Lanes) -> Lanes: ...

    def call(self, function: str, *operands: Lanes | float) -> Lanes:
        """Return a function of the C library that IEEE 754 defines exactly, such as `sqrt`."""

    def elementary(self, function: Callable[..., Lanes], *operands: Lanes) -> Lanes:
        """Return one of the functions of `elementary.py`."""

    def remainder(self, a: Lanes, b: Lanes) -> Lanes:
        """Return `a` less a whole multiple of `b`, exactly. It is smaller in size than `b`."""

    def table_entry(self, table: Lanes, place: Lanes) -> Lanes:
        """Return the entry of a table at `place`, rounded down. That must be within the table."""

    def library_where(self, mask: Lanes, function: str, x: Lanes, usual: Lanes) -> Lanes:
        """Return `usual`, but the C library's slower function of `x` in the lanes of `mask`."""


@dataclass(frozen=True, eq=False)
class Lanes:
    """A vector of doubles, of their bits (`i64`), or of truth values (`i1`).

    A *lane* is one element of the vector. Every operation here acts on each lane separately.
    """

    emitter: Emitter
    name: str
    element: str

    def _like(self, other: Lanes | float) -> Lanes:
        return self.emitter.splat(other, self.element)

    def _binary(self, op: str, other: Lanes | float) -> Lanes:
        return self.emitter.binary(op, self, self._like(other))

    def compare(self, predicate: str, other: Lanes | float) -> Lanes:
        """Return the mask of the lanes in which an LLVM comparison holds.

        If a double is NaN, an ordered predicate (`olt`, `oeq`) is false and an unordered one
        (`ult`) is true. `uno` tests for NaN alone. The operators `<` and `>` are ordered.
        """
        return self.emitter.compare(predicate, self, self._like(other))

    def select(self, then: Lanes | float, otherwise: Lanes | float) -> Lanes:
        """Return `then` in the lanes where this mask is set, and `otherwise` in the rest."""
        return self.emitter.select(self, self.emitter.splat(then), self.emitter.splat(otherwise))

    def bitcast(self) -> Lanes:
        """Return doubles as their bits, or bits as doubles."""
        return self.emitter.bitcast(self)

    def nan_where(self, mask: Lanes) -> Lanes:
        """Return this vector with NaN in the lanes of `mask`."""
        return self.emitter.nan_where(self, mask)

    def __add__(self, other: Lanes | float) -> Lanes:
        return self._binary("add", other)

    def __sub__(self, other: Lanes | float) -> Lanes:
        return self._binary("sub", other)

    def __rsub__(self, other: float) -> Lanes:
        return self._like(other) - self

    def __mul__(self, other: Lanes | float) -> Lanes:
        return self._binary("mul", other)

    def __truediv__(self, other: Lanes | float) -> Lanes:
        return self._binary("div", other)

    def __rtruediv__(self, other: float) -> Lanes:
        return self._like(other) / self

    def __neg__(self) -> Lanes:
        return self.emitter.negated(self)

    def __abs__(self) -> Lanes:
        return self.emitter.call("fabs", self)

    def __lt__(self, other: Lanes | float) -> Lanes:
        return self.compare("olt", other)

    def __gt__(self, other: Lanes | float) -> Lanes:
        return self.compare("ogt", other)

    def __and__(self, other: Lanes | int) -> Lanes:
        return self._binary("and", other)

    def __or__(self, other: Lanes | int) -> Lanes:
        return self._binary("or", other)

    def __xor__(self, other: Lanes | int) -> Lanes:
        return self._binary("xor", other)

    def __lshift__(self, places: int) -> Lanes:
        return self._binary("shl", places)

    def __rshift__(self, places: int) -> Lanes:
        return self._binary("lshr", places)
