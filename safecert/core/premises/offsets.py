"""Decide whether a state that lies a little off the chart's surface may be certified."""

from collections.abc import Callable
from enum import Enum, auto
from typing import Any

from safecert.core.model.chart import Chart
from safecert.core.model.domain import Domain
from safecert.core.model.problem import Problem
from safecert.core.model.verdict import Reason, Verdict, weakest

_ASSUMED, _HARMFUL = Verdict.unknown(Reason.ASSUMED), Verdict.unknown(Reason.OFF_CHART)


class Offsets(Enum):
    """What sampled flows show. With `CALM`, no mode grows, and all along the surface decay."""

    GROW = auto()
    CALM = auto()
    UNKNOWN = auto()


def harmless_offsets(
    problem: Problem,
    domain: Domain,
    at_rest: Callable[[int], Offsets],
    in_all_states: Callable[[int], list[Verdict[Any] | None]],
) -> Verdict[Any]:
    """Return the verdict on the claim that a small offset does no harm. It is never proved.

    The claim holds if each backup's premises hold `in_all_states`. Rounding moves nearly every
    state off a curved surface, so there it is assumed, unless a loop may amplify an offset.
    """
    # A state with a constant rate has limits off the surface, which must hold every state near it.
    # They do if that state is fixed on the surface, or if the surface has the same limits.
    pairs = zip(problem.plant.dynamics, domain.grid.state)
    unlimited = sum(r.constant and not x.constant for r, x in pairs) > len(domain.limited_axes)
    for index, backup in enumerate(problem.backups if domain.on_surface else ()):
        offsets = None if backup.horizon_only else at_rest(index)
        if offsets is None or (offsets is Offsets.CALM and Chart(domain.grid).curved):
            continue
        found = [] if unlimited else in_all_states(index)
        verdict = weakest([one or _HARMFUL for one in found] or [_HARMFUL])
        needs_proof = offsets is Offsets.GROW or problem.requirements.proved_premises
        if not (verdict.proved if needs_proof else verdict.supported):
            return _HARMFUL
    return _ASSUMED
