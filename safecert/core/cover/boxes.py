"""The boxes about given states, as cells whose axes are the states themselves."""

import numpy as np

from safecert.core.cover.cells import Cells
from safecert.core.model.domain import Domain
from safecert.core.model.grid import Grid
from safecert.core.model.plant import Plant
from safecert.support.arrays import Array


def boxes_about(plant: Plant, states: Array, within: Array) -> tuple[Cells, Domain]:
    """Return the box of half-widths `within` about each state, and a domain that holds them all.

    The corners are rounded outward, so that no state that near is left out. Each of the domain's
    axes is as long as a box's side, and is fixed if that is 0.
    """
    lower = np.where(within > 0, np.nextafter(states - within, -np.inf), states)
    upper = np.where(within > 0, np.nextafter(states + within, np.inf), states)
    grid = Grid.of_states(plant.states, within)
    return Cells.of(lower, upper), Domain(grid, lower.min(axis=0), upper.max(axis=0))
