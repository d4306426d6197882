"""Read `[grid]` and `[chart]`."""

import math
from collections.abc import Sequence

import numpy as np

from safecert.core.graph import ONE, variables
from safecert.core.model.grid import AXES, Axis, Grid
from safecert.errors import suggestion
from safecert.study import limits
from safecert.study.document import Entry
from safecert.study.scope import Scope


def read_grid(table: Entry, chart: Entry, scope: Scope, states: Sequence[str]) -> Grid:
    """Return the grid. With no chart, its axes must be the states, in any order."""
    entries = table.required().items()
    if not 1 <= len(entries) <= limits.AXES:
        raise table.error(f"needs from 1 to {limits.AXES} axes")
    axes = tuple(_axis(name, entry, scope) for name, entry in entries.items())
    if (size := math.prod(axis.points for axis in axes)) > limits.NODES:
        raise table.error(f"has {size:.3g} nodes, more than the limit of {limits.NODES:.0e}")
    coordinates = variables(AXES, len(axes))
    by_name = dict(zip(entries, coordinates))
    if not chart:
        for name, entry in entries.items():
            if name not in states:
                hint = suggestion(name, states) or " Other coordinates need a [chart]."
                raise entry.error(f"'{name}' is not a state.{hint}")
        if missing := [name for name in states if name not in entries]:
            raise table.error(f"has no axis for {', '.join(missing)}. One value fixes an axis.")
        return Grid(axes, coordinates, tuple(by_name[name] for name in states), ONE, False)

    chart.only("state", "weight", "definitions")
    local = scope.child()
    for name, entry in entries.items():
        local.bind(name, by_name[name], entry)
    local.define(chart["definitions"])
    state = local.resolve().vector(chart["state"], AXES, per=states)
    grid = Grid(axes, coordinates, state, local.scalar(chart["weight"].otherwise(1), AXES), True)
    _check_weight(grid, chart["weight"])
    return grid


def _axis(name: str, entry: Entry, scope: Scope) -> Axis:
    if not isinstance(entry.raw, dict):
        if isinstance(entry.raw, list) and len(entry.raw) > 1:
            raise entry.error(
                "write { min = ..., max = ..., points = ... }, or one value to fix it"
            )
        value = scope.number(entry)
        return Axis(name, value, value, 1)
    entry.only("min", "max", "points", "periodic")
    low, high = (scope.number(entry[key], -1e100, 1e100) for key in ("min", "max"))
    fix = f"To fix the axis, write {name} = {low:g}."
    if low >= high:
        hint = fix if low == high else "Swap them."
        raise entry.error(f"min ({low:g}) must be below max ({high:g}). {hint}")
    points = scope.whole(entry["points"], 1, limits.AXIS_POINTS)
    if points == 1:
        raise entry["points"].error(f"a range needs at least 2 points. {fix}")
    if (high - low) / points <= 4 * np.spacing(max(abs(low), abs(high))):
        raise entry.error("its nodes are too close to tell apart in double precision")
    periodic = entry["periodic"].otherwise(False).raw
    if not isinstance(periodic, bool):
        raise entry["periodic"].error("must be true or false, without quotes")
    return Axis(name, low, high, points, periodic)


def _check_weight(grid: Grid, entry: Entry) -> None:
    """Raise an error if the chart's weight is negative or not finite at a seeded sample."""
    shares = np.random.default_rng(0).random((1024, len(grid.axes)))
    points = grid.lower + shares * (grid.upper - grid.lower)
    weights = grid.weights(points)
    for point, weight in zip(points, weights):
        if not 0 <= weight < np.inf:
            where = ", ".join(f"{name} = {x:.4g}" for name, x in zip(grid.names, point))
            raise entry.error(f"must be finite and not negative, but is {weight:.4g} at {where}")
