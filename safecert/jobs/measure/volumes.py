"""Measure the four methods' safe sets, within the constraints and the grid's box.

The volumes are integrated apart from the grid. Counting nodes would misjudge a set of a few cells
by tens of percent, and would give no way to know the error. Points are in the grid's coordinates.
"""

from dataclasses import dataclass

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
    """Weighted points of the grid's box, with the `Values` of the same names at each.

    `h_backup` runs over backups and then points.
    """

    mixture: Mixture
    h_backup: Array
    constraint: Array
    h_nominal: Array


@dataclass(frozen=True)
class Volumes:
    """The volume of each method's safe set, and that of all states within the `constraints`."""

    single_set: Estimate
    union_of_sets: Estimate
    single_backup: Estimate
    aggregate: Estimate
    constraints: Estimate


def _power_of_two(count: float, least: int, most: int) -> int:
    """Return the power of two nearest to `count`, kept between `least` and `most`."""
    return int(np.clip(2 ** round(np.log2(max(count, 1))), least, most))


def terminal_clouds(barriers: Barriers, hints: ArrayLike = ()) -> list[Array]:
    """Return, for each backup, points that are spread over its terminal set.

    Only the part within the box and the constraints counts, and a cloud is empty if none was found.
    `hints` are further points from which to start the search.
    """
    problem, box = barriers.problem, Box.of(barriers.problem.grid)
    start = np.vstack([box.sample(2048, seed=0), np.reshape(hints, (-1, len(box.lower)))])
    levels = (barriers.field(minimum([b.level, *problem.psi])) for b in problem.backups)
    return [find_set(level, box, start, np.random.default_rng(0))[0] for level in levels]


def terminal_centre(barriers: Barriers, backup: int, cloud: Array) -> Array:
    """Return a central point of a backup's terminal set, given its cloud."""
    return central_point(barriers.field(barriers.problem.backups[backup].level), cloud)


def _strata(box: Box, clouds: list[Array], count: int) -> list[tuple[Stratum, int]]:
    """Return a box and a Gaussian that fit each cloud. Each shape has about `count` points."""
    clouds = [cloud for cloud in clouds if len(cloud) and box.width.any()]
    # Each stratum's density is evaluated at every point, so a large family of sets shares strata.
    if len(clouds) > 32:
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
    """Return weighted points with which to measure the safe sets.

    Each replicate has `count` points in the box, and about `terminal` more for each shape that is
    fitted to the clouds. `inside` holds nodes that span the safe set, if any are known. Half of the
    `count` points then go into the box around them.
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
    """Evaluate the barriers at the points of a mixture."""
    parts = np.array_split(mixture.points, len(mixture.points) // 8192 + 1)

    def evaluate(points: Array) -> Array:
        values = barriers.values(barriers.chart(points), thorough=False)
        return np.vstack([values.constraint, values.h_nominal, values.h_backup])

    table = np.hstack(list(in_threads(evaluate, parts, jobs)))
    return Sampling(mixture, table[2:], *table[:2])


def sample_count(barriers: Barriers) -> int:
    """Return the points per replicate. A finer grid gets more, as its user wants finer figures."""
    problem = barriers.problem
    most = _power_of_two(2**19 / len(problem.backups), 512, 2**15)
    return _power_of_two(problem.grid.size / 2000, min(4096, most), most)


def _terminal_volume(barriers: Barriers, clouds: list[Array]) -> Estimate:
    """Return the volume of the union of the first `len(clouds)` terminal sets."""
    problem = barriers.problem
    box = Box.of(problem.grid)
    mixture = Mixture(problem.grid, [(Uniform.whole(box), 1024), *_strata(box, clouds, 2048)])
    members = np.zeros(len(mixture.points), dtype=bool)
    for backup in problem.backups[: len(clouds)]:
        members |= barriers.field(backup.level)(mixture.points) >= 0
    return mixture.volume(members & (barriers.constraint(barriers.chart(mixture.points)) >= 0))


def terminal_volumes(barriers: Barriers, clouds: list[Array]) -> tuple[Estimate, Estimate]:
    """Return the volume of the first terminal set, and that of the union of all."""
    single = _terminal_volume(barriers, clouds[:1])
    return single, _terminal_volume(barriers, clouds) if len(clouds) > 1 else single


def method_volumes(
    barriers: Barriers, terminal: tuple[Estimate, Estimate], sampling: Sampling
) -> Volumes:
    """Return the volume of each method's safe set. `terminal` comes from `terminal_volumes`."""
    backups, choose, volume = barriers.problem.backups, barriers.choose, sampling.mixture.volume
    single, union = terminal
    # Where a method's set is just a terminal set or their union, both get the same estimate.
    expanded = any(backup.steps for backup in backups) or choose > 1
    return Volumes(
        single_set=single,
        union_of_sets=union,
        single_backup=volume(sampling.h_backup[0] >= 0) if backups[0].steps else single,
        aggregate=volume(kth_largest(sampling.h_backup, choose) >= 0) if expanded else union,
        constraints=volume(sampling.constraint >= 0),
    )


def backup_volumes(barriers: Barriers, sampling: Sampling) -> list[tuple[Estimate, Estimate]]:
    """Return the volume of each backup's safe set, and what the aggregate would lose without it."""
    holds, volume = sampling.h_backup >= 0, sampling.mixture.volume
    none_spare = holds.sum(axis=0) == barriers.choose
    return [(volume(members), volume(members & none_spare)) for members in holds]
