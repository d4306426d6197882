"""The blocks of the grid in which a map is computed and stored."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

Block = tuple[slice, ...]


@dataclass(frozen=True)
class Chunking:
    grid_shape: tuple[int, ...]
    shape: tuple[int, ...]

    @classmethod
    def of(cls, grid_shape: tuple[int, ...], nodes: int, order: Sequence[int]) -> "Chunking":
        """Chunks of at most this many nodes. The last axes of `order` stay whole."""
        shape = [1] * len(order)
        for axis in reversed(order):
            pieces = math.ceil(grid_shape[axis] / max(1, nodes // math.prod(shape)))
            shape[axis] = math.ceil(grid_shape[axis] / pieces)
            if pieces > 1:
                break
        return cls(grid_shape, tuple(shape))

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(math.ceil(whole / part) for whole, part in zip(self.grid_shape, self.shape))

    def __len__(self) -> int:
        return math.prod(self.counts)

    def __iter__(self) -> Iterator[Block]:
        return map(self.block, range(len(self)))

    def position(self, index: int) -> tuple[int, ...]:
        return tuple(map(int, np.unravel_index(index, self.counts)))

    def block(self, index: int) -> Block:
        return tuple(
            slice(i * part, min((i + 1) * part, whole))
            for i, part, whole in zip(self.position(index), self.shape, self.grid_shape)
        )

    def meeting(self, block: Block) -> Iterator[tuple[tuple[Any, ...], ...]]:
        """Each chunk that meets it: its position, and what they share, in the chunk and in it."""

        def along(part: slice, length: int) -> Iterator[tuple[Any, ...]]:
            for i in range(part.start // length, math.ceil(part.stop / length)):
                low, high = max(part.start, i * length), min(part.stop, (i + 1) * length)
                yield i, *(slice(low - at, high - at) for at in (i * length, part.start))

        return (tuple(zip(*own)) for own in product(*map(along, block, self.shape)))


def shape_of(block: Block) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in block)
