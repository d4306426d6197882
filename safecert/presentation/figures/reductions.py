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

Reader = Callable[[str], Array]  # It returns the named variable's values on a block of nodes.

# A group of nodes is shown with the last of these statuses that any of them has. So `certified`
# means that all of them are, and a single excluded node shows among millions.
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
    """Return each node's position in `SEVERITY`."""
    return np.asarray(_RANK[read("status")])


def status_bits(read: Reader) -> Array:
    """Return each node's status as one bit, so that a bitwise or keeps all that a group has."""
    return np.asarray(1 << read("status").astype(np.uint8))


def cautious_margin(read: Reader) -> Array:
    """Return the margin, with the least positive float for a node that has none.

    A group's minimum then keeps any margin that is not positive. Otherwise it shows, through
    `restore_margin`, that the group is not wholly inside.
    """
    margin = read("margin")
    return np.where(np.isnan(margin), _NO_MARGIN, margin)


def restore_margin(values: Array) -> Array:
    """Return the values of `cautious_margin` with NaN again for a missing margin."""
    return np.where(values == _NO_MARGIN, np.nan, values)


class Reduction:
    """A field of the map on a coarser grid, built up block by block.

    The field's leading dimensions, such as `backup`, are kept.

    Args:
        shape: the shape of the whole grid.
        field: computes the field from the map's variables.
        thin: combines neighbouring nodes into one.
        strides: how many nodes `thin` combines along each axis.
        picks: the one index to keep, for each axis that is sliced.
        hidden: the axes that are projected out, before any thinning.
        across: combines all nodes along the hidden axes. By default it is `thin`.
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
        self._thin_last = self._across is not thin and bool(hidden)
        self._shape = [
            1
            if i in self._picks or i in self._hidden
            else n
            if self._thin_last
            else -(-n // stride)
            for i, (n, stride) in enumerate(zip(shape, strides))
        ]
        self._values: Array | None = None
        self._seen = np.zeros(self._shape, dtype=bool)

    def add(self, block: Block, read: Reader) -> None:
        """Take in one block of the map."""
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
            stride = 1 if self._thin_last else self.strides[i]
            values = _coarsen(values, lead + i, self.thin, stride, part.start)
            target.append(slice(part.start // stride, (part.stop - 1) // stride + 1))
        if self._values is None:
            self._values = np.zeros([*values.shape[:lead], *self._shape], values.dtype)
        so_far, seen = self._values[(..., *target)], self._seen[tuple(target)]
        so_far[...] = np.where(seen, self._across(so_far, values), values)
        seen[...] = True

    @property
    def values(self) -> Array:
        """The result, which is complete once every block has been added."""
        assert self._values is not None
        return coarsened(self._values, self.thin, self.strides) if self._thin_last else self._values


def _coarsen(values: Array, axis: int, combine: np.ufunc, stride: int, start: int = 0) -> Array:
    """Combine each `stride` nodes along an axis. `start` is the first one's index in the grid."""
    if stride == 1:
        return values
    if stride > 16:
        groups = (start + np.arange(values.shape[axis])) // stride
        return combine.reduceat(values, np.flatnonzero(np.diff(groups, prepend=-1)), axis=axis)
    values = np.moveaxis(values, axis, 0)
    ends = np.arange(-(start % stride), len(values) + stride, stride).clip(0, len(values))
    found = values[ends[:-1]]
    for offset in range(1, min(stride, len(values))):  # `reduceat` is slow on short groups.
        combine(found, values[np.minimum(ends[:-1] + offset, ends[1:] - 1)], out=found)
    return np.moveaxis(found, 0, axis)


def strides_for(shape: Sequence[int], cells: float) -> list[int]:
    """Return strides that thin a grid to at most this many cells."""
    strides = [math.ceil(n / _LONGEST_AXIS) for n in shape]
    while math.prod(lengths := [math.ceil(n / s) for n, s in zip(shape, strides)]) > cells:
        longest = int(np.argmax(lengths))
        strides[longest] += max(1, strides[longest] // 8)
    return strides


def coarsened(values: Array, combine: np.ufunc, strides: Sequence[int]) -> Array:
    """Return `values` with its last axes thinned by `strides`."""
    for axis, stride in enumerate(strides, values.ndim - len(strides)):
        values = _coarsen(values, axis, combine, stride)
    return values


def gather(store: MapStore, reductions: Iterable[Reduction]) -> None:
    """Fill these reductions, reading each chunk of each variable at most once."""
    reductions = list(reductions)
    for block in store.chunking:
        read = cache(partial(store.read, block=block))
        for reduction in reductions:
            reduction.add(block, read)
