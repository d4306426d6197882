"""Look states up in a stored proof."""

from pathlib import Path

import numpy as np

from safecert.auditing.settings import periodicity
from safecert.errors import InputError
from safecert.runs import names
from safecert.runs.storage import load_whole
from safecert.search import Box
from safecert.study import Study, problem_of
from safecert.study.grid import Grid
from safecert.support.arrays import Array

_STARTS = 6


def proved_at(folder: Path, study: Study, states: Array) -> Array:
    """Whether each state lies in a proved cell."""
    if not (folder / names.PROOF).exists():
        raise InputError(f"{folder}: holds no proof. Run `safecert prove` with this --out first.")
    proof = load_whole(folder / names.PROOF)
    if proof.attrs.get("study_hash") != study.hash:
        raise InputError(
            f"{folder}: its proof is of another study, or of this one before it changed"
        )
    problem = problem_of(study)
    points = coordinates_of(problem.grid, states)
    if not any(periodicity(problem)):
        points = Box.of(problem.grid).wrap(points)
    return in_cells(points, proof["lower"].values, proof["upper"].values)


def coordinates_of(grid: Grid, states: Array) -> Array:
    """NaN for a state that is not on the chart, to within rounding."""
    box = Box.of(grid)
    if not grid.has_chart:
        return grid.without_chart(states)
    from scipy.spatial import KDTree

    known = box.sample(8192, seed=0)
    images = np.nan_to_num(grid.states(known), posinf=0, neginf=0)
    size = np.ptp(images, axis=0) + np.abs(images).max(axis=0) * 1e-3 + 1e-300
    nearest = KDTree(images / size).query(np.clip(states / size, -1e9, 1e9), k=_STARTS)[1]
    points = np.full((len(states), len(grid.axes)), np.nan)
    for start in nearest.T:  # near a pole of the chart, the nearest start may lead nowhere
        lost = np.flatnonzero(np.isnan(points[:, 0]))
        points[lost] = _gauss_newton(grid, known[start[lost]], states[lost], size)
    return points


def _gauss_newton(grid: Grid, points: Array, states: Array, size: Array) -> Array:
    box = Box.of(grid)
    nudges = np.diag(1e-7 * box.width)[:, None]
    for _ in range(30):
        here = grid.states(points)
        slopes = np.moveaxis((grid.states(points + nudges) - here) / size / 1e-7, 0, -1)
        inverse = np.linalg.pinv(np.nan_to_num(slopes, posinf=0, neginf=0), rcond=1e-9)
        steps = (inverse @ np.nan_to_num((states - here) / size).clip(-1, 1)[..., None])[..., 0]
        points = box.clip(points + steps.clip(-0.1, 0.1) * box.width)
    found = (np.abs(grid.states(points) - states) <= 1e-12 * size).all(axis=1)
    return np.where(found[:, None], points, np.nan)


def in_cells(points: Array, lower: Array, upper: Array) -> Array:
    """Halves the points again and again, keeping with each half the cells that can reach it."""
    inside = np.zeros(len(points), dtype=bool)
    stack = [(np.flatnonzero(~np.isnan(points).any(axis=1)), np.arange(len(lower)))]
    span = upper.max(axis=0, initial=-np.inf) - lower.min(axis=0, initial=np.inf)
    while stack:
        members, cells = stack.pop()
        if not len(members):
            continue
        own = points[members]
        cells = cells[
            ((lower[cells] <= own.max(axis=0)) & (own.min(axis=0) <= upper[cells])).all(axis=1)
        ]
        if len(members) == 1 or len(members) * len(cells) < 50_000:
            holds = (lower[cells] <= own[:, None]) & (own[:, None] <= upper[cells])
            inside[members] = holds.all(axis=2).any(axis=1)
        else:
            axis = (np.ptp(own, axis=0) / np.where(span > 0, span, np.inf)).argmax()
            stack += [(half, cells) for half in np.array_split(members[own[:, axis].argsort()], 2)]
    return inside
