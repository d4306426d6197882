"""Check a filter's period against the backups, whether a study or a caller gives it."""

from collections.abc import Iterable

from safecert.core.model.backup import Backup
from safecert.core.model.timing import Timing
from safecert.study import limits


def why_unfit(period: float, backups: Iterable[Backup]) -> str | None:
    """Return why a positive period cannot serve these backups, or None if it can."""
    for backup in (backup for backup in backups if backup.horizon):
        horizon = f"the horizon of '{backup.name}', {backup.horizon:g}"
        if backup.horizon > period * limits.PERIODS:
            return f"{period:g} fits more than {limits.PERIODS:,} times into {horizon}"
        if not Timing(period).periods_within(backup.horizon):
            return f"{period:g} is longer than {horizon}. Shorten it, or lengthen the horizon."
    return None
