"""Puts what was found about one backup into a `Check`, with the place and the scope."""

from typing import Literal

from safecert.core.model.status import HELD
from safecert.core.premises.domains import constant_rates
from safecert.steering.falsification.inspection import Inspection
from safecert.steering.falsification.space import SearchSpace
from safecert.storage.checks import Check
from safecert.storage.outcomes import ON_THE_SURFACE
from safecert.support.arrays import Array
from safecert.support.message import Message, Text, amount, duration, equation, joined, label

# A counterexample to these depends on the plant, and so names a value of its uncertainty.
_ABOUT_THE_PLANT = ("invariance", "containment", HELD)


def finding(
    inspection: Inspection,
    name: str,
    result: Literal["pass", "warn", "fail"],
    message: Text,
    advice: Text | None = None,
    point: Array | None = None,
) -> Check:
    """Return a check of the inspected backup, which may be about a `point` of its search space."""
    backup, space = inspection.backup.name, inspection.space
    if point is None:
        return Check(name, backup, result, message, advice)
    state = inspection.barriers.chart(point[None])[0]
    place = space.unlifted(state), space.to_grid(point)
    value = space.lift.value(state) if space.lift and name in _ABOUT_THE_PLANT else None
    return Check(name, backup, result, message, advice, *place, uncertainty=value)


def error_clause(inspection: Inspection, point: Array) -> Text:
    """Return a clause that gives the error in the state that the controller sees, if it has any."""
    names, bounds = (
        inspection.space.problem.plant.states,
        inspection.worst_input.bounds(point[None]),
    )
    errors = [
        Message("{bound} in {name}", bound=amount(name, bound, ".2g"), name=label(name))
        for name, bound in zip(names, bounds[0])
        if bound > 0
    ]
    return " when the state that it sees is off by up to " + joined(", ", errors) if errors else ""


def domain_scope(space: SearchSpace) -> Message | None:
    """Return which states the premises are about, or None if that is simply all of them."""
    domain, parts = space.domain, []
    limits = [
        _limit(domain.grid.names[i], domain.lower[i], domain.upper[i], domain.far)
        for i in domain.limited_axes
    ]
    if limits:
        parts.append("for " + joined(" and ", limits) + ", which no flow from the grid can leave")
    if domain.on_surface:
        parts.append(Message(ON_THE_SURFACE + ", which by samples no flow leaves"))
    elif len(space.problem.grid.axes) < len(domain.grid.axes):
        parts.append(Message("off the chart too, since flows can leave it"))
    return "the premises are checked " + joined(", and ", parts) if parts else None


def sampling_scope(inspection: Inspection) -> str | None:
    """Return a caveat on the samples of a set, if it goes on beyond their box."""
    if far := inspection.far:
        names = ", ".join(name for name, cut in zip(far.problem.grid.names, far.area.cut) if cut)
        extent = "is unbounded" if inspection.area.cut.any() else "has distant parts"
        return f"the set {extent}, and was sampled sparsely far along {names}"
    return None


def beyond_the_grid(inspection: Inspection, point: Array) -> tuple[Message, str] | None:
    """Return where a counterexample is and what to do about it, if it lies far beyond the grid."""
    problem, box = inspection.problem, inspection.box
    outside = [
        (i, axis)
        for i, axis in enumerate(problem.grid.axes)
        if not box.lower[i] <= point[i] <= box.upper[i] and not axis.periodic
    ]
    if not outside:
        return None
    place = joined(", ", (equation(axis.name, point[i]) for i, axis in outside))
    where = "That is beyond the grid, at " + place
    rates = dict(constant_rates(problem.plant, problem.grid))
    for i, axis in outside:
        if rate := rates.get(i):
            start = axis.high if rate > 0 else axis.low
            when = Message(
                ", which comes {time} after {start}",
                time=duration((point[i] - start) / rate, ".4g", " time units"),
                start=equation(axis.name, start),
            )
            return where + when, (
                f"Nothing can stop {axis.name}, so no bound on it can help. The set and its "
                f"controller must stay clear of this at every later {axis.name}."
            )
    names = " and ".join(axis.name for _, axis in outside)
    return where, (
        f"Bound the set along {names} where the controller can hold it, or add a constraint "
        "that states never cross on their way there."
    )


def _limit(name: str, low: float, high: float, far: float) -> Message:
    """Return an axis's limits as an equation or as inequalities."""
    if low == high:
        return equation(name, low, ".6g")
    below = Message("{low} <= ", low=amount(name, low, ".6g")) if low > -far else ""
    above = Message(" <= {high}", high=amount(name, high, ".6g")) if high < far else ""
    return Message.of([below, label(name), above])
