"""Read `[flight]`, and check a filter's period against the delay and the backups."""

from collections.abc import Iterable

import numpy as np

from safecert.core.model.backup import Backup
from safecert.core.model.problem import unfit_widths
from safecert.core.model.timing import CONTINUOUS, Timing
from safecert.study import limits
from safecert.study.document import Entry
from safecert.study.scope import Scope

FLIGHT_KEYS = ("period", "delay", "state_error")
_SHORTEST_DELAY = 1e-9  # A smaller share of the period is most likely a slip in the units.


def read_flight(
    table: Entry, scope: Scope, states: tuple[str, ...], backups: Iterable[Backup]
) -> Timing:
    """Return the timing that the table states, which is continuous if there is no table."""
    if not table:
        return CONTINUOUS
    for key in FLIGHT_KEYS[1:]:
        if table.only(*FLIGHT_KEYS)[key] and not table["period"]:
            raise table[key].error("needs a period. Add the filter's step to [flight] as period.")
    period, delay = scope.positive(table["period"]), scope.number(table["delay"].otherwise(0), 0)
    if delay and not _SHORTEST_DELAY <= delay / period <= limits.PENDING * (1 + 1e-13):
        span = f"from {_SHORTEST_DELAY:g} to {limits.PENDING} periods"
        raise table["delay"].error(f"must be 0, or {span}, but it is {delay / period:.4g} periods")
    errors = scope.numbers(table["state_error"].otherwise(0))
    if cause := unfit_widths(errors, states):
        raise table["state_error"].error(cause)
    errors = errors + np.zeros(len(states))
    timing = Timing(period, delay, tuple(errors.tolist()) if errors.any() else ())
    if cause := why_unfit(timing, backups):
        raise table["period"].error(cause)
    return timing


def why_unfit(timing: Timing, backups: Iterable[Backup]) -> str | None:
    """Return why a positive period cannot serve the delay and these backups, or None if it can."""
    period = timing.period
    assert period
    if timing.delay > period * limits.PENDING * (1 + 1e-13):
        return f"{period:g} fits more than {limits.PENDING} times into the delay, {timing.delay:g}"
    for backup in (backup for backup in backups if backup.horizon):
        horizon = f"the horizon of '{backup.name}', {backup.horizon:g}"
        if backup.horizon > period * limits.PERIODS:
            return f"{period:g} fits more than {limits.PERIODS:,} times into {horizon}"
        if not timing.periods_within(backup.horizon):
            return f"{period:g} is longer than {horizon}. Shorten it, or lengthen the horizon."
        phases = sum(timing.periods_covering(phase.duration) for phase in backup.phases)
        if phases > timing.periods_within(backup.horizon):
            length = f"{phases * period:g} in whole periods of {period:g}"
            return f"the phases last for {length}, which is longer than {horizon}"
    return None
