"""The premises that a verdict rests on: invariance, containment, input bounds, and with a period
the held premise.

A flow counts only while it keeps the constraints, so each is about `K`, the terminal set's part
within them. Samples near the grid look for a counterexample first, since they find the worst one
fast. The branch and bound then covers all of `K`. Where it cannot decide, more samples follow.
"""

from safecert.auditing.case import Case
from safecert.auditing.containment import containment
from safecert.auditing.held import held
from safecert.auditing.inputs import input_bounds
from safecert.auditing.invariance import invariance
from safecert.support.results import Check


def decide_premises(case: Case) -> list[Check]:
    site, checks = case.site, [invariance(case), containment(case), input_bounds(case)]
    if site.problem.period and site.backup.controller:
        checks.append(held(case, [check.name for check in checks if check.result == "fail"]))
    return checks
