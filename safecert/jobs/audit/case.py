"""What the checks of one backup's premises share, and how they word an outcome."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from safecert.core.graph import Node
from safecert.core.model.verdict import PROVED, Reason, Verdict
from safecert.core.premises.branching import Decision
from safecert.core.premises.deciding import Decider
from safecert.steering.falsification.inspection import Inspection
from safecert.steering.falsification.periods import Periods
from safecert.steering.search import Field
from safecert.storage.checks import Check
from safecert.support.arrays import Array
from safecert.support.locks import once

BEYOND_CONSTRAINTS = "beyond the constraints only, where no counted flow goes"


class Case:
    """`cutting` holds the constraints that the set is not proved to lie within.

    `effort` multiplies the work of the branch and bound. At 0, there are only samples.
    """

    def __init__(self, site: Inspection, effort: float = 1) -> None:
        self.site, self.effort, self.decider = site, effort, Decider(site, effort)
        clear = self.decider.clear_of(site.problem.psi)
        self.cutting = [c for c in site.problem.constraints if c.value not in clear]
        self.walls = [constraint.value for constraint in self.cutting]
        self.overhangs = not site.allowed(site.samples).all()
        self.remedies: dict[float, float | None] = {}  # for a period that fails, one that passes

    @once
    def periods(self) -> Periods:
        return Periods(self.site)

    def holds(
        self,
        name: str,
        proved: bool,
        message: str,
        result: Literal["pass", "warn"] = "pass",
        advice: str | None = None,
        point: Array | None = None,
    ) -> Check:
        check = self.site.check(name, result, message, advice, point)
        scopes = [self.site.space.scope, None if proved else self._sampled_scope()]
        scope = "; ".join(filter(None, scopes)) or None
        return replace(
            check, verdict=PROVED if proved else Verdict.unknown(Reason.SAMPLED), scope=scope
        )

    def false(self, name: str, message: str, advice: str, point: Array) -> Check:
        where, instead = self._beyond_the_grid(point)
        check = self.site.check(name, "fail", message + where, instead or advice, point)
        return replace(check, verdict=Verdict.refuted_by(check.state), scope=self.site.space.scope)

    def uncheckable(self, name: str, message: str, point: Array) -> Check:
        """No state is known to break the premise, but the filter's rows mean nothing there."""
        advice = "Write it as a continuous function with a slope where it changes sign."
        return replace(
            self.site.check(name, "fail", message, advice, point),
            verdict=Verdict.unknown(Reason.UNCHECKABLE),
        )

    def everywhere(
        self,
        fault: Field,
        functions: Sequence[Node],
        prove: Callable[[Field], Decision[Array]],
    ) -> Decision[Array]:
        """That `fault`, which comes from `functions`, is nowhere positive on `K`."""
        site = self.site

        def faulty(points: Array) -> Array:
            found = site.holds(points) & (fault(points) > 0)
            found[found] = ~site.overflows(functions, points[found])
            return np.asarray(found)

        def sampled(where: Inspection | None) -> Decision[Array] | None:
            if where is None:
                return None
            point = where.least(lambda points: -fault(points), constrained=True)[0]
            return Decision(fault=point) if faulty(point[None])[0] else None

        if found := sampled(site):
            return found
        decision = prove(faulty)
        return decision if decision.settled else sampled(site.far) or decision

    def _sampled_scope(self) -> str | None:
        site = self.site
        if names := [name for name, cut in zip(site.problem.grid.names, site.area.cut) if cut]:
            return f"the set is unbounded, and was sampled sparsely far along {', '.join(names)}"
        return None

    def _beyond_the_grid(self, point: Array) -> tuple[str, str | None]:
        """For a fault far along an open axis: where it is, and what can be done about it."""
        site, axes = self.site, self.site.problem.grid.axes
        outside = [
            (i, axis)
            for i, axis in enumerate(axes)
            if not site.box.lower[i] <= point[i] <= site.box.upper[i] and not axis.periodic
        ]
        if not outside:
            return "", None
        where = ", ".join(f"{axis.name} = {point[i]:.4g}" for i, axis in outside)
        where, rates = f". That is beyond the grid, at {where}", site.space.steady_rates()
        for i, axis in outside:
            if rate := rates.get(i):
                start = axis.high if rate > 0 else axis.low
                return (
                    f"{where}, which comes {(point[i] - start) / rate:.4g} time units after "
                    f"{axis.name} = {start:.4g}",
                    f"Nothing can stop {axis.name}, so no bound on it can help. The set and its "
                    f"controller must stay clear of this at every later {axis.name}.",
                )
        names = " and ".join(axis.name for _, axis in outside)
        return where, (
            f"Bound the set along {names} where the controller can hold it, or add a constraint "
            "that states never cross on their way there."
        )
