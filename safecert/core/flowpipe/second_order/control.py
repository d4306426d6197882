"""What a step-size controller may tell a second-order flowpipe. All of it is hints."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from safecert.core.flowpipe.control import StepAdvice
from safecert.core.flowpipe.second_order.lane import Lane
from safecert.core.flowpipe.second_order.step import Advance, TaylorStep
from safecert.core.flowpipe.second_order.taylor_model import TaylorModel
from safecert.core.graph import Node
from safecert.core.sets.affine import Form
from safecert.core.sets.quadratic import Quadratic


class Start(NamedTuple):
    """The controller's first values for the `Lane` fields of these names."""

    step: Node
    first_size: Node
    split_scores: Sequence[Node]


class Review(NamedTuple):
    """The controller's view of one attempted step.

    Attributes:
        end_if_taken: an `End`, by which the controller may give up after a step that counts.
        end_if_refused: the same, after a step that does not count.
        split_scores: the lane's scores if the step counts.
    """

    advice: StepAdvice
    end_if_taken: Node
    end_if_refused: Node
    split_scores: Sequence[Node]


class TaylorControl(Protocol):
    """The hints that steer a `TaylorFlowpipe`.

    A step is refused unless its length, `radii` and spread pass `hints_are_usable`. The other hints
    need no check, since every value of them gives a valid enclosure or NaN.

    Attributes:
        scale: a typical range for each state. It only chooses which multiple of the surface's
            functions `on_surface` subtracts, and any multiple is valid.
    """

    scale: Sequence[Node]

    def start(self, model: TaylorModel) -> Start:
        """Return the first step and the controller's memory, given the model of the cell."""

    def radii(self, model: TaylorModel) -> Sequence[Node]:
        """Return a positive scale for each state. The remainder is kept small in these units."""

    def coarse(self, lane: Lane) -> Sequence[Node]:
        """Return, for each state, an offset within which a switch need not be resolved.

        It can only flatten the line that encloses a switch, and every flatter line is valid too.
        """

    def review(
        self, lane: Lane, step: TaylorStep, advance: Advance, valid: Node, slices: Sequence[Node]
    ) -> Review:
        """Return advice on a step that would leave these `slices`.

        `valid` is 1 if the step's a priori enclosure holds every flow, and otherwise -1.
        """

    def final_scores(self, lane: Lane, enclose: Quadratic, arrival: Form) -> Sequence[Node]:
        """Return the split scores of a lane that may have ended.

        `enclose` is over its reach set, where `arrival` encloses the terminal set's function.
        """
