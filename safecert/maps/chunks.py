"""The grid cut into blocks. The cut depends on the study alone, never on the workers."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from safecert.study import Problem

Block = tuple[slice, ...]


@dataclass(frozen=True)
class Chunking:
    grid_shape: tuple[int, ...]
    shape: tuple[int, ...]

    @classmethod
    def of(cls, problem: Problem) -> "Chunking":
        """Enough chunks to share out, each small enough for memory with every backup's values."""
        wanted = min(max(problem.grid.size // 32, 4096), 2**16, 2**20 // len(problem.backups))
        shape: list[int] = []
        for points in reversed(problem.grid.shape):
            pieces = math.ceil(points / max(1, wanted // math.prod(shape)))
            shape.insert(0, math.ceil(points / pieces))
            if pieces > 1:
                wanted = 1  # so that a chunk is one stretch of the nodes in C order
        return cls(problem.grid.shape, tuple(shape))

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

    def first_node(self, block: Block) -> int:
        return int(np.ravel_multi_index([part.start for part in block], self.grid_shape))


def shape_of(block: Block) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in block)
