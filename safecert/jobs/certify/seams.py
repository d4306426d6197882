"""Search the seams, where two backups' boundaries meet, for incompatible states.

Both backups' conditions bind there with no help from alpha, so that is where they most easily
conflict. A seam has two dimensions fewer than the grid, and nodes almost never lie on it.
"""

from dataclasses import dataclass

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.barrier.compatibility import binding_rows
from safecert.core.model.box import Box
from safecert.jobs.measure.volumes import Sampling
from safecert.steering.search import differences, project
from safecert.storage.checks import Check
from safecert.support.arrays import Array
from safecert.support.wording import count_of

_MOST_PAIRS = 48
_STARTS = 48  # The search of each seam starts from this many points.
_MOST_CANDIDATES = 200_000  # The starts are chosen among this many of the volumes' samples.
_JUST_INSIDE = 1e-7  # Points are projected to this level, as a share of a barrier's largest value.


@dataclass(frozen=True)
class Seam:
    """What the search found on the seam of two backups.

    Attributes:
        backups: their names.
        points: the number of points that were found on the seam.
        incompatible: the number of those whose margin is not above 0.
        margin: the least margin among the points.
        point: the coordinates of the point with that margin.
    """

    backups: list[str]
    points: int
    incompatible: int
    margin: float
    point: Array


def search_seams(
    barriers: Barriers, sampling: Sampling, overlaps: dict[tuple[int, ...], int]
) -> list[Seam]:
    """Return the seams that are found for the pairs of backups which overlap most.

    `overlaps` holds the number of nodes that each pair shares.
    """
    names, seams = barriers.problem.backup_names, []
    for pair in sorted(overlaps, key=lambda pair: -overlaps[pair])[:_MOST_PAIRS]:
        points, margins = _search(barriers, sampling, pair)
        if len(points):
            seams.append(
                Seam(
                    backups=[names[j] for j in pair],
                    points=len(points),
                    incompatible=int((margins <= 0).sum()),
                    margin=margins.min(),
                    point=points[margins.argmin()],
                )
            )
    return seams


def seam_checks(barriers: Barriers, seams: list[Seam], pairs: int) -> list[Check]:
    """Return the check of the seams, or none if the number of overlapping `pairs` is zero."""
    if not pairs:
        return []
    searched = count_of(min(pairs, _MOST_PAIRS), "overlapping pair")
    searched += f" of {pairs:,}" if pairs > _MOST_PAIRS else ""
    if not seams:
        return [Check("seams", None, "pass", f"no seam was found in the grid for {searched}")]
    points, worst = sum(seam.points for seam in seams), min(seams, key=lambda seam: seam.margin)
    if worst.margin > 0:
        message = (
            f"the margin is at least {worst.margin:.3g} at {points:,} seam points of {searched}"
        )
        return [Check("seams", None, "pass", message)]
    message = (
        f"{sum(seam.incompatible for seam in seams):,} of {points:,} points where two backups' "
        f"boundaries meet are incompatible; the worst, of {' and '.join(worst.backups)}, has "
        f"margin {worst.margin:.3g}"
    )
    advice = (
        "The filter may jump or fall back there, and a larger alpha cannot help on a boundary. "
        "Make the controllers agree more, or overlap the sets so that a third covers the seam."
    )
    state = barriers.chart(worst.point[None])[0]
    return [Check("seams", None, "warn", message, advice, state, worst.point)]


def _search(barriers: Barriers, sampling: Sampling, pair: tuple[int, ...]) -> tuple[Array, Array]:
    """Return points on the seam of a pair of backups, and the margin at each.

    The search starts from the samples nearest to the seam. It then looks twice more, each time
    more closely, around the points with the least margins.
    """
    rng = np.random.default_rng(0)
    levels = sampling.h_backup[list(pair), :_MOST_CANDIDATES]
    scales = np.array([level[np.isfinite(level)].max(initial=0) + 1e-300 for level in levels])
    with np.errstate(over="ignore"):
        distance = np.abs(levels / scales[:, None]).max(axis=0)
    # Equal values mean that a row common to both decides, which marks no seam.
    distance[(sampling.constraint[:_MOST_CANDIDATES] <= 0) | (levels[0] == levels[1])] = np.inf
    count = min(_STARTS, len(distance) - 1)
    starts = sampling.mixture.points[np.argpartition(distance, count)[:count]]
    points, margins = _onto_seam(barriers, pair, scales, starts)
    for spread in (0.3, 0.1) if len(points) else ():
        worst = np.resize(np.argsort(margins)[:4], _STARTS // 2)
        starts = points[worst] + spread * differences(points, len(worst), rng)
        new_points, new_margins = _onto_seam(barriers, pair, scales, starts)
        points, margins = np.vstack([points, new_points]), np.r_[margins, new_margins]
    return points, margins


def _onto_seam(
    barriers: Barriers, pair: tuple[int, ...], scales: Array, points: Array
) -> tuple[Array, Array]:
    """Project points onto a pair's seam. Return those that arrive, and the margin at each.

    `scales` holds the largest value of each backup's barrier. A margin that is NaN becomes -inf.
    """
    box = Box.of(barriers.problem.grid)

    def residuals(points: Array) -> Array:
        states = barriers.chart(points)
        levels = np.column_stack([barriers.flow(j, states).least for j in pair])
        return np.asarray(levels / scales - _JUST_INSIDE)

    points = box.wrap(project(residuals, points, box.width / 20, 7)[0])
    points = points[(np.abs(residuals(points)) < _JUST_INSIDE).all(axis=1) & box.holds(points)]
    states = barriers.chart(points)
    values = barriers.values(states)
    inside = np.flatnonzero(values.h_agg >= 0)
    margin = barriers.solve(binding_rows(barriers, states[inside], values.at(inside))).margin
    return points[inside], np.fmax(margin, -np.inf)
