"""The blocks of the grid in which a map is computed and stored."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

Block = tuple[slice, ...]  # A block is a range of indices along each axis.


class Intersection(NamedTuple):
    """The nodes that a block shares with the chunk at `position`, as indices into each."""

    position: tuple[int, ...]
    in_chunk: Block
    in_block: Block


@dataclass(frozen=True)
class Chunking:
    """A cut of the grid into chunks of one `shape`. Those at the upper ends may be smaller.

    Iterating over it gives the block of each chunk, in the order of their indices.
    """

    grid_shape: tuple[int, ...]
    shape: tuple[int, ...]

    @classmethod
    def of(cls, grid_shape: tuple[int, ...], nodes: int, order: Sequence[int]) -> Chunking:
        """Return a cut into chunks of at most this many nodes.

        As many axes as will fit stay whole, counting from the last in `order`.
        """
        shape = [1] * len(order)
        for axis in reversed(order):
            pieces = math.ceil(grid_shape[axis] / max(1, nodes // math.prod(shape)))
            shape[axis] = math.ceil(grid_shape[axis] / pieces)
            if pieces > 1:
                break
        return cls(grid_shape, tuple(shape))

    @property
    def counts(self) -> tuple[int, ...]:
        """The number of chunks along each axis."""
        return tuple(math.ceil(whole / part) for whole, part in zip(self.grid_shape, self.shape))

    def __len__(self) -> int:
        return math.prod(self.counts)

    def __iter__(self) -> Iterator[Block]:
        return map(self.block, range(len(self)))

    def position(self, index: int) -> tuple[int, ...]:
        """Return the place of a chunk along each axis, counted in chunks."""
        return tuple(map(int, np.unravel_index(index, self.counts)))

    def block(self, index: int) -> Block:
        """Return the nodes of a chunk, as a block of the grid."""
        return tuple(
            slice(i * part, min((i + 1) * part, whole))
            for i, part, whole in zip(self.position(index), self.shape, self.grid_shape)
        )

    def intersections(self, block: Block) -> Iterator[Intersection]:
        """Yield the intersection of a block with each chunk that it meets."""

        def along(part: slice, length: int) -> Iterator[tuple[int, slice, slice]]:
            for i in range(part.start // length, math.ceil(part.stop / length)):
                low, high = max(part.start, i * length), min(part.stop, (i + 1) * length)
                in_chunk = slice(low - i * length, high - i * length)
                yield i, in_chunk, slice(low - part.start, high - part.start)

        return (Intersection(*zip(*axes)) for axes in product(*map(along, block, self.shape)))


def shape_of(block: Block) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in block)
