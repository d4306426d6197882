"""Looks for leaks that no single rate shows, as where states slide out through a vertex.

A short flight in very small steps shows them. It chatters across the switch, and so follows the
sliding motion.
"""

import numpy as np

from safecert.core.compiler.scan import Scan, Stage
from safecert.core.graph import ZERO, evaluate, maximum, substitute, variables, walk
from safecert.core.graph.integration import runge_kutta
from safecert.steering.falsification.inspection import Crossing, Inspection
from safecert.steering.falsification.probe import Flux
from safecert.support.arrays import Array

_STEPS = 16_384
_TRAVEL = 0.004  # A flight covers this share of the set's size.
_CHATTER = 32  # It must end beyond the surface by this many times its largest fall in one step.
_WORK = 40_000  # This limits the number of flights times the closed loop's operations.


def escape(inspection: Inspection, flux: Flux, points: Array) -> Crossing | None:
    """Return the fastest flight out through `flux`'s surface, from those points that are in `K`."""
    x, nodes = inspection.problem.plant.x, walk(inspection.field)
    points = points[inspection.holds(points)][: np.clip(_WORK // len(nodes), 8, 256)]
    if not len(points):
        return None
    states = inspection.barriers.chart(points)
    speeds = np.abs(evaluate(inspection.field, x, states)) / inspection.spread

    def fastest(used: set[object]) -> Array:
        moving = [v in used and spread > 1e-30 for v, spread in zip(x, inspection.spread)]
        return np.asarray(speeds[:, moving].max(axis=1, initial=0))

    # A flight must go far enough in the states that the surface uses, and finely enough in all.
    step = 1 / np.maximum(
        fastest({*walk([flux.function])}) * _STEPS / _TRAVEL, fastest({*nodes}) * 1e3
    )
    end, drop = _flight(inspection, flux)(np.c_[states, step]).T
    noise = 1e3 * flux.near(points) + _STEPS * flux.rounding(points)
    rates = np.where(end < -_CHATTER * drop - noise, (end - flux.value(points)) / step / _STEPS, 0)
    worst = rates.argmin()
    return Crossing(points[worst], float(rates[worst]), True) if rates[worst] < 0 else None


def _flight(inspection: Inspection, flux: Flux) -> Scan:
    """Return a kernel from a state and a step to the function's last value and largest fall."""
    x, function = inspection.problem.plant.x, flux.function
    step, drop = variables("the flight", 2)
    after = runge_kutta(inspection.field, x, step)
    fall = function - substitute([function], dict(zip(x, after)))[0]
    return Scan(
        Stage([*x, step], [*x, step, ZERO]),
        Stage([*x, step, drop], [*after, step, maximum([drop, fall])], repeats=_STEPS, fused=True),
        Stage([*x, step, drop], outputs=[function, drop]),
    )
