"""Gathers the evidence on whether a small offset from the chart's surface does harm."""

from functools import partial
from typing import Any

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.model.chart import ON_SURFACE, Chart
from safecert.core.model.verdict import Verdict
from safecert.core.premises.offsets import harmless_offsets
from safecert.jobs.audit.case import Case
from safecert.jobs.audit.premises import decide_premises
from safecert.steering.falsification.area import within_grid
from safecert.steering.falsification.inspection import Inspection
from safecert.steering.falsification.rest import offsets_at_rest
from safecert.steering.falsification.space import SearchSpace
from safecert.support.arrays import Array


def offset_verdict(barriers: Barriers, states: Array) -> Verdict[Any]:
    """Return the verdict on the claim that a small offset does no harm, at these states too."""
    space = SearchSpace.of(barriers).holding(states)
    evidence = partial(offsets_at_rest, space.barriers), partial(_in_all_states, space)
    with np.errstate(all="ignore"):
        return harmless_offsets(space.problem, space.domain, *evidence)


def _in_all_states(space: SearchSpace, index: int) -> list[Verdict[Any] | None]:
    """Return the verdict on each of a backup's premises, with no surface assumed."""
    everywhere = space.off_the_chart()
    box, margin = everywhere.domain.grid, ON_SURFACE * Chart(space.domain.grid).size
    everywhere = everywhere.holding(np.array([box.lower - margin, box.upper + margin]))
    near_set = space.barriers.chart(within_grid(space.barriers, index).inside[:64])
    inspection = Inspection(everywhere, index, near_set=near_set)
    checks = decide_premises(Case(inspection)) if len(inspection.samples) else []
    return [check.verdict for check in checks]
