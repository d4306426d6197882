"""What a tube may take for granted about a terminal set: the audit's premises, with more work."""

from dataclasses import dataclass, replace

import numpy as np

from safecert.auditing.case import Case
from safecert.auditing.premises import decide_premises
from safecert.auditing.space import Space
from safecert.auditing.surface import inspect
from safecert.graph import Node, minimum, parameter
from safecert.kernels.barriers import Barriers
from safecert.runs.status import PREMISE_NAMES
from safecert.support.results import Check

_EFFORT = 8  # times the audit's


@dataclass(frozen=True)
class Terminal:
    """The `premises` speak for the set's part within `box`, where `arrival` is non-negative.

    A tube may stop there `early` only if nothing at all is assumed.
    """

    premises: dict[str, str]
    box: dict[str, tuple[float, float]]
    arrival: Node
    early: bool
    on_surface: bool
    faults: list[Check]

    @property
    def refuted(self) -> bool:
        return bool(self.faults)


def prove_terminal(barriers: Barriers, index: int) -> Terminal:
    level = barriers.problem.backups[index].level
    premises = dict.fromkeys(PREMISE_NAMES, "assumed")
    with np.errstate(all="ignore"):
        site = inspect(Space.of(Barriers(replace(barriers.problem, period=None))), index)
        checks = decide_premises(Case(site, _EFFORT)) if len(site.samples) else []
    space, faults = site.space, [check for check in checks if check.result == "fail"]
    premises |= {check.name: "proved" for check in checks if check.outcome == "proved"}
    premises |= {check.name: "false" for check in faults}
    early = set(premises.values()) == {"proved"} and not space.grid.has_chart
    sides = []
    for coordinate, low, high in (
        zip(space.grid.coordinates, space.lower, space.upper) if early else ()
    ):
        x = site.problem.plant.x[space.grid.state.index(coordinate)]
        # A limit short of `far` is one that no state crosses, so a flow from the grid is within it.
        sides += [x + parameter(space.far)] * bool(low == -space.far) + [
            parameter(space.far) - x
        ] * bool(high == space.far)
    box = dict(zip(space.lowered(space.grid.names), zip(space.lower, space.upper)))
    return Terminal(premises, box, minimum([level, *sides]), early, space.grid.has_chart, faults)
