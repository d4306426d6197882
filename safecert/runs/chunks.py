"""The blocks of the grid in which a map is computed and stored."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

Block = tuple[slice, ...]


@dataclass(frozen=True)
class Chunking:
    grid_shape: tuple[int, ...]
    shape: tuple[int, ...]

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


def shape_of(block: Block) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in block)
