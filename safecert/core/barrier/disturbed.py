"""A backup's flow under a disturbance, as it is posed to the search for the worst one."""

import math
from collections.abc import Sequence
from typing import Protocol

from safecert.core.compiler.scan import Stage
from safecert.core.graph import ZERO, Node, if_less, literal, minimum, or_else, parameter, variables
from safecert.core.graph.integration import runge_kutta
from safecert.core.model.closed_loop import ClosedLoop, slacks
from safecert.support.arrays import Array

Vector = Sequence[Node]


class DisturbedFlow:
    """The RK4 flow of a closed loop on the real plant, and the functions that may be lowered.

    Attributes:
        after: the state after one step, as a function of the state, the uncertainty and any clock.
        along: the objectives that apply at every step. They are the constraints less their
            clearances, followed by the slack in `U` if the controller can leave it.
        objectives: those, followed by the entries of the terminal set.
        masks: a variable for each objective. A search lowers the least of the objectives whose mask
            is 0, and ignores those whose mask is infinite.
    """

    def __init__(self, loop: ClosedLoop) -> None:
        self.loop, backup = loop, loop.backup
        self.step = loop.schedule.step
        self.after = runge_kutta(loop.real_field, loop.plant.x, self.step)
        cleared = [c.value - parameter(c.clearance) for c in loop.constraints]
        self.along = [*cleared, *slacks(loop.input_conditions)]
        self.objectives = [*self.along, *backup.components]
        self.masks = variables("the search", len(self.objectives))

    def lowest(self, chosen: slice, extras: Sequence[Vector] = ()) -> list[Node]:
        """Return the least of the `chosen` objectives that are not masked, where NaN is -inf.

        `extras` has a vector for each chosen objective. That of the least one follows its value.
        """
        found = [literal(math.inf), *[ZERO] * len(extras[0] if extras else ())]
        for i, (objective, mask) in enumerate(zip(self.objectives[chosen], self.masks[chosen])):
            value = if_less(mask, 1, or_else(objective, -math.inf), math.inf)
            pairs = zip(extras[i] if extras else (), found[1:])
            rest = [if_less(value, found[0], new, old) if i else new for new, old in pairs]
            found = [minimum([found[0], value]), *rest]
        return found


class DisturbanceSearch(Protocol):
    """The stages that look for the disturbance which lowers a `DisturbedFlow`'s objectives most.

    Attributes:
        tape: the variables that have a value for each step.
        start: the state from which the search began.
        best: the least value that it found.
        kept: the variables that later stages must carry on, to replay the disturbance.
    """

    tape: Vector
    start: Vector
    best: Node
    kept: Vector

    def jobs(self, thorough: bool) -> tuple[Array, Array]:
        """Return the settings of each search from one state, and the objective that it lowers.

        A thorough list starts with one job for each objective, in their order.
        """

    def stages(self, rounds: int) -> list[Stage]:
        """Return the stages of one search. They take a state and a job's settings."""

    def then(self, carry: Vector = (), outputs: Vector = ()) -> Stage:
        """Return a stage that follows the search."""

    def replayed(self, nodes: Vector) -> list[Node]:
        """Return these functions of the uncertainty, under the disturbance that was found."""
