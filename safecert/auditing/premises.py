"""The three premises that a verdict rests on: invariance, containment and input bounds.

A flow counts only while it keeps the constraints, so each is about `K`, the terminal set's part
within them. Samples near the grid look for a counterexample first, since they find the worst one
fast. The branch and bound then covers all of `K`. Where it cannot decide, more samples follow.
"""

from safecert.auditing.case import Case
from safecert.auditing.containment import containment
from safecert.auditing.inputs import input_bounds
from safecert.auditing.inspection import Inspection
from safecert.auditing.invariance import invariance
from safecert.support.results import Check


def decide_premises(site: Inspection, effort: float = 1) -> list[Check]:
    """`effort` multiplies the work of the branch and bound. At 0, there are only samples."""
    case = Case(site, effort)
    return [invariance(case), containment(case), input_bounds(case)]
