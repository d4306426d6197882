"""Bounds of a closed loop's conditions over a Taylor model: over all of it, or over each slice."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from safecert.core.flowpipe.lane import End, Lane, Slice
from safecert.core.flowpipe.system import SLICES, System
from safecert.core.graph import (
    ONE,
    ZERO,
    Node,
    if_less,
    maximum,
    minimum,
    or_else,
    substitute,
    walk,
)
from safecert.core.model.closed_loop import When
from safecert.core.model.schedule import at_takeover
from safecert.core.sets.affine import ROUNDOFF, Ellipsotope, Form, combine, dot
from safecert.core.sets.enclosure import Enclosure
from safecert.core.sets.quadratic import FirstOrder
from safecert.core.sets.terms import ANY

# A state counts as on a boundary within these shares of each state's range and of its own size.
ON_BOUNDARY, _OF_SIZE = 1e-10, 4e-12


class Bound(NamedTuple):
    """One condition over one set. It holds if `low >= 0`, and has the `fault` if it fails."""

    function: Node
    form: Form
    low: Node
    fault: End


def boundary_tolerance(system: System, state: Sequence[Node]) -> list[Node]:
    """Return, for each entry of the state, the distance within which it counts as on a boundary."""
    return [ON_BOUNDARY * size + _OF_SIZE * abs(x) for size, x in zip(system.scale, state)]


def starts_on(system: System, function: Node, state: Sequence[Node]) -> Node:
    """Return 1 if the function is 0 or more at the state, but may not be within the tolerance."""
    x, domain, (function,) = system.loop.plant.x, Ellipsotope([], []), at_takeover([function])
    near = zip(x, state, boundary_tolerance(system, state))
    (form,) = Enclosure(domain, {v: domain.interval(c - d, c + d) for v, c, d in near})([function])
    (value,) = substitute([function], dict(zip(x, state)))
    return or_else(if_less(minimum([value, -form.low]), 0, 0, 1), 0)


def bounds(system: System, lane: Lane, enclose: FirstOrder, when: When) -> list[Bound]:
    """Return the bound of each condition that applies at those times.

    No enclosure of a flow that touches a boundary can keep to one side of it. Where the flow may
    touch one, the condition need only hold once the set is shifted by the lane's `tolerance`, `d`.
    The enclosure must be over the set widened by `d`, so that its forms hold on the shifted set.
    A shift up the slopes wins back the `|slopes| d` that the widening cost, and as much again.
    """
    found, domain = [], enclose.domain
    for condition, on_boundary in zip(system.conditions, lane.on_boundary):
        if condition.when is when:
            (form,) = enclose([condition.slack])
            low = form.low
            if lane.tolerance:
                linear = domain.tightened(replace(form, low=ANY[0], high=ANY[1])).low
                shifted = linear + 1.99 * dot(list(map(abs, form.slopes)), lane.tolerance)
                touches = ONE if system.may_touch else on_boundary
                low = if_less(0, touches, maximum([or_else(shifted, low), low]), low)
            fault = End.LEAVES if condition in system.loop.input_conditions else End.BREAKS
            found.append(Bound(condition.slack, form, low, fault))
    return found


def kept(system: System, lane: Lane, enclose: FirstOrder, when: When) -> list[Node]:
    """Return the slices, with any unproved one that may break a condition here as `FAILED`."""
    found = bounds(system, lane, enclose, when)
    functions, lows = [bound.function for bound in found], [bound.low for bound in found]
    return [
        if_less(slack, 0, if_less(state, Slice.PROVED, Slice.FAILED, state), state)
        for slack, state in zip(slice_slacks(system, lane, enclose, functions, lows), lane.slices)
    ]


def on_surface(system: System, enclose: FirstOrder, form: Form, surface_error: Node) -> Form:
    """Return `form` with a lower bound that holds on the chart's surface, and may be higher.

    The surface's functions are within `surface_error` of 0, so any multiple of them may be taken
    away. This takes the one that cancels the slope across the surface, where errors never shrink.
    """
    normals: list[tuple[Form, list[Node]]] = []

    def flattened(f: Form) -> Form:
        return combine([(ONE, f), *((-dot(f.slopes, way), g) for g, way in normals)], *ANY)

    for g in enclose(system.surface):
        g = flattened(replace(g, error=g.error + surface_error, size=g.size + surface_error))
        way = [dot([slope], [size * size]) for slope, size in zip(g.slopes, system.scale)]
        normals.append((g, [dot([entry], [1 / dot(way, g.slopes)]) for entry in way]))
    flat = enclose.domain.tightened(flattened(form))
    return replace(flat, low=maximum([or_else(flat.low, form.low), form.low]))


def slice_slacks(
    system: System, lane: Lane, enclose: FirstOrder, roots: Sequence[Node], lows: Sequence[Node]
) -> list[Node]:
    """Return a lower bound of all the `roots` on each slice, capped at 1, or -1 in place of NaN.

    `lows` are their lower bounds over the whole model. One flow serves all values of a cyclic
    state, though no polynomial could follow a function along it. So each slice gets intervals.
    """
    lows, plain = [or_else(low, -1) for low in lows], system.field.intervals(enclose.forms)

    def least(ranges: Mapping[Node, tuple[Node, Node]], within_model: bool) -> Node:
        moved = {x: plain.domain.interval(*ends) for x, ends in ranges.items()}
        over_slice, found = Enclosure(plain.domain, plain.forms | moved), [ONE]
        for root, low in zip(roots, lows):
            if not moved.keys().isdisjoint(walk([root])):
                own = or_else(over_slice([root])[0].low, -1)
                low = maximum([own, low]) if within_model else own
            found.append(low)
        return minimum(found)

    if system.cyclic_axis is not None:
        return [least(ranges, True) for ranges in _along_axis(system, lane, enclose)]
    translated = {}
    for i, shift in zip(system.cyclic_states, lane.shift):
        form = enclose.forms[x := system.field.x[i]]
        rounding = ROUNDOFF * (form.size + abs(shift))  # The shift is a rounded difference too.
        translated[x] = form.low + shift - rounding, form.high + shift + rounding
    return [least({}, True), *([least(translated, False)] if translated else [])]


def _along_axis(
    system: System, lane: Lane, enclose: FirstOrder
) -> Iterator[dict[Node, tuple[Node, Node]]]:
    """Yield, for each slice of a cell, the range of each state that the cyclic axis moves."""
    assert system.cyclic_axis is not None
    field, domain = system.field, enclose.domain
    place = field.place((system.free.index(system.cyclic_axis),))
    moved = {x: form for x in field.x if (form := enclose.forms[x]).slopes[place] is not ZERO}
    radii = {
        x: domain.reach([ZERO if i == place else slope for i, slope in enumerate(form.slopes)])
        + abs(form.slopes[place]) * (1 / SLICES + lane.slice_rounding)
        + (form.error + ROUNDOFF * form.size)
        for x, form in moved.items()
    }
    for i in range(SLICES):
        middles = {
            x: f.centre + f.slopes[place] * ((2 * i + 1) / SLICES - 1) for x, f in moved.items()
        }
        yield {x: (middle - radii[x], middle + radii[x]) for x, middle in middles.items()}
