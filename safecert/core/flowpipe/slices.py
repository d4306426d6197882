"""Lower bounds of functions over a Taylor model: over all of it, or over each of its slices."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from safecert.core.flowpipe.lane import Lane
from safecert.core.flowpipe.system import SLICES, System
from safecert.core.graph import ONE, ZERO, Node, maximum, minimum, or_else, walk
from safecert.core.sets.affine import ROUNDOFF, Form, combine, dot
from safecert.core.sets.enclosure import Enclosure
from safecert.core.sets.quadratic import FirstOrder
from safecert.core.sets.terms import ANY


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
    if not normals:
        return form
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
        over_slice, bounds = Enclosure(plain.domain, plain.forms | moved), [ONE]
        for root, low in zip(roots, lows):
            if not moved.keys().isdisjoint(walk([root])):
                own = or_else(over_slice([root])[0].low, -1)
                low = maximum([own, low]) if within_model else own
            bounds.append(low)
        return minimum(bounds)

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
