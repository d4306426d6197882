"""Search the seams, where two backups' boundaries meet.

Both backups' conditions bind there with no help from alpha, so that is where they most easily
conflict. A seam has two dimensions fewer than the grid, and nodes almost never lie on it.
"""

from collections.abc import Iterable
from typing import Any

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
_STARTS = 48
_JUST_INSIDE = 1e-7


def _on_seam(
    barriers: Barriers, pair: tuple[int, ...], sizes: Array, points: Array
) -> tuple[Array, Array]:
    """Those points that can be moved onto the pair's seam, and the margins there."""
    box = Box.of(barriers.problem.grid)

    def gaps(points: Array) -> Array:
        states = barriers.chart(points)
        levels = np.column_stack([barriers.flow(j, states)[0] for j in pair])
        return np.asarray(levels / sizes - _JUST_INSIDE)

    points = box.wrap(project(gaps, points, box.width / 20, 7)[0])
    points = points[(np.abs(gaps(points)) < _JUST_INSIDE).all(axis=1) & box.holds(points)]
    states = barriers.chart(points)
    values = barriers.values(states)
    inside = np.flatnonzero(values.h_agg >= 0)
    margin = barriers.solve(binding_rows(barriers, states[inside], values.at(inside))).margin
    return points[inside], np.fmax(margin, -np.inf)


def _search(barriers: Barriers, sampling: Sampling, pair: tuple[int, ...]) -> tuple[Array, Array]:
    rng = np.random.default_rng(0)
    levels = sampling.h_backup[list(pair), :200_000]
    sizes = np.array([level[np.isfinite(level)].max(initial=0) + 1e-300 for level in levels])
    with np.errstate(over="ignore"):
        distance = np.abs(levels / sizes[:, None]).max(axis=0)
    # Equal values mean that a row common to both decides, which marks no seam.
    distance[(sampling.constraint[:200_000] <= 0) | (levels[0] == levels[1])] = np.inf
    count = min(_STARTS, len(distance) - 1)
    starts = sampling.mixture.points[np.argpartition(distance, count)[:count]]
    points, margins = _on_seam(barriers, pair, sizes, starts)
    for reach in (0.3, 0.1) if len(points) else ():
        worst = np.resize(np.argsort(margins)[:4], _STARTS // 2)
        trial = points[worst] + reach * differences(points, len(worst), rng)
        more = _on_seam(barriers, pair, sizes, trial)
        points, margins = np.vstack([points, more[0]]), np.r_[margins, more[1]]
    return points, margins


def search_seams(
    barriers: Barriers, sampling: Sampling, pairs: Iterable[tuple[int, ...]]
) -> tuple[list[Check], list[dict[str, Any]]]:
    """`pairs` are the backups that overlap, the most important first."""
    names, pairs = barriers.problem.backup_names, list(pairs)
    seams: list[dict[str, Any]] = []
    for pair in pairs[:_MOST_PAIRS]:
        points, margins = _search(barriers, sampling, pair)
        if len(points):
            seams.append(
                {
                    "backups": [names[j] for j in pair],
                    "points": len(points),
                    "incompatible": int((margins <= 0).sum()),
                    "margin": margins.min(),
                    "point": points[margins.argmin()],
                }
            )
    if not pairs:
        return [], seams
    found = sum(seam["points"] for seam in seams)
    searched = count_of(min(len(pairs), _MOST_PAIRS), "overlapping pair")
    searched += f" of {len(pairs):,}" if len(pairs) > _MOST_PAIRS else ""
    if not seams:
        return [Check("seams", None, "pass", f"no seam was found in the grid for {searched}")], []
    worst = min(seams, key=lambda seam: seam["margin"])
    if worst["margin"] > 0:
        message = (
            f"the margin is at least {worst['margin']:.3g} at {found:,} seam points of {searched}"
        )
        return [Check("seams", None, "pass", message)], seams
    message = (
        f"{sum(seam['incompatible'] for seam in seams):,} of {found:,} points where two backups' "
        f"boundaries meet are incompatible; the worst, of {' and '.join(worst['backups'])}, has "
        f"margin {worst['margin']:.3g}"
    )
    advice = (
        "The filter may jump or fall back there, and a larger alpha cannot help on a boundary. "
        "Make the controllers agree more, or overlap the sets so that a third covers the seam."
    )
    state = barriers.chart(worst["point"][None])[0]
    return [Check("seams", None, "warn", message, advice, state, worst["point"])], seams
