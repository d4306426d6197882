"""Evaluate one chunk of the grid, which gives its part of each map and its tally."""

import math
from itertools import cycle, islice

import numpy as np

from safecert.core.barrier.sharing import axis_order
from safecert.core.model.problem import Problem
from safecert.jobs.mapping.totals import tally_of
from safecert.steering.hints import classifier_of
from safecert.storage.map.chunks import Block, Chunking, shape_of
from safecert.storage.map.tally import Tally
from safecert.support.arrays import Array

_ROUND_UP = 1 + 2e-7  # This outweighs float32's rounding, so a stored factor is still enough.


def narrowed(values: Array) -> Array:
    """Return the values as float32, with their signs kept.

    A value such as -1e-60 must not round to zero, since it would then read as inside.
    """
    with np.errstate(over="ignore", under="ignore"):
        narrow = values.astype(np.float32)
    lost = (narrow == 0) & (values != 0)
    narrow[lost] = np.sign(values[lost]) * np.finfo(np.float32).tiny
    return narrow


def _chunking(problem: Problem, order: list[int]) -> Chunking:
    """Return enough chunks to share out, each small enough to hold every backup's values in memory.

    The cut depends on the study alone, and never on the workers.
    """
    wanted = min(max(problem.grid.size // 32, 4096), 2**16, 2**20 // len(problem.backups))
    return Chunking.of(problem.grid.shape, wanted, order)


class ChunkEvaluator:
    """The evaluator of a problem's chunks. Threads may share one instance.

    Attributes:
        chunking: how the grid is cut into chunks.
        classify: gives states their status. `shortcuts` is passed on to its `Barriers`.
    """

    def __init__(self, problem: Problem, shortcuts: bool = True) -> None:
        self.problem, self._order = problem, axis_order(problem)
        self.chunking = _chunking(problem, self._order)
        self.classify = classifier_of(problem, shortcuts)

    def __call__(self, index: int) -> tuple[dict[str, Array], Tally]:
        """Return the chunk's part of each variable of `map.zarr`, by name, and its tally."""
        block, barriers = self.chunking.block(index), self.classify.barriers
        nodes, points = self.nodes(block)
        found = self.classify(barriers.chart(points))
        maps = {
            "h_agg": narrowed(found.values.h_agg),
            "h_backup": narrowed(found.values.h_backup),
            "margin": narrowed(found.margin),
            "witness": found.witness.T,  # It stays float64, since float32 could round it out of U.
            "status": found.status,
            "conflict": found.conflict.T // self.problem.variants,
            "alpha_factor": narrowed(found.alpha_factor * _ROUND_UP),
        }
        if self.problem.plant.uncertainty:
            maps["h_nominal"] = narrowed(found.values.h_nominal)
        shaped = {name: self._shaped(values, block) for name, values in maps.items()}
        return shaped, tally_of(barriers, found, nodes, points)

    def nodes(self, block: Block) -> tuple[Array, Array]:
        """Return the flat indices in the grid, and the coordinates, of a block's nodes.

        They are ordered so that nodes which can share a flow are next to each other.
        """
        grid, shape = self.problem.grid, [shape_of(block)[axis] for axis in self._order]
        nodes, points = np.zeros(1, dtype=np.int64), np.empty((*shape, len(shape)))
        for place, axis in enumerate(self._order):
            steps = np.arange(block[axis].start, block[axis].stop)
            nodes = np.add.outer(nodes, steps * math.prod(grid.shape[axis + 1 :])).ravel()
            points[..., axis] = (
                grid.axes[axis].values[steps].reshape(-1, *[1] * len(shape[place + 1 :]))
            )
        return nodes, points.reshape(len(nodes), -1)

    def sample(self, count: int, run: int) -> Array:
        """Return the states of about `count` seeded nodes, on which to time the classifier.

        They come in runs of `run` neighbours, so that they share flows as the nodes of a map do.
        """
        rng, runs = np.random.default_rng(0), []
        for index in islice(cycle(rng.permutation(len(self.chunking))), math.ceil(count / run)):
            points = self.nodes(self.chunking.block(index))[1]
            runs.append(points[run * rng.integers(max(1, len(points) // run)) :][:run].copy())
        return self.classify.barriers.chart(np.vstack(runs))

    def _shaped(self, values: Array, block: Block) -> Array:
        """Return `values` with its last axis, which follows `nodes`, unfolded into the grid's."""
        leading, shape = values.ndim - 1, [shape_of(block)[axis] for axis in self._order]
        values = values.reshape(*values.shape[:-1], *shape)
        return values.transpose(*range(leading), *(leading + np.argsort(self._order)))
