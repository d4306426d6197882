"""A start that lies on a switch of the closed loop, from which flows may go to either side.

A heading of exactly pi under `wrap` is one. The flowpipe from there holds the flows to both sides,
and those that linger on the switch, so it proves nothing. But the study gives the field one value
there. So such a state counts as the one just beside it, on the side to which that value leads.
"""

from safecert.core.compiler.scan import Scan, compiled
from safecert.core.flowpipe.flowpipe import ON_BOUNDARY
from safecert.core.flowpipe.system import System
from safecert.core.graph import if_less, or_else
from safecert.core.graph.integration import runge_kutta
from safecert.core.graph.structure import sign
from safecert.core.sets.affine import Ellipsotope
from safecert.core.sets.enclosure import Enclosure

_SHORT = 1e-5  # This share of the horizon is long enough to show to which side a flow leaves.


def beside_switch(system: System) -> Scan:
    """Return a function of states that moves each one within `ON_BOUNDARY` of a switch that far."""
    x, field, domain = system.loop.plant.x, system.loop.nominal_field, Ellipsotope([], [])
    near = [ON_BOUNDARY * size for size in system.scale]
    enclose = Enclosure(domain, {v: domain.interval(v - d, v + d) for v, d in zip(x, near)})
    enclose(field)
    later = runge_kutta(field, x, _SHORT * system.loop.backup.horizon)
    moved = (v + d * sign(end - v) for v, d, end in zip(x, near, later))
    return compiled([or_else(if_less(0, enclose.continuous, v, y), v) for v, y in zip(x, moved)], x)
