"""The hints that the status of a state needs. `steering.hints` has the ones that SafeCert uses."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from safecert.core.barrier.disturbed import DisturbanceSearch, DisturbedFlow
from safecert.core.barrier.lp.margins import MarginSolver
from safecert.core.flowpipe.control import StepControl
from safecert.core.flowpipe.equations import RelationSearch
from safecert.core.flowpipe.recovery import Recovery
from safecert.core.flowpipe.system import System
from safecert.core.model.closed_loop import ClosedLoop
from safecert.core.model.grid import Grid
from safecert.support.arrays import Array


@dataclass(frozen=True)
class Hints:
    """Searches whose answers the core checks before it uses them.

    Attributes:
        margins: looks for the input with the best margin. The core moves that input into `U` and
            evaluates the margin there itself.
        disturbance: looks for the disturbance that lowers `h` most. Whatever this finds, a backup's
            flow counts as recovering a state only if a flowpipe shows it.
        step_control: chooses a flowpipe's steps. The core checks that each step is valid.
        accuracies: lists how finely the flowpipe from a state is tried.
        first_splits: given the barriers and a backup's index, chooses which unknown constants to
            halve first. The core makes the halves.
        nearest_on_chart: looks for the coordinates nearest to each state, given any state error.
            The core measures the distance.
        relations: guesses the equations of a chart's surface. The core checks them exactly.
    """

    margins: MarginSolver
    disturbance: Callable[[DisturbedFlow], DisturbanceSearch]
    step_control: Callable[[System], StepControl]
    accuracies: Callable[[ClosedLoop], Sequence[float]]
    first_splits: Callable[[Any, int, Recovery], Sequence[Array]]
    nearest_on_chart: Callable[[Grid, Array, Sequence[float]], Array]
    relations: RelationSearch
