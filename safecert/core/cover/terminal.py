"""What a tube may take for granted about a terminal set: the audit's premises, with more work."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from safecert.core.barrier.barriers import Barriers
from safecert.core.model.backup import Backup
from safecert.core.model.status import PREMISE_NAMES
from safecert.core.model.timing import CONTINUOUS
from safecert.jobs.audit.audit import decide_backup
from safecert.storage.checks import Check

_EFFORT = 8  # times the audit's


@dataclass(frozen=True)
class Terminal:
    """The `premises` speak for the set's part within `box`, and perhaps only `on_surface`."""

    premises: dict[str, str]
    box: dict[str, tuple[float, float]]
    on_surface: bool
    faults: list[Check]

    @classmethod
    def of(cls, backup: Backup, checks: Iterable[Check], on_surface: bool) -> "Terminal":
        """As an audit found it."""
        own = [c for c in checks if c.backup == backup.name and c.name in PREMISE_NAMES]
        faults = [check for check in own if check.result == "fail"]
        premises = dict.fromkeys(() if backup.horizon_only else PREMISE_NAMES, "assumed")
        premises |= {
            check.name: "proved" for check in own if check.verdict and check.verdict.proved
        }
        return cls(premises | {check.name: "false" for check in faults}, {}, on_surface, faults)

    @property
    def refuted(self) -> bool:
        return bool(self.faults)

    @property
    def early(self) -> bool:
        """Whether a tube may stop in the set before the horizon: if nothing at all is assumed."""
        return set(self.premises.values()) == {"proved"} and not self.on_surface


def prove_terminal(barriers: Barriers, index: int) -> Terminal:
    if (backup := barriers.problem.backups[index]).horizon_only:
        return Terminal.of(backup, [], on_surface=False)
    checks, domain = decide_backup(barriers.of(barriers.problem.timed(CONTINUOUS)), index, _EFFORT)
    box = dict(zip(domain.grid.names, zip(domain.lower, domain.upper)))
    return replace(Terminal.of(backup, checks, domain.on_surface), box=box)
