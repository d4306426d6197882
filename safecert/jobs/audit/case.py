"""What the checks of one backup's premises share: its samples, and the core's proof of it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from safecert.core.graph import Node
from safecert.core.model.verdict import Reason, Verdict
from safecert.core.premises.claims import Claim
from safecert.core.premises.premises import Premises
from safecert.jobs.audit.findings import beyond_the_grid, domain_scope, finding, sampling_scope
from safecert.steering.falsification.inspection import Inspection
from safecert.steering.falsification.periods import Periods
from safecert.steering.premises.hints import premise_hints
from safecert.steering.premises.refuters import Refuters
from safecert.steering.search import Field
from safecert.storage.checks import Check
from safecert.support.arrays import Array
from safecert.support.locks import once
from safecert.support.message import Text, joined

BEYOND_CONSTRAINTS = "beyond the constraints only, where no counted flow goes"


class Case:
    """One backup under audit. Its terminal set must have some samples.

    Attributes:
        effort: a factor on the work of the branch and bound. At 0, none is run.
        premises: the core's proof, which alone can say that a premise is proved.
        overhangs: whether some samples of the set break a state constraint.
        shorter_periods: for each period that fails, a shorter one that passes, or None.
    """

    def __init__(self, inspection: Inspection, effort: float = 1) -> None:
        self.inspection, self.effort, self.refuters = inspection, effort, Refuters(inspection)
        space, hints = inspection.space, premise_hints(inspection, self.refuters)
        self.premises = Premises(space.problem.loop(inspection.backup), space.domain, hints, effort)
        self.overhangs = not inspection.allowed(inspection.samples).all()
        self.shorter_periods: dict[float, float | None] = {}

    @once
    def periods(self) -> Periods:
        return Periods(self.inspection)

    def counterexample(self, claim: Claim, fault: Field, functions: Sequence[Node]) -> Array | None:
        """Attempt a claim, and return a point of `K` where `fault` is positive if one is found.

        `fault` is computed from `functions`. A point at which those overflow does not count.
        """
        near = self.inspection

        def faulty(points: Array) -> Array:
            found = near.holds(points) & (fault(points) > 0)
            found[found] = ~near.overflows(functions, points[found])
            return np.asarray(found)

        def worst_sample(inspection: Inspection) -> Array | None:
            point = inspection.least(lambda points: -fault(points), constrained=True)[0]
            return point if faulty(point[None])[0] else None

        if (point := worst_sample(near)) is not None:
            return point
        verdict = self.premises.attempt(claim, self.refuters.any_point(faulty))
        if verdict.settled or not near.far:
            return verdict.witness
        return worst_sample(near.far)

    def unrefuted(
        self,
        name: str,
        message: Text,
        result: Literal["pass", "warn"] = "pass",
        advice: Text | None = None,
        point: Array | None = None,
    ) -> Check:
        """Return the check of a premise to which the searches found no counterexample.

        It is proved if the core says so, and otherwise only sampled.
        """
        verdict, domain = self.premises.unrefuted(name), domain_scope(self.inspection.space)
        sampled = None if verdict.proved else sampling_scope(self.inspection)
        return replace(
            finding(self.inspection, name, result, message, advice, point),
            verdict=verdict,
            scope=joined("; ", filter(None, [domain, sampled])) or None,
        )

    def refuted(self, name: str, message: Text, advice: Text, point: Array) -> Check:
        """Return the check of a premise to which `point` is a counterexample."""
        if beyond := beyond_the_grid(self.inspection, point):
            message, advice = joined(". ", [message, beyond[0]]), beyond[1]
        check = finding(self.inspection, name, "fail", message, advice, point)
        check = replace(check, scope=domain_scope(self.inspection.space))
        return self.rejected(check, Verdict.refuted_by(check.state))

    def uncheckable(self, name: str, message: str, point: Array) -> Check:
        """Return the check of a premise whose function has no usable rate at `point`.

        No state is known to break the premise, but it fails: the filter's rows mean nothing there.
        """
        advice = "Write it as a continuous function with a slope where it changes sign."
        check = finding(self.inspection, name, "fail", message, advice, point)
        return self.rejected(check, Verdict.unknown(Reason.UNCHECKABLE))

    def rejected(self, check: Check, verdict: Verdict[Any]) -> Check:
        """Return a failed check with its verdict, which the core's proof is told of."""
        self.premises.reject(check.name, verdict)
        return replace(check, verdict=verdict)
