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

    @once
    def level(self) -> Node:
        """The one function of the state that is non-negative exactly on the terminal set."""
        return -ONE if self.horizon_only else kth_largest(self.components, self.choose)

    @property
    def without_flow(self) -> Backup:
        """This backup as an explicit set, which is its terminal set alone."""
        components = (self.level,) if self.horizon_only else self.components
        return replace(self, components=components, horizon=0.0, steps=0, horizon_only=False)

    @property
    def final(self) -> Node:
        """The function that must be non-negative where a flow ends. It is 1 if there is no set."""
        return ONE if self.horizon_only else self.level
