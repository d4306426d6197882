"""What a step-size controller may tell a flowpipe, and the check on what it says."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

from safecert.core.flowpipe.lane import Lane
from safecert.core.flowpipe.step import Advance, TaylorStep
from safecert.core.flowpipe.taylor_model import TaylorModel, Term, Vector
from safecert.core.graph import ONE, Node, if_less, minimum, or_else


class Start(NamedTuple):
    """The controller's first values for the `Lane` fields of these names."""

    step: Node
    accuracy: Node
    split_scores: Vector


class Review(NamedTuple):
    """A controller's view of one attempted step. It can refuse the step, but cannot admit it.

    Attributes:
        wanted: negative if the step should be taken again, even though it is valid.
        after_taken: the length of the next step if this one counts.
        after_refused: the length to try again with if it does not.
        end_if_taken: `STOPPED` or `DIVERGED` to give up after a step that counts, or else `FLYING`.
        end_if_refused: the same, after a step that does not count.
        spread: the lane's next `spread`.
        split_scores: the lane's scores if the step counts.
    """

    wanted: Node
    after_taken: Node
    after_refused: Node
    end_if_taken: Node
    end_if_refused: Node
    spread: Vector
    split_scores: Vector


class StepControl(Protocol):
    """The hints that steer a `Flowpipe`.

    A step is refused unless its length, `radii` and `spread` pass `hints_are_usable`. The other
    hints need no check, since every value of them gives a valid enclosure or NaN.
    """

    def start(self, model: TaylorModel, accuracy: Node) -> Start:
        """Return the first step and the controller's memory, given the first Taylor model."""

    def length(self, lane: Lane) -> Node:
        """Return the length of the next step."""

    def spread(self, lane: Lane, h: Node, path: Mapping[Term, Vector]) -> Vector:
        """Return how fast each state may stray from a step's polynomial, which is `path`."""

    def radii(self, lane: Lane, step: TaylorStep, errors: Vector) -> Vector:
        """Return a positive scale for each state. The remainder is kept small in these units."""

    def coarse(self, lane: Lane) -> Vector:
        """Return, for each state, an offset within which a switch need not be resolved.

        It can only flatten the line that encloses a switch, and every flatter line is valid too.
        """

    def review(
        self, lane: Lane, step: TaylorStep, advance: Advance, valid: Node, slices: Vector
    ) -> Review:
        """Return advice on a step that would leave these `slices`.

        `valid` is 1 if the step's a priori enclosure holds every flow, and otherwise -1.
        """

    def final_scores(self, lane: Lane, model: TaylorModel) -> Vector:
        """Return the `split_scores` of the report on a lane that has ended."""


def hints_are_usable(h: Node, radii: Vector, spread: Vector) -> Node:
    """Return 1 if the hints meet what a step's error bounds assume, and otherwise -1.

    The length `h` and the `radii` must be positive, and the `spread` must not be negative. Any such
    values give a valid enclosure, so poor ones cost only time or width. NaN gives -1.
    """
    positive = if_less(0, minimum([h, *radii]), 1, -1)
    return or_else(if_less(minimum([ONE, *spread]), 0, -1, positive), -1)
