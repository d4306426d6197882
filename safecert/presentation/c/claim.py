"""The sentences of a generated header that come from the study. None is yet safe for a comment."""

from collections.abc import Iterator, Sequence

from safecert.core.model.domain import Domain
from safecert.core.model.problem import Problem
from safecert.presentation.c.names import quoted
from safecert.storage.outcomes import Outcomes


def quantities(problem: Problem, array: str, names: Sequence[str]) -> Iterator[str]:
    """Yield a line for each entry of an array of states or of inputs, with its label and unit."""
    for i, name in enumerate(names):
        label = problem.display[name].label
        words = quoted(name) + f", {quoted(label)}" * (label != name)
        yield f"{array}[{i}]  {words}, {_unit(problem, name)}"


def _unit(problem: Problem, name: str) -> str:
    """Return the unit of the numbers in C. `[display]` may show them in another one."""
    shown = problem.display[name]
    if not shown.unit:
        return "in the study's own unit"
    return "in " + f"units of {shown.scale:.15g} " * (shown.scale != 1) + quoted(shown.unit)


def _numbers(values: Sequence[float]) -> str:
    return "[" + ", ".join(repr(float(value)) for value in values) + "]"


def input_bounds(problem: Problem) -> str:
    """Return a sentence that says what `U` is."""
    bounds = problem.input_set
    if bounds.kind == "ball":
        return f"The set U holds the inputs whose Euclidean norm is at most {bounds.radius!r}."
    box = f"from {_numbers(bounds.lower.tolist())} to {_numbers(bounds.upper.tolist())}"
    if bounds.kind == "box":
        return f"The set U holds the inputs {box}."
    return f"The set U is the study's polytope of {len(bounds.b)} faces. Its inputs range {box}."


def assumptions(problem: Problem, domain: Domain) -> Iterator[str]:
    """Yield each thing that the guarantee takes for granted, as sentences."""
    timing, uncertainty = problem.timing, problem.uncertainty
    yield "The plant follows the study's model" + (
        ", with each unknown within these bounds:" if uncertainty else " exactly."
    )
    for unknown in uncertainty.unknowns if uncertainty else ():
        kind = "constant" if unknown.constant else "signal"
        centre, half = _numbers(unknown.centre.tolist()), unknown.half.tolist()
        size = f"a distance of {half[0]!r}" if unknown.ball else _numbers(half)
        yield f"The {kind} {quoted(unknown.name)} is within {size} of {centre}."
    yield (
        f"The filter is called once in each period of {timing.period!r}, and each input is held "
        f"for a period. Time is {_unit(problem, 'time')}."
    )
    if timing.delay:
        yield (
            f"Each input takes effect exactly {timing.delay!r} after the instant that its x "
            "describes. Until the first one does, the plant may get any input in U."
        )
    else:
        yield "Each input takes effect at the instant that its x describes, with no delay."
    if timing.state_error:
        yield f"Each x is within {_numbers(timing.state_error)} of the true state."
    else:
        yield "Each x is the true state, with no error."
    if domain.on_surface:
        yield "The true state keeps to the surface of the study's chart. That is assumed."
    for i in domain.limited_axes:
        ends = domain.lower[i], domain.upper[i]
        low, high = (f"{end:.6g}" if abs(end) < domain.far else "any value" for end in ends)
        name = quoted(domain.grid.names[i])
        yield f"The premises were checked for {name} only from {low} to {high}."


def backups(problem: Problem, premises: Outcomes) -> Iterator[str]:
    """Yield a line for each backup, with its index and what is known of its premises."""
    for j, backup in enumerate(problem.backups):
        outcomes = ", ".join(f"{name} {how}" for name, how in premises.get(backup.name, {}).items())
        if backup.horizon_only or not backup.controller:
            outcomes = (
                f"no guarantee, since it has no {'set' if backup.horizon_only else 'controller'}"
            )
        yield f"{j}  {quoted(backup.name)}: {outcomes}"
