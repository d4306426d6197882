"""Slices, projections and thinned copies of a map, gathered in one pass over its chunks."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from safecert.core.model.status import Status
from safecert.storage.map.chunks import Block
from safecert.storage.map.store import MapStore
from safecert.support.arrays import Array

Reader = Callable[[str], Array]  # a variable's name to its values on some nodes

# Which status stands for a group of nodes: the last of these that any has. So `certified` means
# all of them, and a single excluded node shows among millions.
SEVERITY = np.array(
    [
        Status.CERTIFIED,
        Status.OUTSIDE,
        Status.UNSAFE,
        Status.FRAGILE,
        Status.INCOMPATIBLE,
        Status.UNDEFINED,
        Status.INADMISSIBLE,
        Status.PENDING,
    ],
    dtype=np.int8,
)
_RANK = np.argsort(SEVERITY).astype(np.int8)
_LONGEST_AXIS = 2000
_NO_MARGIN = np.float32(np.finfo(np.float32).smallest_subnormal)


def severity(read: Reader) -> Array:
    return np.asarray(_RANK[read("status")])


def status_bits(read: Reader) -> Array:
    """One bit for each status, so that `or` keeps all that a group of nodes has."""
    return np.asarray(1 << read("status").astype(np.uint8))


def cautious_margin(read: Reader) -> Array:
    """The margin, with 0+ for nodes that have none: a minimum then keeps any that is not positive,
    and otherwise shows, through `restore_margin`, that the group is not wholly inside.
    """
    margin = read("margin")
    return np.where(np.isnan(margin), _NO_MARGIN, margin)


def restore_margin(values: Array) -> Array:
    return np.where(values == _NO_MARGIN, np.nan, values)


class Reduction:
    """A field on a coarser grid. Its leading dimensions, such as `backup`, are kept.

    Each axis has a `pick`, the one index to keep, or else a stride over which `thin` combines
    nodes. Axes in `hidden` are combined whole by `across`, first.
    """

    def __init__(
        self,
        shape: Sequence[int],
        field: Callable[[Reader], Array],
        thin: np.ufunc,
        strides: Sequence[int],
        picks: dict[int, int] | None = None,
        hidden: Sequence[int] = (),
        across: np.ufunc | None = None,
    ) -> None:
        self._field, self.thin, self._picks = field, thin, picks or {}
        self._hidden, self._across = tuple(hidden), across or thin
        self.strides = tuple(strides)
        # Two different reductions do not commute across chunks, so then thinning comes last.
        self._late = self._across is not thin and bool(hidden)
        self._shape = [
            1 if i in self._picks or i in self._hidden else n if self._late else -(-n // stride)
            for i, (n, stride) in enumerate(zip(shape, strides))
        ]
        self._values: Array | None = None
        self._seen = np.zeros(self._shape, dtype=bool)

    def add(self, block: Block, read: Reader) -> None:
        if any(not block[i].start <= index < block[i].stop for i, index in self._picks.items()):
            return
        local: list[Any] = [slice(None)] * len(block)
        for i, index in self._picks.items():
            local[i] = slice(index - block[i].start, index - block[i].start + 1)
        values = self._field(lambda name: read(name)[(..., *local)])
        lead = values.ndim - len(block)
        for i in self._hidden:
            values = self._across.reduce(values, axis=lead + i, keepdims=True)
        target: list[Any] = []
        for i, part in enumerate(block):
            if i in self._picks or i in self._hidden:
                target.append(slice(0, 1))
                continue
            stride = 1 if self._late else self.strides[i]
            values = _coarsen(values, lead + i, self.thin, stride, part.start)
            target.append(slice(part.start // stride, (part.stop - 1) // stride + 1))
        if self._values is None:
            self._values = np.zeros([*values.shape[:lead], *self._shape], values.dtype)
        held, seen = self._values[(..., *target)], self._seen[tuple(target)]
        held[...] = np.where(seen, self._across(held, values), values)
        seen[...] = True

    @property
    def values(self) -> Array:
        assert self._values is not None
        return coarsened(self._values, self.thin, self.strides) if self._late else self._values


def _coarsen(values: Array, axis: int, combine: np.ufunc, stride: int, start: int = 0) -> Array:
    if stride == 1:
        return values
    if stride > 16:
        groups = (start + np.arange(values.shape[axis])) // stride
        return combine.reduceat(values, np.flatnonzero(np.diff(groups, prepend=-1)), axis=axis)
    values = np.moveaxis(values, axis, 0)
    ends = np.arange(-(start % stride), len(values) + stride, stride).clip(0, len(values))
    found = values[ends[:-1]]
    for offset in range(1, min(stride, len(values))):  # `reduceat` is slow on short groups
        combine(found, values[np.minimum(ends[:-1] + offset, ends[1:] - 1)], out=found)
    return np.moveaxis(found, 0, axis)


def strides_for(shape: Sequence[int], cells: float) -> list[int]:
    """That thin a grid to at most so many cells."""
    strides = [math.ceil(n / _LONGEST_AXIS) for n in shape]
    while math.prod(lengths := [math.ceil(n / s) for n, s in zip(shape, strides)]) > cells:
        longest = int(np.argmax(lengths))
        strides[longest] += max(1, strides[longest] // 8)
    return strides


def coarsened(values: Array, combine: np.ufunc, strides: Sequence[int]) -> Array:
    for axis, stride in enumerate(strides, values.ndim - len(strides)):
        values = _coarsen(values, axis, combine, stride)
    return values


def gather(store: MapStore, reductions: Iterable[Reduction]) -> None:
    reductions = list(reductions)
    for block in store.chunking:
        read = cache(partial(store.read, block=block))
        for reduction in reductions:
            reduction.add(block, read)
