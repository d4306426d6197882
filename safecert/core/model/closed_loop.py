"""The plant under one backup's controller, and the conditions that its flows must meet."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto

from safecert.core.graph import Node, substitute
from safecert.core.model.backup import Backup, Constraint
from safecert.core.model.inputs import InputSet
from safecert.core.model.plant import Plant
from safecert.core.model.schedule import Schedule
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

    @once
    def schedule(self) -> Schedule:
        return Schedule(self.backup, self.timing)

    @once
    def controller(self) -> Sequence[Node]:
        """The backup's input as functions of the state, and of `CLOCK` if the backup has phases.

        It is empty if there is no controller.
        """
        laws = [*(phase.controller for phase in self.backup.phases), self.backup.controller or ()]
        return [self.schedule.select(entries) for entries in zip(*laws)]

    @property
    def after_phases(self) -> ClosedLoop:
        """The closed loop under the backup's own controller, which the premises are about."""
        return replace(self, backup=replace(self.backup, phases=()))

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
        if not self.backup.may_leave:
            return []
        when = When.AT_SAMPLES if self.timing.held else When.ALWAYS
        return [Condition("U", self.input_set.slack(self.controller), when)]

    @property
    def conditions(self) -> list[Condition]:
        """The state constraints, the input bounds, and arrival in the terminal set."""
        arrival = Condition("set", self.backup.final, When.AT_END)
        return [*self.state_conditions, *self.input_conditions, arrival]

    @property
    def periods(self) -> int:
        """The periods that a held flow may take to arrive, or must last if there is no set."""
        if self.backup.horizon_only:
            return self.timing.periods_covering(self.backup.horizon)
        return self.timing.periods_within(self.backup.horizon)


def slacks(conditions: Sequence[Condition]) -> list[Node]:
    """Return the function of each condition."""
    return [condition.slack for condition in conditions]
