"""The claims that premises are made of. Each is about every state of `K`.

A claim is proved by an exact argument if there is one, and otherwise by branch and bound.

The claims on a boundary are Nagumo's condition with a strict inequality (see Blanchini, "Set
invariance in control", Automatica, 1999). `K` is where each barrier of the set and each state
constraint is non-negative. No flow can leave it if, wherever one of those functions is zero on `K`,
that function is continuous and its rate is positive.

A claim about a rate must allow for kinks and jumps. `derivative` takes the mean of the two sides at
a kink, so apply `branched` first, and ask that the enclosure is `continuous`, as `boundary` does.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from safecert.core.graph import Node, can_jump
from safecert.core.graph.sums import as_sum, is_implied, rate_of
from safecert.core.model.verdict import PROVED, Verdict
from safecert.core.premises.branching import Refuter
from safecert.core.premises.deciding import Decider

_HELD_WORK = 3  # A held period gets more than the usual work, since its boxes cost far more.
_ERROR_WORK = 5  # A state error multiplies that again, since it leaves less to spare.


class Claim(Protocol):
    """A statement about `K`. Equal claims must compare equal, as frozen dataclasses do."""

    def decide(self, decider: Decider, refute: Refuter) -> Verdict[Any]:
        """Return the verdict on this claim. Only `refute` can supply a counterexample."""


@dataclass(frozen=True)
class Rises:
    """No flow leaves `K` where `function`, a barrier or a state constraint, is zero.

    This must hold under the controller, or under every input in `U` if there is no controller.
    """

    function: Node

    def decide(self, decider: Decider, refute: Refuter) -> Verdict[Any]:
        field = decider.terminal.field
        if _rises_exactly(decider, self.function, field):
            return PROVED
        return decider.search(field, lambda: decider.rising_tests[self.function], refute)


@dataclass(frozen=True)
class ControlledInvariant:
    """At each state of `K`, one input in `U` raises all the set's barriers that are zero there."""

    def decide(self, decider: Decider, refute: Refuter) -> Verdict[Any]:
        field, constraints = decider.terminal.field, decider.constraints
        left = [h for h in decider.terminal.barriers if not _rises_exactly(decider, h, field)]
        if not left:
            return PROVED
        return decider.search(field, lambda: decider.tests.controllable(left, constraints), refute)


@dataclass(frozen=True)
class DynamicsDefined:
    """The vector field `f` and every column of `g` are finite on `K`."""

    def decide(self, decider: Decider, refute: Refuter) -> Verdict[Any]:
        directions = decider.terminal.loop.plant.directions
        # Only a partial function can fail to be finite.
        if not (left := [rate for field in directions for rate in field if rate.partial]):
            return PROVED
        return decider.search(left, lambda: decider.tests.finite(left, decider.constraints), refute)


@dataclass(frozen=True)
class ControllerDefined:
    """The controller is finite on `K`, whatever the error in the state that it sees."""

    def decide(self, decider: Decider, refute: Refuter) -> Verdict[Any]:
        if not (laws := [law for law in decider.terminal.loop.controller if law.partial]):
            return PROVED
        return decider.search(
            laws, lambda: decider.tests.defined(laws, decider.constraints), refute
        )


@dataclass(frozen=True)
class ControllerInBounds:
    """The controller's input is in `U` on `K`, whatever the error in the state that it sees."""

    def decide(self, decider: Decider, refute: Refuter) -> Verdict[Any]:
        controller, constraints = decider.terminal.loop.controller, decider.constraints
        return decider.search(controller, lambda: decider.tests.in_bounds(constraints), refute)


@dataclass(frozen=True)
class KeptForPeriod:
    """From `K`, every barrier and constraint stays non-negative while the input is held."""

    period: float

    def decide(self, decider: Decider, refute: Refuter) -> Verdict[Any]:
        terminal, constraints = decider.terminal, decider.constraints
        plant, controller = terminal.loop.plant, terminal.loop.controller
        # For the exact argument a held input is any input, unless the controller is a constant.
        field = plant.closed_loop([k if k.constant else u for k, u in zip(controller, plant.u)])
        functions = [*terminal.barriers, *constraints]
        left = [function for function in functions if not _rises_exactly(decider, function, field)]
        if not left:
            return PROVED
        return decider.search(
            terminal.field,
            lambda: decider.tests.held(left, constraints, self.period),
            refute,
            _HELD_WORK * (_ERROR_WORK if terminal.loop.timing.state_error else 1),
        )


def _rises_exactly(decider: Decider, function: Node, field: Sequence[Node]) -> bool:
    """Return whether `function' = a * other + b * function + c` with `a, c >= 0`, term by term.

    Here `other` is a barrier or a constraint. The function then cannot turn negative before `other`
    does, though its rate may be exactly 0, which no enclosure could decide. High-order barriers
    have this form (Xiao and Belta, "Control barrier functions for systems with high relative
    degree", CDC 2019).
    """
    if function.partial or can_jump([function]):
        return False
    terminal, terms = decider.terminal, as_sum(function)
    rate = rate_of(terms, dict(zip(terminal.loop.plant.x, field)))
    others = [*terminal.barriers, *decider.constraints]
    return is_implied(
        rate, [as_sum(other) for other in others if not can_jump([other])], zero=terms
    )
