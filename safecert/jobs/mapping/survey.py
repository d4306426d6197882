"""The work on one chunk: its maps, and its share of the totals."""

import math
from itertools import cycle, islice

import numpy as np

from safecert.core.barrier.classify import Classified
from safecert.core.barrier.sharing import axis_order
from safecert.core.barrier.values import kth_largest
from safecert.core.flowpipe.outcomes import Outcome
from safecert.core.model.problem import Problem
from safecert.core.model.status import STATUS_NAMES, Status
from safecert.steering.hints import classifier_of
from safecert.storage.map.chunks import Block, Chunking, shape_of
from safecert.storage.map.tally import Tally
from safecert.support.arrays import Array


def narrowed(values: Array) -> Array:
    """As float32, with every sign kept: -1e-60 must not round to zero and read as inside."""
    with np.errstate(over="ignore", under="ignore"):
        narrow = values.astype(np.float32)
    lost = (narrow == 0) & (values != 0)
    narrow[lost] = np.sign(values[lost]) * np.finfo(np.float32).tiny
    return narrow


def _chunking(problem: Problem, order: list[int]) -> Chunking:
    """Enough chunks to share out, each small enough for memory with every backup's values.

    The cut depends on the study alone, never on the workers.
    """
    wanted = min(max(problem.grid.size // 32, 4096), 2**16, 2**20 // len(problem.backups))
    return Chunking.of(problem.grid.shape, wanted, order)


class Surveyor:
    def __init__(self, problem: Problem, shortcuts: bool = True) -> None:
        self.problem, self._order = problem, axis_order(problem)
        self.chunking = _chunking(problem, self._order)
        self.classify = classifier_of(problem, shortcuts)

    def nodes(self, block: Block) -> tuple[Array, Array]:
        """Their indices in the grid and their coordinates. Those that share flows are together."""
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
        """The states of about so many nodes, in seeded runs, as a map meets them."""
        rng, runs = np.random.default_rng(0), []
        for index in islice(cycle(rng.permutation(len(self.chunking))), math.ceil(count / run)):
            points = self.nodes(self.chunking.block(index))[1]
            runs.append(points[run * rng.integers(max(1, len(points) // run)) :][:run].copy())
        return self.classify.barriers.chart(np.vstack(runs))

    def _on_block(self, values: Array, block: Block) -> Array:
        """The last axis runs over `nodes`, and becomes the grid's axes."""
        lead, shape = values.ndim - 1, [shape_of(block)[axis] for axis in self._order]
        values = values.reshape(*values.shape[:-1], *shape)
        return values.transpose(*range(lead), *(lead + np.argsort(self._order)))

    def __call__(self, index: int) -> tuple[dict[str, Array], Tally]:
        block = self.chunking.block(index)
        nodes, points = self.nodes(block)
        states = self.classify.barriers.chart(points)
        found = self.classify(states)
        maps = {
            "h_agg": narrowed(found.values.h_agg),
            "h_backup": narrowed(found.values.h_backup),
            "margin": narrowed(found.margin),
            "witness": found.witness.T,  # float32 could round it out of U
            "status": found.status,
            "conflict": found.conflict.T // self.problem.variants,
            "alpha_factor": narrowed(found.alpha_factor * (1 + 2e-7)),  # rounded up
        }
        tally = Tally()
        if self.problem.plant.uncertainty:
            maps["h_nominal"] = narrowed(found.values.h_nominal)
            tally.count("nominal", np.count_nonzero(found.values.h_nominal >= 0))
        _count_nodes(tally, found, nodes)
        self._count_edges(tally, found, nodes, points)
        self._count_causes(tally, found, nodes)
        self._count_fragile(tally, found, nodes)
        return {k: self._on_block(v, block) for k, v in maps.items()}, tally

    def _count_edges(self, tally: Tally, found: Classified, nodes: Array, points: Array) -> None:
        inside = found.values.h_agg >= 0
        nodes, points = nodes[inside], points[inside]
        for i, axis in enumerate(self.problem.grid.axes):
            for side, (sign, end) in enumerate(((-1, axis.low), (1, axis.high))):
                tally.peak(f"extent/{i}/{side}", sign * points[:, i], nodes)
                if not (axis.fixed or axis.periodic) and (on := points[:, i] == end).any():
                    weights = np.fmin(self.problem.grid.weights(points[on]), np.inf)
                    tally.count(f"edge/{i}/{side}", on.sum())
                    tally.peak(f"edge/{i}/{side}", weights, nodes[on])

    def _count_causes(self, tally: Tally, found: Classified, nodes: Array) -> None:
        bad = np.flatnonzero(found.status == Status.INCOMPATIBLE)
        tally.count("ties", np.count_nonzero(found.margin[bad] == 0))
        rows = found.conflict[bad]
        rows = np.where(rows < 0, rows[:, :1], rows)
        owners = self.classify.barriers.row_owners[rows]
        patterns, pattern_of = np.unique(owners, axis=0, return_inverse=True)
        for i, pattern in enumerate(patterns):
            members = bad[pattern_of.ravel() == i]
            cause = "/".join(map(str, np.unique(pattern)))
            factors = found.alpha_factor[members]
            curable = np.isfinite(factors)
            tally.count(f"cause/{cause}", len(members))
            tally.count(f"incurable/{cause}", (~curable).sum())
            tally.peak(f"cause/{cause}", -found.margin[members], nodes[members])
            tally.peak(f"factor/{cause}", factors[curable], nodes[members][curable])

    def _count_fragile(self, tally: Tally, found: Classified, nodes: Array) -> None:
        for cause, count in enumerate(np.bincount(found.outcome[found.status == Status.FRAGILE])):
            tally.count(f"fragile/{cause}", count)
        dips = np.flatnonzero(found.outcome == Outcome.BREAKS)
        values = found.values.at(dips)
        room = np.where(values.h_backup >= 0, values.path, -np.inf)
        tally.peak("clearance", kth_largest(room, self.problem.barrier.choose), nodes[dips])


def _count_nodes(tally: Tally, found: Classified, nodes: Array) -> None:
    values = found.values
    for code, count in enumerate(np.bincount(found.status)):
        tally.count(STATUS_NAMES[code], count)
        if count and code > Status.OUTSIDE:
            chosen = found.status == code
            tally.peak(STATUS_NAMES[code], values.h_agg[chosen], nodes[chosen])
    solved = ~np.isnan(found.margin)
    tally.peak("margin", -found.margin[solved], nodes[solved])
    tally.count("in_any_set", (values.terminal >= 0).any(axis=0).sum())
    holds = values.h_backup >= 0
    covered = holds[:, holds.any(axis=0)]
    for j, count in enumerate(covered.sum(axis=1)):
        tally.count(f"inside/{j}", count)
        tally.count(f"in_set/{j}", np.count_nonzero(values.terminal[j] >= 0))
        leaving = holds[j] & ~values.admissible[j]
        tally.count(f"leaving/{j}", np.count_nonzero(leaving))
        tally.peak(f"leaving/{j}", values.h_backup[j, leaving], nodes[leaving])
    # einsum, since a matrix product would wake BLAS threads that compete with the workers.
    present = np.flatnonzero(covered.any(axis=1))
    flags = covered[present].astype(np.float32, order="C")
    shared = np.triu(np.einsum("in,jn->ij", flags, flags), 1)
    for i, j in zip(*np.nonzero(shared)):
        tally.count(f"overlap/{present[i]}/{present[j]}", shared[i, j])
