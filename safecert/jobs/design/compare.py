"""What one run certifies that another does not."""

import math
import os
import tomllib
from typing import Any

import numpy as np

from safecert.core.model.box import Box
from safecert.core.model.grid import Grid
from safecert.core.model.status import Status
from safecert.errors import InputError
from safecert.storage.map.chunks import Block
from safecert.storage.run import Run, RunLike, open_run, store_of
from safecert.study import problem_of
from safecert.support.arrays import Array
from safecert.support.progress import Progress
from safecert.support.results import Result, jsonable


def compare(
    before: RunLike,
    after: RunLike,
    figure: str | os.PathLike[str] | None = None,
    *,
    progress: bool = False,
) -> Result:
    """The certified nodes gained and lost from one run to another on the same grid.

    The summary says how many, their volume and where they lie, and which checks changed. Its
    verdict is that of the later run. `figure` is a `.png`, `.svg` or `.pdf` file to draw them in.
    """
    from safecert.presentation.figures.design import Comparison
    from safecert.presentation.figures.style import figure_path

    figure = figure_path(figure)
    before, after = open_run(before), open_run(after)
    _check_comparable(before, after)
    grid, stores = problem_of(after.study).grid, (store_of(before), store_of(after))
    changes = {name: _Change(grid) for name in ("gained", "lost", "kept")}
    picture = Comparison(before, after) if figure is not None else None
    with Progress(progress).bar("Comparing", grid.size, "nodes") as advance:
        for block in stores[1].chunking:
            old, new = (store.read("status", block) == Status.CERTIFIED for store in stores)
            for change, members in zip(changes.values(), (new & ~old, old & ~new, old & new)):
                change.add(block, members)
            if picture:
                picture.add(block, old, new)
            advance(old.size)
    if picture and figure:
        picture.save(figure)
    tables = [tomllib.loads(run.study.text) for run in (before, after)]
    for table, run in zip(tables, (before, after)):  # bounds may be parameters
        if own := problem_of(run.study).plant.uncertainty:
            table["uncertainty"] = [table["uncertainty"], *own.centre, *own.half]
    summary = {
        "verdict": after.verdict,
        **{key: _brief(run) for key, run in (("before", before), ("after", after))},
        **{name: change.summary() for name, change in changes.items()},
        "loses_certified_states": changes["lost"].nodes > 0,
        "changed_checks": _changed_checks(before, after),
        "changed_tables": [
            key for key in tables[0] | tables[1] if tables[0].get(key) != tables[1].get(key)
        ],
    }
    return Result(jsonable(summary))


class _Change:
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

    def summary(self) -> dict[str, Any]:
        extent = dict(zip(self.grid.names, zip(self.low, self.high))) if self.nodes else None
        return {"nodes": self.nodes, "volume": self.volume, "extent": extent, "state": self.example}


def _check_comparable(before: Run, after: Run) -> None:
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


def _brief(run: Run) -> dict[str, Any]:
    summary = run.summary
    return {
        "name": run.study.name,
        "verdict": run.verdict,
        "certified": summary["counts"]["certified"],
        "inside": summary["nodes"]["inside"],
        "aggregate": summary["volumes"]["aggregate"],
    }


def _changed_checks(before: Run, after: Run) -> list[dict[str, Any]]:
    old, new = (
        {(check["name"], check["backup"]): check for check in run.summary["checks"]}
        for run in (before, after)
    )
    changed = []
    for key, latest in (old | new).items():
        results = [checks[key]["result"] if key in checks else None for checks in (old, new)]
        if results[0] != results[1] and set(results) != {"pass", None}:
            changed.append(
                {
                    "name": key[0],
                    "backup": key[1],
                    "before": results[0],
                    "after": results[1],
                    "message": latest["message"],
                }
            )
    return changed
