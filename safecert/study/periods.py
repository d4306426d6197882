"""The period of a filter that holds its input, from a study or from a caller."""

import math
from collections.abc import Iterable

from safecert.study import limits
from safecert.study.model import Backup


def periods_in(horizon: float, period: float) -> int:
    """Whole ones. `0.3 / 0.1` is 3."""
    return math.floor(horizon / period * (1 + 1e-12))


def periods_of(backup: Backup, period: float) -> int:
    """That a held flow may take to arrive; or with no terminal set, that it must last."""
    if backup.horizon_only:
        return math.ceil(backup.horizon / period * (1 - 1e-12))
    return periods_in(backup.horizon, period)


def unfit(period: float, backups: Iterable[Backup]) -> str | None:
    """Why a positive period cannot serve these backups, if it cannot."""
    for backup in (backup for backup in backups if backup.horizon):
        horizon = f"the horizon of '{backup.name}', {backup.horizon:g}"
        if backup.horizon > period * limits.PERIODS:
            return f"{period:g} fits more than {limits.PERIODS:,} times into {horizon}"
        if not periods_in(backup.horizon, period):
            return f"{period:g} is longer than {horizon}. Shorten it, or lengthen the horizon."
    return None
