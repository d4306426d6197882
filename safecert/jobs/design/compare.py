"""The `compare` job, which finds what one run certifies and another does not."""

import math
import os
import tomllib

import numpy as np

from safecert.core.model.box import Box
from safecert.core.model.grid import Grid
from safecert.core.model.status import Status
from safecert.errors import InputError
from safecert.jobs.design.summaries import ChangedCheck, CompareSummary, NodeSet, RunOutline
from safecert.storage.map.chunks import Block
from safecert.storage.run import Run, RunLike, open_run, store_of
from safecert.study import problem_of
from safecert.support.arrays import Array
from safecert.support.progress import Progress
from safecert.support.results import Result, jsonable
lazy from safecert.presentation.figures.design import Comparison
lazy from safecert.presentation.figures.style import figure_path


def compare(
    before: RunLike,
    after: RunLike,
    figure: str | os.PathLike[str] | None = None,
    *,
    progress: bool = False,
) -> Result:
    """Return the certified nodes gained and lost from one run to another on the same grid.

    The summary says how many, their volume and where they lie, and which checks changed. Its
    verdict is that of the later run. `figure` is a `.png`, `.svg` or `.pdf` file to draw them in.
    """
    figure = figure_path(figure)
    before, after = open_run(before), open_run(after)
    _check_comparable(before, after)
    grid, stores = problem_of(after.study).grid, (store_of(before), store_of(after))
    tallies = [_NodeTally(grid) for _ in range(3)]
    picture = Comparison(before, after) if figure is not None else None
    with Progress(progress).bar("Comparing", grid.size, "nodes") as advance:
        for block in stores[1].chunking:
            old, new = (store.read("status", block) == Status.CERTIFIED for store in stores)
            for tally, members in zip(tallies, (new & ~old, old & ~new, old & new)):
                tally.add(block, members)
            if picture:
                picture.add(block, old, new)
            advance(old.size)
    if picture and figure:
        picture.save(figure)
    gained, lost, kept = (tally.summary() for tally in tallies)
    summary = CompareSummary(
        verdict=after.verdict,
        before=_outline(before),
        after=_outline(after),
        gained=gained,
        lost=lost,
        kept=kept,
        loses_certified_states=lost.nodes > 0,
        changed_checks=_changed_checks(before, after),
        changed_tables=_changed_tables(before, after),
    )
    return Result(jsonable(summary))


class _NodeTally:
    """The count, volume and extent of a set of nodes, added up one block of the map at a time."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.nodes, self.volume = grid, 0, 0.0
        self.low, self.high = np.full((2, len(grid.axes)), [[math.inf], [-math.inf]])
        self.example: Array | None = None

    def add(self, block: Block, members: Array) -> None:
        indices = np.argwhere(members) + [part.start for part in block]
        if len(indices):
            points, volumes = self.grid.nodes(indices)
            self.nodes, self.volume = self.nodes + len(points), self.volume + volumes.sum()
            self.low = np.minimum(self.low, points.min(axis=0))
            self.high = np.maximum(self.high, points.max(axis=0))
            self.example = self.grid.states(points[0]) if self.example is None else self.example

    def summary(self) -> NodeSet:
        extent = dict(zip(self.grid.names, zip(self.low, self.high))) if self.nodes else None
        return NodeSet(self.nodes, self.volume, extent, self.example)


def _check_comparable(before: Run, after: Run) -> None:
    """Raise `InputError` unless each node stands for the same state and volume in both runs."""
    old, new = problem_of(before.study).grid, problem_of(after.study).grid
    sample = Box.of(old).sample(64, seed=0)
    if before.study.states != after.study.states:
        cause = f"their states differ ({before.study.states} against {after.study.states})"
    elif old.names != new.names:
        cause = f"their axes differ ({old.names} against {new.names})"
    elif differing := [a.name for a, b in zip(old.axes, new.axes) if a != b]:
        cause = f"their grids differ in {', '.join(differing)}"
    elif not all(
        np.allclose(one(sample), other(sample), rtol=1e-12, atol=0, equal_nan=True)
        for one, other in ((old.states, new.states), (old.weights, new.weights))
    ):
        cause = "their charts differ"
    else:
        return
    raise InputError(
        f"cannot compare {before.path} with {after.path}: {cause}. "
        "Certify both with the same [grid], [chart] and --scale."
    )


def _outline(run: Run) -> RunOutline:
    summary = run.summary
    return RunOutline(
        name=run.study.name,
        verdict=run.verdict,
        certified=summary["counts"]["certified"],
        inside=summary["nodes"]["inside"],
        aggregate=summary["volumes"]["aggregate"],
    )


def _changed_checks(before: Run, after: Run) -> list[ChangedCheck]:
    """Return the checks whose result differs, except one that passes in the only run to make it."""
    old, new = (
        {(check["name"], check["backup"]): check for check in run.summary["checks"]}
        for run in (before, after)
    )
    changed = []
    for (name, backup), latest in (old | new).items():
        was, now = (checks.get((name, backup), {}).get("result") for checks in (old, new))
        if was != now and {was, now} != {"pass", None}:
            changed.append(ChangedCheck(name, backup, was, now, latest["message"]))
    return changed


def _changed_tables(before: Run, after: Run) -> list[str]:
    """Return the top-level keys at which the two studies differ."""
    old, new = (tomllib.loads(run.study.text) for run in (before, after))
    for tables, run in ((old, before), (new, after)):
        # The bounds may be parameters, so the same text can stand for another uncertainty.
        if uncertainty := problem_of(run.study).plant.uncertainty:
            tables["uncertainty"] = [tables["uncertainty"], *uncertainty.centre, *uncertainty.half]
        if not (timing := problem_of(run.study).timing).ideal:
            tables["flight"] = timing
    return [key for key in old | new if old.get(key) != new.get(key)]
