"""The graphs that keep the guard's inputs in `U`, and that give a backup's own input."""

from collections.abc import Sequence

from safecert.core.barrier.lp.region import INSIDE, Region
from safecert.core.compiler.procedure import NamedScan
from safecert.core.compiler.scan import Stage
from safecert.core.graph import (
    ONE,
    ZERO,
    Node,
    apply,
    if_less,
    maximum,
    minimum,
    or_else,
    parameter,
    total,
    variables,
)
from safecert.core.model.closed_loop import ClosedLoop
from safecert.core.model.schedule import CLOCK
from safecert.core.sets.affine import dot


def admitted(region: Region, u: Sequence[Node], strictly: bool = False) -> list[Node]:
    """Return `u` if it is in `U`, and otherwise an input of `U` near it. NaN becomes the centre.

    With `strictly`, an input that is within rounding of a face or of a sphere is moved in as well.
    """
    centre, lower, upper = (
        list(map(parameter, side)) for side in (region.centre, region.lower, region.upper)
    )
    sides = zip(u, centre, lower, upper)
    u = [minimum([maximum([or_else(v, middle), low]), high]) for v, middle, low, high in sides]
    offsets = [v - middle for v, middle in zip(u, centre)]
    faces = [list(map(parameter, face)) for face in region.faces]
    gauges = [dot(face, offsets) for face in faces]
    if region.radius < float("inf"):
        gauges.append(apply("sqrt", total(v * v for v in u)) / parameter(region.radius))
    if not gauges:
        return u
    # The input stops short of a face by more than rounding could carry it past.
    sizes = [abs(f) * (abs(c) + abs(v)) for face in faces for f, c, v in zip(face, centre, u)]
    gauge, limit = maximum(gauges), INSIDE - 1e-15 * len(u) * maximum([ZERO, *sizes])
    scaled = [middle + offset * (limit / gauge) for middle, offset in zip(centre, offsets)]
    return [if_less(limit if strictly else 1, gauge, inside, v) for inside, v in zip(scaled, u)]


def own_input(loop: ClosedLoop, region: Region) -> NamedScan:
    """Return the scan that gives a backup's input, followed by 1 if the backup can be flown.

    It takes the predicted state, the backup's clock, and an input that stands in for a controller
    if there is none. A backup with no terminal set can be flown only within its horizon.
    """
    backup, stand_in = loop.backup, variables("the guard", len(loop.plant.u))
    flyable = ONE if loop.controller else ZERO
    if backup.horizon_only:
        flyable = if_less(CLOCK, parameter(backup.horizon), flyable, 0)
    outputs = [*admitted(region, loop.controller or stand_in), flyable]
    stage = Stage([*loop.plant.x, CLOCK, *stand_in], outputs=outputs)
    return NamedScan("backup", "Evaluate a backup's controller, within U.", controller=stage)


def index_of_largest(values: Sequence[Node]) -> Node:
    """Return the index of the first value that no other exceeds. None of them may be NaN."""
    largest, index = maximum(values), ZERO
    for j, value in reversed(list(enumerate(values))):
        index = if_less(value, largest, index, j)
    return index
