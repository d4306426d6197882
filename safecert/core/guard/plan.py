"""All that the guard keeps from one call to the next."""

from collections.abc import Sequence
from dataclasses import dataclass

from safecert.core.compiler.procedure import scalars, vector
from safecert.core.flowpipe.prediction import unknown_input
from safecert.core.graph import ZERO, Node, parameter
from safecert.core.graph.carried import Carried
from safecert.core.model.problem import Problem


@dataclass(frozen=True)
class Start(Carried):
    """What is known at one call, and so where its flowpipes start.

    Attributes:
        estimate: the state that the filter was given.
        pending: the inputs that are under way, oldest first.
        unknown: how many of those, from the oldest, the guard did not give.
        predicted: the state that is expected once they have all been flown.
    """

    estimate: Sequence[Node]
    pending: Sequence[Node]
    unknown: Node
    predicted: Sequence[Node]

    @staticmethod
    def variables(problem: Problem) -> Start:
        n, waiting = len(problem.plant.x), problem.timing.pending * len(problem.plant.u)
        (unknown,) = scalars("unknown inputs")
        return Start(
            vector("estimate", n), vector("pending", waiting), unknown, vector("predicted", n)
        )


@dataclass(frozen=True)
class Plan(Carried):
    """The inputs that are under way, and the *committed plan*: the flow that was last verified.

    Attributes:
        pending: as in `Start`, for the next call.
        unknown: as in `Start`, for the next call.
        age: the periods from the call that verified the flow to the next call, or 0 if there is no
            verified flow.
        guaranteed: 1 if the last call gave the guarantee, and otherwise 0.
        backup: the index of the backup that the flow flies.
        origin: the entries of the `Start` of the call that verified it.
        input: the input of that call.
        own: 1 if that was the backup's own first input, and 0 if the backup took over after it.
    """

    pending: Sequence[Node]
    unknown: Node
    age: Node
    guaranteed: Node
    backup: Node
    origin: Sequence[Node]
    input: Sequence[Node]
    own: Node

    @staticmethod
    def variables(problem: Problem) -> Plan:
        start, m = Start.variables(problem), len(problem.plant.u)
        names = "unknown", "age", "guaranteed", "backup", "own"
        unknown, age, guaranteed, backup, own = scalars(*(f"plan {name}" for name in names))
        pending, u = vector("plan pending", len(start.pending)), vector("plan input", m)
        origin = vector("plan origin", len(start.flat()))
        return Plan(pending, unknown, age, guaranteed, backup, origin, u, own)

    @staticmethod
    def first(problem: Problem) -> Plan:
        """Return the constants of the plan before any call, when any input may be under way."""
        count, blank = problem.timing.pending, Plan.variables(problem)
        pending = unknown_input(problem.input_set)[0] * count
        origin, u = [ZERO] * len(blank.origin), [ZERO] * len(blank.input)
        return Plan(pending, parameter(count), ZERO, ZERO, ZERO, origin, u, ZERO)
