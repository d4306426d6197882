"""A start that lies on a switch of the closed loop, from which flows may go to either side.

A heading of exactly pi under `wrap` is one. The flowpipe from there holds the flows to both sides,
and those that linger on the switch, so it proves nothing. But the study gives the field one value
there. So such a state counts as the one just beside it, on the side to which that value leads.
"""

from safecert.core.compiler.scan import Scan, compiled
from safecert.core.flowpipe.conditions import boundary_tolerance
from safecert.core.flowpipe.system import System
from safecert.core.graph import if_less, maximum, or_else, outline, substitute, switches, walk
from safecert.core.graph.integration import runge_kutta
from safecert.core.graph.structure import sign
from safecert.core.model.schedule import at_takeover
from safecert.core.sets.affine import Ellipsotope
from safecert.core.sets.enclosure import Enclosure

_SHORT = 1e-5  # This share of the horizon is long enough to show which way each state moves.
_TOLERANCES = 4  # A state is moved by this many boundary tolerances, to be clear of the switch.


def beside_switch(system: System) -> Scan:
    """Return a function that moves a state off a switch, and leaves any other state as it is.

    A move counts only if it changes neither the branch of any `where` nor, by a jump, the field.
    """
    x, field = system.loop.plant.x, at_takeover(system.loop.nominal_field)
    domain = Ellipsotope([], [])
    near, short = boundary_tolerance(system, x), _SHORT * system.loop.backup.horizon
    enclose = Enclosure(domain, {v: domain.interval(v - d, v + d) for v, d in zip(x, near)})
    enclose(field)
    read, ends = set(walk(switches(field))), runge_kutta(field, x, short)
    moved = [v + _TOLERANCES * (v in read) * d * sign(end - v) for v, d, end in zip(x, near, ends)]
    tests = [
        if_less(n.args[0], n.args[1], 0, 2)
        for n in outline(field)
        if n.groups and n.op == "if_less"
    ]
    tests += [rate * short / d for rate, d in zip(field, near)]
    changes = (abs(a - b) for a, b in zip(tests, substitute(tests, dict(zip(x, moved)))))
    stays = or_else(maximum([enclose.continuous, *changes]), 1)
    return compiled([if_less(stays, 1, y, v) for v, y in zip(x, moved)], x)
