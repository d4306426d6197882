"""Volumes of the four methods' safe sets, within the constraints and the grid's box.

They are integrated apart from the grid: counting nodes misjudges a set of a few cells by tens of
percent, and gives no way to know the error.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safecert.core.barrier.barriers import Barriers
from safecert.core.barrier.values import kth_largest
from safecert.core.graph import minimum
from safecert.core.model.box import Box
from safecert.core.model.grid import Grid
from safecert.jobs.measure.mixture import Gaussian, Mixture, Stratum, Uniform
from safecert.steering.search import central_point, find_set
from safecert.support.arrays import Array
from safecert.support.results import Estimate
from safecert.support.threads import in_threads


@dataclass(frozen=True)
class Sampling:
    """Weighted points of the box, with `h_backup` (over backups and points) at them."""

    mixture: Mixture
    h_backup: Array
    constraint: Array
    h_nominal: Array


def _power_of_two(count: float, least: int, most: int) -> int:
    return int(np.clip(2 ** round(np.log2(max(count, 1))), least, most))


def terminal_clouds(barriers: Barriers, hints: ArrayLike = ()) -> list[Array]:
    """For each backup, points spread over its terminal set's part in the box and constraints."""
    problem, box = barriers.problem, Box.of(barriers.problem.grid)
    start = np.vstack([box.sample(2048, seed=0), np.reshape(hints, (-1, len(box.lower)))])
    levels = (barriers.field(minimum([b.level, *problem.psi])) for b in problem.backups)
    return [find_set(level, box, start, np.random.default_rng(0))[0] for level in levels]


def terminal_centre(barriers: Barriers, backup: int, cloud: Array) -> Array:
    return central_point(barriers.field(barriers.problem.backups[backup].level), cloud)


def _strata(box: Box, clouds: list[Array], count: int) -> list[tuple[Stratum, int]]:
    clouds = [cloud for cloud in clouds if len(cloud) and box.width.any()]
    if len(clouds) > 32:  # every point pays for every stratum, so large families share them
        clouds = [
            np.vstack(clouds[i : i + len(clouds) // 16])
            for i in range(0, len(clouds), len(clouds) // 16)
        ]
    each = _power_of_two(count / max(len(clouds), 1), 16, count)
    shapes = (Uniform.around, Gaussian)
    return [(shape(box, cloud), each) for cloud in clouds for shape in shapes]


def flow_mixture(
    grid: Grid, clouds: list[Array], count: int, inside: ArrayLike = (), terminal: int = 256
) -> Mixture:
    """Points for the expanded sets: `count` per replicate, and about `terminal` on the clouds.

    `inside` holds nodes that span the safe set, if any are known. Half the points go there.
    """
    box, inside = Box.of(grid), np.asarray(inside)
    strata = [(Uniform.whole(box), count), *_strata(box, clouds, terminal)]
    if len(inside):
        pad = np.where(box.periodic, np.inf, [axis.spacing for axis in grid.axes])
        low = np.maximum(inside.min(axis=0) - pad, box.lower)
        high = np.minimum(inside.max(axis=0) + pad, box.upper)
        strata[0] = (Uniform.whole(box), count // 2)
        strata.append((Uniform(box, (low + high) / 2, (high - low) / 2), count // 2))
    return Mixture(grid, strata)


def sample_flows(barriers: Barriers, mixture: Mixture, jobs: int) -> Sampling:
    parts = np.array_split(mixture.points, len(mixture.points) // 8192 + 1)

    def evaluate(points: Array) -> Array:
        values = barriers.values(barriers.chart(points), thorough=False)
        return np.vstack([values.constraint, values.h_nominal, values.h_backup])

    table = np.hstack(list(in_threads(evaluate, parts, jobs)))
    return Sampling(mixture, table[2:], *table[:2])


def sample_count(barriers: Barriers) -> int:
    """Points per replicate: more for a finer grid, whose user wants finer figures."""
    problem = barriers.problem
    most = _power_of_two(2**19 / len(problem.backups), 512, 2**15)
    return _power_of_two(problem.grid.size / 2000, min(4096, most), most)


def _terminal_volume(barriers: Barriers, clouds: list[Array]) -> Estimate:
    """Of the union of the first terminal sets, one for each cloud."""
    problem = barriers.problem
    box = Box.of(problem.grid)
    mixture = Mixture(problem.grid, [(Uniform.whole(box), 1024), *_strata(box, clouds, 2048)])
    held = np.zeros(len(mixture.points), dtype=bool)
    for backup in problem.backups[: len(clouds)]:
        held |= barriers.field(backup.level)(mixture.points) >= 0
    return mixture.volume(held & (barriers.constraint(barriers.chart(mixture.points)) >= 0))


def terminal_volumes(barriers: Barriers, clouds: list[Array]) -> list[Estimate]:
    """Of the first terminal set, and of the union of all."""
    single = _terminal_volume(barriers, clouds[:1])
    return [single, _terminal_volume(barriers, clouds) if len(clouds) > 1 else single]


def measure(
    barriers: Barriers, terminal: list[Estimate], sampling: Sampling
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """The methods' volumes; and each backup's own, and what the aggregate would lose without it."""
    backups, choose, volume = barriers.problem.backups, barriers.choose, sampling.mixture.volume
    holds, (single, union) = sampling.h_backup >= 0, terminal
    expanded = any(backup.steps for backup in backups) or choose > 1
    volumes = {
        "single_set": single,
        "union_of_sets": union,
        "single_backup": volume(holds[0]) if backups[0].steps else single,
        "aggregate": volume(kth_largest(sampling.h_backup, choose) >= 0) if expanded else union,
        "constraints": volume(sampling.constraint >= 0),
    }
    needed = holds.sum(axis=0) == choose
    return volumes, [{"volume": volume(own), "unique": volume(own & needed)} for own in holds]
