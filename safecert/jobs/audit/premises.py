"""The premises that a verdict rests on: invariance, containment, input bounds, and with a period
the held premise.

A flow counts only while it keeps the constraints, so each is about `K`, the terminal set's part
within them. Samples near the grid look for a counterexample first, since they find the worst one
fast. The branch and bound then covers all of `K`. Where it cannot decide, more samples follow.
"""

from safecert.jobs.audit.case import Case
from safecert.jobs.audit.containment import containment
from safecert.jobs.audit.held import held
from safecert.jobs.audit.inputs import input_bounds
from safecert.jobs.audit.invariance import invariance
from safecert.storage.checks import Check


def decide_premises(case: Case) -> list[Check]:
    site, checks = case.site, [invariance(case), containment(case), input_bounds(case)]
    if site.problem.period and site.backup.controller:
        checks.append(held(case, [check.name for check in checks if check.result == "fail"]))
    return checks
