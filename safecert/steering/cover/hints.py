"""The hints that SafeCert gives the core when it proves cells."""

from collections.abc import Sequence

import numpy as np

from safecert.core.cover.lookup import ROUNDING
from safecert.core.cover.prover import ProofHints, Prover
from safecert.core.cover.terminal import UsableBackup
from safecert.core.flowpipe.system import System
from safecert.core.model.box import Box
from safecert.core.model.domain import Domain
from safecert.core.model.grid import Grid
from safecert.core.model.problem import Problem
from safecert.steering.flowpipe.cells import CellStepSizes
from safecert.steering.flowpipe.relations import SampledRelations
from safecert.steering.flowpipe.steps import StepSizes
from safecert.steering.hints import barriers_of
from safecert.steering.search import nearest_on_chart
from safecert.support.arrays import Array


def prover_of(
    problem: Problem,
    usable: Sequence[UsableBackup],
    domain: Domain | None = None,
    whole: bool = False,
) -> Prover:
    """Return the problem's prover, with these hints.

    If cells are wanted `whole`, its flowpipes take shorter steps to keep every slice.
    """

    def control(system: System) -> StepSizes:
        return CellStepSizes(system, whole) if system.free else StepSizes(system)

    hints = ProofHints(control, state_ranges(problem.grid), SampledRelations)
    return Prover(barriers_of(problem), usable, hints, domain)


def state_ranges(grid: Grid) -> list[float]:
    """Return a typical range for each state, from samples of the grid's box. None is 0."""
    with np.errstate(all="ignore"):
        ranges = np.ptp(grid.states(Box.of(grid).sample(256, 0)), axis=0)
    ranges = np.nan_to_num(ranges, posinf=0)
    return [float(size or ranges.max() or 1) for size in ranges]


def nearest_in_box(grid: Grid, states: Array) -> Array:
    """Return the coordinates within the grid's box that seem nearest to each state."""
    return nearest_on_chart(grid, states, ROUNDING, free=False)[0]
