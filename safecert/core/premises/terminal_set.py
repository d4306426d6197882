"""`K`: the states of a domain that are in a backup's terminal set and keep the state constraints.

The premises need no more than `K`, since a flow counts only while it keeps the constraints.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from safecert.core.flowpipe.prediction import PredictionError
from safecert.core.graph import Node, substitute
from safecert.core.model.backup import Backup
from safecert.core.model.closed_loop import ClosedLoop
from safecert.core.model.domain import Domain
from safecert.core.premises.domains import limits_are_invariant, of_true_states
from safecert.core.premises.lifting import Lift


class TerminalSet:
    """One backup's terminal set, on a plant whose uncertainty has been lifted into its state.

    Attributes:
        prediction_error: bounds the error in the state that the controller sees.
        lift: the lifting of the uncertainty, or None if the plant is exact.
        loop: the closed loop on the lifted plant, once any phases are over.
        domain: the domain, with the lifted states as its last axes.
        barriers: the functions that are all non-negative exactly on the terminal set.
    """

    def __init__(self, loop: ClosedLoop, domain: Domain) -> None:
        if loop.backup.horizon_only:
            raise ValueError("a backup with no terminal set has no premises")
        loop, domain = loop.after_phases, of_true_states(domain, loop.timing.state_error)
        self.prediction_error = PredictionError(loop)
        self.lift = Lift(loop.plant) if loop.uncertainty else None
        if self.lift:
            loop, domain = replace(loop, plant=self.lift.plant), self.lift.domain(domain)
        if not limits_are_invariant(loop.plant, domain):
            raise ValueError("flows can cross a limit of the domain")
        self.loop, self.domain, self.barriers = loop, domain, set_barriers(loop.backup)

    @property
    def field(self) -> Sequence[Node]:
        """The rate of each state under the controller. With none, the inputs stay free."""
        return self.loop.nominal_field

    def on_grid(self, functions: Iterable[Node]) -> list[Node]:
        """Return functions of the state as functions of the domain's coordinates."""
        return substitute(functions, dict(zip(self.loop.plant.x, self.domain.grid.state)))


def set_barriers(backup: Backup) -> list[Node]:
    """Return the set's components if all must hold, and otherwise the one function for the set."""
    if backup.choose == len(backup.components):
        return list(dict.fromkeys(backup.components))
    return [backup.level]
