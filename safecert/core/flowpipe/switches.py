"""A start that lies on a switch of the closed loop, from which flows may go to either side.

A heading of exactly pi under `wrap` is one. The flowpipe from there holds the flows to both sides,
and those that linger on the switch, so it proves nothing. But the study gives the field one value
there. So such a state counts as the one just beside it, on the side to which that value leads.
"""

import numpy as np

from safecert.core.flowpipe.flowpipe import ON_BOUNDARY
from safecert.core.flowpipe.system import System
from safecert.core.graph import evaluate, variables
from safecert.core.graph.integration import runge_kutta
from safecert.core.sets.enclosure import enclose_cell
from safecert.support.arrays import Array

_SHORT = 1e-5  # This share of the horizon is long enough to show to which side a flow leaves.


def beside_switch(system: System, states: Array) -> Array:
    """Return the states, with each that is within `ON_BOUNDARY` of a switch moved by that much."""
    loop, x = system.loop, system.loop.plant.x
    near, corners = (
        ON_BOUNDARY * np.array([s.value for s in system.scale]),
        variables("x", 2 * len(x)),
    )
    enclose = enclose_cell(x, corners)
    enclose(loop.nominal_field)
    on_switch = evaluate([enclose.continuous], corners, np.c_[states - near, states + near]) == 0
    later = evaluate(runge_kutta(loop.nominal_field, x, _SHORT * loop.backup.horizon), x, states)
    return np.asarray(states + on_switch * near * np.nan_to_num(np.sign(later - states)))
