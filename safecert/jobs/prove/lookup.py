"""Look states up in a stored proof."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from safecert.core.model.box import Box
from safecert.core.model.grid import Grid
from safecert.core.model.periodicity import TOLERANCE, closing
from safecert.errors import InputError
from safecert.jobs.prove.stored import StoredProof
from safecert.steering.search import nearest_on_chart
from safecert.study import Study, edition_with, problem_of
from safecert.support.arrays import Array

_ROUNDING = 2e-12  # of a state's range


def proved_at(folder: Path, study: Study, states: Array) -> Array:
    """Whether each state lies in a proved cell."""
    proof = StoredProof(folder)
    # A proof is about continuous time, and so about every edition alike.
    stored_hash = proof.attributes.get("study_hash")
    study = edition.study if (edition := edition_with(study, stored_hash)) else study
    if stored_hash != study.hash:
        raise InputError(
            f"{folder}: its proof is of another study, or of this one before it changed"
        )
    if len(proof.altered):
        raise InputError(f"{folder}: its proof has been altered. `safecert verify` says where.")
    problem, cells = problem_of(study), (proof.cells.lower, proof.cells.upper)
    points, box = coordinates_of(problem.grid, states), Box.of(problem.grid)
    wrapped = replace(box, periodic=np.array(closing(problem))).wrap(points)
    # The range may miss a whole turn by a little, and that adds up from turn to turn.
    doubt = 2 * TOLERANCE * np.abs(wrapped - points)
    inside = in_cells(wrapped - doubt, *cells)
    return inside & in_cells(wrapped + doubt, *cells) if (doubt > 0).any() else inside


def coordinates_of(grid: Grid, states: Array) -> Array:
    """NaN for a state that is not on the chart within the grid's box, to within rounding."""
    points, distance = nearest_on_chart(grid, states, _ROUNDING, free=False)
    return np.where(distance[:, None] <= _ROUNDING, points, np.nan)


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
