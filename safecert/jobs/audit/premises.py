"""The check of each premise that `core.premises` lists.

Every check goes the same way. Samples near the grid look for a counterexample first, since they
find the worst one quickly. The core then attempts the premise's claims over all of `K`, the
terminal set's part within the constraints. Where it cannot decide, costlier searches follow. If
none finds a counterexample, the check carries the core's verdict.
"""

from collections.abc import Callable

from safecert.core.model.status import HELD
from safecert.jobs.audit.case import Case
from safecert.jobs.audit.containment import containment
from safecert.jobs.audit.held import held
from safecert.jobs.audit.inputs import input_bounds
from safecert.jobs.audit.invariance import invariance
from safecert.storage.checks import Check

_CHECKS: dict[str, Callable[[Case], Check]] = {
    "invariance": invariance,
    "containment": containment,
    "input_bounds": input_bounds,
    HELD: held,
}


def decide_premises(case: Case) -> list[Check]:
    """Return a check for each premise that the backup has."""
    return [_CHECKS[name](case) for name in case.premises.names]
