"""The state constraints, and the backups that are meant to keep them."""

from dataclasses import dataclass, replace

from safecert.core.graph import ONE, Node, kth_largest
from safecert.support.locks import once


@dataclass(frozen=True)
class Constraint:
    """The state constraint `value >= 0`. A vector in the study gives one of these for each entry.

    The `clearance` is subtracted from the value in the rows of `h`, and nowhere else.
    """

    name: str
    value: Node
    alpha: Node
    clearance: float


@dataclass(frozen=True)
class Phase:
    """A controller that a backup flies for a time, before its own. See `Backup` for `saturated`."""

    duration: float
    controller: tuple[Node, ...]
    saturated: bool


@dataclass(frozen=True)
class Backup:
    """A terminal set, with a controller that should bring states into it and keep them there.

    Attributes:
        origin: the index of its [[backups]] table, and its place in that table's family.
        components: the set holds the states where at least `choose` of these are non-negative.
        overshoot: a function that is positive where the controller saturates.
        saturated: whether the controller ends in `saturate`, and so cannot leave `U`.
        steps: the number of RK4 steps over the horizon. An explicit set has no flow, and 0 steps.
        horizon_only: whether the backup has no terminal set. Its one component then repeats the
            row of the first constraint at the last step.
        phases: what is flown first, in order, from the instant that the backup takes over. The
            horizon includes them, and the premises are about `controller` alone.
    """

    name: str
    origin: tuple[int, int]
    components: tuple[Node, ...]
    choose: int
    alpha: Node
    controller: tuple[Node, ...] | None
    overshoot: Node | None
    saturated: bool
    horizon: float
    steps: int
    horizon_only: bool = False
    phases: tuple[Phase, ...] = ()

    @once
    def level(self) -> Node:
        """The one function of the state that is non-negative exactly on the terminal set."""
        return -ONE if self.horizon_only else kth_largest(self.components, self.choose)

    @property
    def without_flow(self) -> Backup:
        """This backup as an explicit set, which is its terminal set alone."""
        components = (self.level,) if self.horizon_only else self.components
        flowless = replace(self, horizon=0.0, steps=0, horizon_only=False, phases=())
        return replace(flowless, components=components)

    @property
    def laws(self) -> list[Node]:
        """Every entry of the controller and of the controller of each phase."""
        return [*(u for phase in self.phases for u in phase.controller), *(self.controller or ())]

    @property
    def may_leave(self) -> bool:
        """Whether the input may leave `U`, since the controller or a phase does not saturate."""
        saturated = self.saturated and all(phase.saturated for phase in self.phases)
        return self.controller is not None and not saturated

    @property
    def final(self) -> Node:
        """The function that must be non-negative where a flow ends. It is 1 if there is no set."""
        return ONE if self.horizon_only else self.level
