"""The period of a filter that holds its input, from a study or from a caller."""

from collections.abc import Iterable

from safecert.core.model.backup import Backup
from safecert.core.model.timing import Timing
from safecert.study import limits


def unfit(period: float, backups: Iterable[Backup]) -> str | None:
    """Why a positive period cannot serve these backups, if it cannot."""
    for backup in (backup for backup in backups if backup.horizon):
        horizon = f"the horizon of '{backup.name}', {backup.horizon:g}"
        if backup.horizon > period * limits.PERIODS:
            return f"{period:g} fits more than {limits.PERIODS:,} times into {horizon}"
        if not Timing(period).periods_within(backup.horizon):
            return f"{period:g} is longer than {horizon}. Shorten it, or lengthen the horizon."
    return None
