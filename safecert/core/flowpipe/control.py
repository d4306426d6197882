"""What a step-size controller may say about a validated step, and the check on what it says."""

from collections.abc import Sequence
from typing import NamedTuple

from safecert.core.graph import ONE, Node, if_less, minimum, or_else


class StepAdvice(NamedTuple):
    """A controller's view of one attempted step. It can refuse the step, but cannot admit it.

    Attributes:
        wanted: negative if the step should be taken again, even though it is valid.
        after_taken: the length of the next step if this one counts.
        after_refused: the length to try again with if it does not.
        spread: for each state, a guess at how far its rate will stray during the next step.
    """

    wanted: Node
    after_taken: Node
    after_refused: Node
    spread: Sequence[Node]


def step_length(planned: Node, left: Node) -> Node:
    """Return the `planned` length, cut to the time `left` and rounded so that steps sum exactly."""
    return left - (left - minimum([planned, left]))


def hints_are_usable(h: Node, radii: Sequence[Node], spread: Sequence[Node]) -> Node:
    """Return 1 if the hints meet what a step's error bounds assume, and otherwise -1.

    The length `h` and the `radii` must be positive, and the `spread` must not be negative. Any such
    values give a valid enclosure, so poor ones cost only time or width. NaN gives -1.
    """
    positive = if_less(0, minimum([h, *radii]), 1, -1)
    return or_else(if_less(minimum([ONE, *spread]), 0, -1, positive), -1)
