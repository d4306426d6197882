"""Decides whether a state that lies a little off the chart's surface may be certified."""

from typing import Any

import numpy as np

from safecert.core.barrier.barriers import Barriers
from safecert.core.model.chart import ON_SURFACE, Chart
from safecert.core.model.verdict import Reason, Verdict, weakest
from safecert.jobs.audit.case import Case
from safecert.jobs.audit.premises import decide_premises
from safecert.steering.falsification.area import within_grid
from safecert.steering.falsification.inspection import Inspection
from safecert.steering.falsification.rest import Offsets, offsets_at_rest
from safecert.steering.falsification.space import SearchSpace
from safecert.support.arrays import Array

_ASSUMED, _HARMFUL = Verdict.unknown(Reason.ASSUMED), Verdict.unknown(Reason.OFF_CHART)


def offset_verdict(barriers: Barriers, states: Array) -> Verdict[Any]:
    """Return the verdict on the claim that a small offset does no harm, at these states too.

    That is so if the premises hold in all states. Rounding moves nearly every state off a curved
    surface, so there an offset is assumed to be rounding, unless the closed loop may amplify it.
    """
    space = SearchSpace.of(barriers).holding(states)
    verdicts, barriers = [_ASSUMED], space.barriers
    if not space.domain.on_surface:
        return _ASSUMED
    with np.errstate(all="ignore"):
        curved = Chart(barriers.problem.grid).curved
        for index, backup in enumerate(space.problem.backups):
            if backup.horizon_only:
                continue
            offsets = offsets_at_rest(barriers, index)
            if curved and offsets is Offsets.CALM:
                continue
            verdicts.append(verdict := _in_all_states(space, index))
            needs_proof = offsets is Offsets.GROW or space.problem.requirements.proved_premises
            if not (verdict.proved if needs_proof else verdict.supported):
                return _HARMFUL
    return weakest(verdicts)


def _in_all_states(space: SearchSpace, index: int) -> Verdict[Any]:
    """Return the verdict on all of a backup's premises, with no surface assumed."""
    grid, everywhere = space.domain.grid, space.off_the_chart()
    # A state with a constant rate has limits there, which must hold every state near the surface.
    # They do if that state is fixed on the surface, or if the surface has the same limits.
    rates, limits = space.problem.plant.dynamics, len(space.domain.limited_axes)
    if sum(rate.constant and not state.constant for rate, state in zip(rates, grid.state)) > limits:
        return _HARMFUL
    box, margin = everywhere.domain.grid, ON_SURFACE * Chart(grid).size
    everywhere = everywhere.holding(np.array([box.lower - margin, box.upper + margin]))
    near_set = space.barriers.chart(within_grid(space.barriers, index).inside[:64])
    inspection = Inspection(everywhere, index, near_set=near_set)
    checks = decide_premises(Case(inspection)) if len(inspection.samples) else []
    return weakest([check.verdict or _HARMFUL for check in checks] or [_HARMFUL])
