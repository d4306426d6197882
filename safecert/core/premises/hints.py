"""The hints that the proof of a premise takes. `steering.premises` has those that SafeCert uses."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from safecert.core.compiler.scan import Scan
from safecert.core.graph import Node
from safecert.core.premises.branching import BoxTest, Refuter, Splitter
from safecert.core.premises.frame import Frame
from safecert.support.arrays import Array


@dataclass(frozen=True)
class PremiseHints:
    """What samples of the terminal set suggest. A wrong hint can lose a proof, but cannot make one.

    On an uncertain plant, states and coordinates end with the lifted ones (see `lifting`).

    Attributes:
        centre: gives the set's middle in a frame. One turn of a periodic axis is searched about
            it, and the core checks that the turn is a whole one.
        splitter: makes what chooses the boxes to halve for one test, and where. The core makes the
            halves, and proves nothing if a box was dropped.
        speeds: gives each state's usual speed, which pads the first guess at an a priori
            enclosure. Picard's test checks that guess.
        inputs: for a set with no controller, makes what proposes an input for each box. It is
            given the barriers, and a kernel for their lower bounds over boxes. The core checks
            that the input is in `U`, and that it serves the whole box.
        may_hold: says whether a state constraint is worth trying to prove on the whole set. One
            that is not tried counts as cutting the set.
        violation: makes the refuter that ends such a try early.
    """

    centre: Callable[[Frame], Array]
    splitter: Callable[[BoxTest], Splitter]
    speeds: Callable[[], Array]
    inputs: Callable[[Frame, Sequence[Node], Scan], Callable[[Array], Array]]
    may_hold: Callable[[Node], bool]
    violation: Callable[[Node], Refuter]
