"""What a proof needs before it starts: a small enough study, and verdicts on its premises."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Literal, NamedTuple

from safecert.core.barrier.barriers import Barriers
from safecert.core.cover.terminal import Terminal
from safecert.core.graph import walk
from safecert.core.model.backup import Backup
from safecert.core.model.domain import Domain
from safecert.core.model.problem import Problem
from safecert.core.model.status import HELD, PREMISE_NAMES
from safecert.core.model.timing import Timing
from safecert.core.model.verdict import Reason, Verdict, weakest
from safecert.errors import InputError
from safecert.jobs.audit.audit import decide_backup
from safecert.storage.checks import Check

_EFFORT = 8  # A proof gives each premise this many times the audit's work.
_MOST_STATES = 16
_MOST_OPERATIONS = 3000

PremiseWord = Literal["proved", "assumed", "false"]


class Audited(NamedTuple):
    """One backup's terminal set, and the checks of its premises that fail."""

    terminal: Terminal
    faults: list[Check]


def check_size(problem: Problem) -> None:
    """Raise `InputError` if the problem's flowpipes would be too large to compile."""
    plant = problem.plant
    size = max(len(walk([*plant.dynamics, *b.laws])) for b in problem.backups)
    if len(plant.states) > _MOST_STATES or size > _MOST_OPERATIONS:
        raise InputError(
            f"a proof is limited to {_MOST_STATES} states and {_MOST_OPERATIONS:,} operations in a "
            f"closed loop; this study has {len(plant.states)} and {size:,}"
        )


def audit_backup(barriers: Barriers, index: int) -> Audited:
    """Decide one backup's premises, with more work than the audit gives them."""
    backup, timing = barriers.problem.backups[index], barriers.problem.timing
    if backup.horizon_only:
        return from_checks(backup, timing, [], None)
    return from_checks(backup, timing, *decide_backup(barriers, index, _EFFORT))


def from_checks(
    backup: Backup, timing: Timing, checks: Iterable[Check], domain: Domain | None
) -> Audited:
    """Return what an audit's checks say of one backup. They speak for the states of `domain`."""
    premises = [c for c in checks if c.backup == backup.name and c.name in (*PREMISE_NAMES, HELD)]
    verdicts = {
        name: weakest(_verdict(check) for check in premises if check.name == name)
        for name in dict.fromkeys(check.name for check in premises)
    }
    faults = [check for check in premises if check.result == "fail"]
    return Audited(Terminal.of(backup, timing, verdicts, domain), faults)


def _verdict(check: Check) -> Verdict[Any]:
    """Return the check's verdict. A check that an earlier release stored may have none."""
    cause = Reason.PREMISE_FAILS if check.result == "fail" else Reason.ASSUMED
    return check.verdict or Verdict.unknown(cause)


def premise_words(terminal: Terminal) -> dict[str, PremiseWord]:
    """Return the word that a proof's summary has for each premise."""
    return {
        name: "proved" if verdict.proved else "assumed" if verdict.supported else "false"
        for name, verdict in terminal.premises.items()
    }


def assumptions(problem: Problem, terminals: Sequence[Terminal]) -> Iterator[str]:
    """Yield a sentence for each thing that "safe ever after" rests on, and that is not proved."""
    for name, terminal in zip(problem.backup_names, terminals):
        if terminal.usable:
            for premise, verdict in terminal.premises.items():
                if not verdict.proved:
                    yield f"The {premise} of {name}: neither proved nor refuted."
    if any(terminal.assumes_surface for terminal in terminals):
        yield "Flows stay on the chart's surface, on which alone the premises are proved."
