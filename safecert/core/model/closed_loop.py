"""The plant under one backup's controller, and the conditions that its flows must meet."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto

from safecert.core.graph import ONE, Node, substitute
from safecert.core.model.backup import Backup, Constraint
from safecert.core.model.inputs import InputSet
from safecert.core.model.plant import Plant
from safecert.core.model.timing import Timing
from safecert.core.model.uncertainty import Uncertainty
from safecert.support.locks import once


class When(Enum):
    """The times along a flow at which a condition applies."""

    ALWAYS = auto()
    AT_SAMPLES = auto()  # The controller is evaluated, under a zero-order hold.
    AT_END = auto()


@dataclass(frozen=True)
class Condition:
    """The requirement that `slack`, a function of the state, is not negative at certain times."""

    name: str
    slack: Node
    when: When


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """Everything that a claim about one backup depends on. `Problem.loop` makes one.

    The backup *recovers* a state if its flow from there meets all the `conditions`.
    """

    plant: Plant
    backup: Backup
    input_set: InputSet
    constraints: tuple[Constraint, ...]
    timing: Timing

    @property
    def uncertainty(self) -> Uncertainty | None:
        return self.plant.effective_uncertainty

    @property
    def controller(self) -> Sequence[Node]:
        """The backup's input as functions of the state. It is empty if there is no controller."""
        return self.backup.controller or ()

    @once
    def nominal_field(self) -> Sequence[Node]:
        """The rate of each state on the nominal plant. With no controller, the inputs stay free."""
        return self.plant.closed_loop(self.controller)

    @once
    def real_field(self) -> Sequence[Node]:
        """The rate of each state, as a function of the state and of any uncertainty."""
        return substitute(self.plant.real_dynamics, dict(zip(self.plant.u, self.controller)))

    @once
    def state_conditions(self) -> Sequence[Condition]:
        """The state constraints, without their clearances."""
        return [Condition(c.name, c.value, When.ALWAYS) for c in self.constraints]

    @once
    def input_conditions(self) -> Sequence[Condition]:
        """The condition that the controller stays in `U`; none if it cannot leave `U`."""
        if not self.controller or self.backup.saturated:
            return []
        when = When.AT_SAMPLES if self.timing.held else When.ALWAYS
        return [Condition("U", self.input_set.slack(self.controller), when)]

    @property
    def conditions(self) -> list[Condition]:
        """The state constraints, the input bounds, and arrival in the terminal set."""
        arrival = Condition("set", self.backup.final, When.AT_END)
        return [*self.state_conditions, *self.input_conditions, arrival]

    @property
    def one_period(self) -> ClosedLoop:
        """The plant with no controller and nothing to keep, whose flow ends after one period."""
        # A set whose function is -1 is empty, so the flow never arrives early.
        nothing = replace(self.backup.without_flow, controller=None, components=(-ONE,), choose=1)
        return replace(self, backup=nothing, constraints=())

    @property
    def periods(self) -> int:
        """The periods that a held flow may take to arrive, or must last if there is no set."""
        if self.backup.horizon_only:
            return self.timing.periods_covering(self.backup.horizon)
        return self.timing.periods_within(self.backup.horizon)


def slacks(conditions: Sequence[Condition]) -> list[Node]:
    """Return the function of each condition."""
    return [condition.slack for condition in conditions]
