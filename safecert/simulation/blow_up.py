"""Simulate a flow that escapes in finite time, to see whether it breaks a constraint on its way.

No flowpipe can follow such a flow far, since the least error in its timing becomes a huge one in
its state. Here a step is as long as the state takes to move a little, however short that time is.
"""

import numpy as np

from safecert.core.compiler.scan import Scan, Stage
from safecert.core.graph import ONE, ZERO, if_less, maximum, minimum, parameter, variables
from safecert.core.graph.integration import runge_kutta
from safecert.core.model.closed_loop import ClosedLoop, slacks
from safecert.support.arrays import Array

_MOVES = (1e-3, 2.5e-4)  # In one step a state moves by at most this share of its size.
_MOST_STEPS = 2**19


class BlowUp:
    """Call it with states for whether the nominal flow from each is seen to break a constraint.

    `scale` holds a typical range for each state. Two resolutions must agree on the time.
    """

    def __init__(self, loop: ClosedLoop, scale: Array) -> None:
        x, u, held = loop.plant.x, loop.plant.u, loop.timing.held
        end, move, time, left = variables("the simulation", 4)
        horizon, span = loop.backup.horizon, parameter(loop.timing.period or loop.backup.horizon)
        laws = list(loop.controller)
        inputs = [if_less(0, left, old, new) for old, new in zip(u, laws)] if held else laws
        field, rest = (
            loop.plant.dynamics if held else loop.nominal_field,
            if_less(0, left, left, span),
        )
        speed = maximum(abs(f) / (parameter(s) + abs(v)) for f, s, v in zip(field, scale, x))
        h = minimum([move / (speed + parameter(1 / horizon)), left])
        broken = if_less(minimum([ONE, *slacks(loop.state_conditions)]), 0, 1, 0)
        ends = if_less(time, parameter(horizon), broken, -1)
        now = [end, move, time, left, *x, *u]
        after = [ZERO, move, time + h, rest - h, *runge_kutta(field, x, h), *inputs]
        after = [if_less(0, abs(ends), old, new) for old, new in zip(now, after)]
        self._fly = Scan(
            Stage([move, *x], [ZERO, move, ZERO, span, *x, *laws]),
            Stage(now, [ends, *after[1:]]).until_ended(_MOST_STEPS),
            Stage(now, outputs=[end, time]),
        )

    def __call__(self, states: Array) -> Array:
        coarse, fine = (self._fly(np.c_[np.full(len(states), move), states]) for move in _MOVES)
        agree = np.abs(coarse[:, 1] - fine[:, 1]) <= 1e-6 * fine[:, 1]
        return np.asarray((coarse[:, 0] == 1) & (fine[:, 0] == 1) & agree)
