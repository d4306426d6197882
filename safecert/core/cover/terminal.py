"""What a proof may take for granted about each terminal set, given the verdicts on its premises."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from safecert.core.model.backup import Backup
from safecert.core.model.domain import Domain
from safecert.core.model.status import HELD, PREMISE_NAMES
from safecert.core.model.timing import Timing
from safecert.core.model.verdict import Reason, Verdict


@dataclass(frozen=True)
class Terminal:
    """The verdict on each premise of one backup, by name, and the states that they speak for.

    A `horizon_only` backup has no premises, and so no `domain`. With a period, a set that has no
    controller `lacks_controller`: it has no held flow, and proves nothing.
    """

    premises: Mapping[str, Verdict[Any]]
    domain: Domain | None
    lacks_controller: bool = False

    @classmethod
    def of(
        cls,
        backup: Backup,
        timing: Timing,
        verdicts: Mapping[str, Verdict[Any]],
        domain: Domain | None,
    ) -> Terminal:
        """Return the terminal set with these verdicts. A premise that has none is `ASSUMED`.

        That happens if the audit found no state of the set. The backup stays usable, since a proved
        cell claims only that its flows reach the set, and that rests on no premise. A proof lists
        each premise that it assumes for staying there.
        """
        lacks_controller = timing.held and backup.controller is None
        names = [*PREMISE_NAMES, *[HELD] * (timing.held and not lacks_controller)]
        assumed = dict.fromkeys(
            () if backup.horizon_only else names, Verdict.unknown(Reason.ASSUMED)
        )
        return cls({**assumed, **verdicts}, domain, lacks_controller)

    @property
    def usable(self) -> bool:
        """True unless a premise fails. A backup that is not usable proves nothing."""
        return all(verdict.supported for verdict in self.premises.values())

    @property
    def assumes_surface(self) -> bool:
        """True if the premises are about a chart's surface, and assume that flows stay on it."""
        return self.domain is not None and self.domain.on_surface

    @property
    def may_stop_early(self) -> bool:
        """True if a flow that enters the set is proved to stay in it, with nothing assumed."""
        if self.domain is None or self.assumes_surface or not self.premises:
            return False
        return all(verdict.proved for verdict in self.premises.values())


class UsableBackup(NamedTuple):
    """What a `Prover` needs of a `Terminal`. It holds no graphs, so it can go to a worker."""

    backup: int
    may_stop_early: bool


def usable_backups(terminals: Sequence[Terminal]) -> tuple[UsableBackup, ...]:
    """Return the backups that a proof may use, given the terminal set of each one in order."""
    usable = ((j, t) for j, t in enumerate(terminals) if t.usable and not t.lacks_controller)
    return tuple(UsableBackup(j, t.may_stop_early) for j, t in usable)
