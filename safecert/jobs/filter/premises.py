"""Audit the premises that a filter's guarantee rests on, and say what a guarantee lacks."""

from collections.abc import Iterable
from typing import Any

from safecert.core.guard.assurance import Assurance
from safecert.core.guard.decision import FallbackCause
from safecert.core.model.backup import Backup
from safecert.core.model.problem import Problem
from safecert.core.model.status import HELD, PREMISE_NAMES
from safecert.core.model.verdict import Reason, Verdict
from safecert.jobs.audit.audit import check_premises
from safecert.jobs.audit.offsets import offset_verdict
from safecert.steering.falsification.space import SearchSpace
from safecert.steering.hints import barriers_of
from safecert.storage.checks import Check
from safecert.support.message import Message, Text, duration, equation

NO_PERIOD = "with no period, nothing is guaranteed for an input that is held"


class Premises:
    """The audited premises of a problem that has a period.

    They are decided here, unless `checks` and `offsets` come from an audit of the same problem.

    Attributes:
        checks: the audit's checks of the premises.
        offsets: the verdict on whether a small offset from the chart's surface does no harm.
        faults: the last check that fails, for each backup that has one.
        assurance: the verdicts, as the guard takes them.
    """

    def __init__(
        self,
        problem: Problem,
        checks: Iterable[Check] | None = None,
        offsets: Verdict[Any] | None = None,
    ) -> None:
        barriers, required = barriers_of(problem), problem.requirements.reach
        checks = check_premises(barriers).checks if checks is None else checks
        self.checks = [check for check in checks if check.name in (*PREMISE_NAMES, HELD)]
        self.faults = {check.backup: check for check in self.checks if check.result == "fail"}
        verdicts: dict[str, dict[str, Verdict[Any]]] = {}
        for check in self.checks:
            if check.backup and check.verdict:
                verdicts.setdefault(check.backup, {})[check.name] = check.verdict
        domain = SearchSpace.of(barriers).holding(required).domain
        self.offsets = offsets or (
            offset_verdict(barriers, required) if domain.on_surface else None
        )
        self.assurance = Assurance(verdicts, domain, self.offsets, problem.timing.state_error)

    def caveat(self, backup: Backup, verdict: Verdict[Any]) -> Text:
        """Return why the guard gave no guarantee with this backup, given its verdict."""
        match verdict.cause:
            case Reason.UNRECOVERABLE:
                return FallbackCause.UNRECOVERABLE.value
            case Reason.HORIZON_ONLY:
                return horizon_caveat(backup)
            case Reason.NO_CONTROLLER:
                return f"the set '{backup.name}' has no controller"
            case Reason.OFF_CHART:
                return "the state is off the chart's surface, by more than is known to do no harm"
            case Reason.OUTSIDE_DOMAIN if verdict.witness:
                axis, value = verdict.witness
                return Message(
                    "the premises were not checked at {place}. "
                    "List such a state in [requirements] contains",
                    place=equation(axis, value, ".6g"),
                )
        if fault := self.faults.get(backup.name):
            return f"a premise of '{backup.name}' fails: " + fault.message
        return f"the audit found no state of the set '{backup.name}'"

    def advice(self, backup: Backup) -> Text | None:
        """Return how the study could give this backup a guarantee, if it has none."""
        if backup.horizon_only:
            return "For a guarantee, give the backup a terminal set."
        if not backup.controller:
            return "For a guarantee, give the set a controller that keeps it invariant."
        return self.faults[backup.name].advice if backup.name in self.faults else None


def horizon_caveat(backup: Backup) -> Message:
    """Return the caveat of a backup that has no terminal set."""
    return Message(
        "'{name}' has no set: it claims safety for {horizon} and nothing after",
        name=backup.name,
        horizon=duration(backup.horizon),
    )
