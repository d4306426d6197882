"""What the guard asks of the rest of the filter. None of it can lead to a false guarantee."""

from collections.abc import Sequence
from dataclasses import dataclass

from safecert.core.compiler.procedure import Body, scalars, vector
from safecert.core.graph import Node
from safecert.core.model.problem import Problem


@dataclass(frozen=True)
class Advice:
    """Statements that the guard runs when it wants a hint, and the variables that carry those.

    The statements see none of the guard's own variables, so all that they can do is to hint.

    Attributes:
        estimate: the guard's copy of the state that the filter was given, for them to read.
        predicted: the same for the state that is expected when the input takes effect.
        proposal: the input to try.
        levels: for each backup, a number that ranks it. One that is negative says that the state is
            outside its safe set.
        stand_ins: for each backup with no controller, the input to take for its own.
        point: the estimate's coordinates on the chart, if the premises assume its surface.
        renewed: positive if a retry, or the way back, has made a new proposal.
        first: sets the first `proposal`, the `levels` and the `point`.
        retries: each runs if all proposals so far were refused.
        before_search: runs after those, and sets the `stand_ins` and the proposal to stay near.
        way_back: runs if no input could be verified.
    """

    estimate: Sequence[Node]
    predicted: Sequence[Node]
    proposal: Sequence[Node]
    levels: Sequence[Node]
    stand_ins: Sequence[Node]
    point: Sequence[Node]
    renewed: Node
    first: Body = ()
    retries: Sequence[Body] = ()
    before_search: Body = ()
    way_back: Body = ()

    @staticmethod
    def blank(problem: Problem, coordinates: int) -> Advice:
        """Return new variables, with no statements."""
        n, m = len(problem.plant.x), len(problem.plant.u)
        bare = sum(not backup.controller for backup in problem.backups)
        return Advice(
            vector("given state", n),
            vector("expected state", n),
            vector("proposal", m),
            vector("ranks", len(problem.backups)),
            vector("stand ins", bare * m),
            vector("chart point", coordinates),
            scalars("renewed")[0],
        )
