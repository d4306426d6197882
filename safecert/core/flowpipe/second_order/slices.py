"""Lower bounds of functions over a Taylor model: over all of it, or over each of its slices."""

from collections.abc import Sequence
from dataclasses import replace

from safecert.core.flowpipe.second_order.system import TaylorSystem
from safecert.core.graph import ONE, ZERO, Node, maximum, minimum, or_else, walk
from safecert.core.sets.affine import ROUNDOFF, Form, combine, dot
from safecert.core.sets.enclosure import Enclosure
from safecert.core.sets.quadratic import ANY, Quadratic

SLICES = 32  # A cell is judged in this many slices along a cyclic axis.


def on_surface(
    system: TaylorSystem, enclose: Quadratic, form: Form, surface_error: Node, scale: Sequence[Node]
) -> Form:
    """Return `form` with a lower bound that holds on the chart's surface, and may be higher.

    The surface's functions are within `surface_error` of 0, so any multiple of them may be taken
    away. This takes the one that cancels the slope across the surface, where errors never shrink.
    """
    normals: list[tuple[Form, list[Node]]] = []

    def flattened(f: Form) -> Form:
        return combine([(ONE, f), *((-dot(f.slopes, way), g) for g, way in normals)], *ANY)

    for g in enclose(system.equations.functions):
        g = flattened(replace(g, error=g.error + surface_error, size=g.size + surface_error))
        way = [dot([slope], [size * size]) for slope, size in zip(g.slopes, scale)]
        normals.append((g, [dot([entry], [1 / dot(way, g.slopes)]) for entry in way]))
    if not normals:
        return form
    flat = enclose.domain.tightened(flattened(form))
    return replace(flat, low=maximum([or_else(flat.low, form.low), form.low]))


def slice_slacks(
    system: TaylorSystem,
    enclose: Quadratic,
    roots: Sequence[Node],
    lows: Sequence[Node],
    rounding: Node,
) -> list[Node]:
    """Return a lower bound of all the `roots` on each slice, or -1 in place of NaN.

    `lows` are their lower bounds over the whole model. One flow serves all of a cyclic axis, though
    no polynomial could follow a function along it. So each slice gets plain intervals, whose ends
    are widened by `rounding`.
    """
    lows = [or_else(low, -1) for low in lows]
    if system.cyclic_axis is None:
        return [minimum(lows)]
    field, domain = system.field, enclose.domain
    place = field.place((system.free.index(system.cyclic_axis),))
    moved = {x: form for x in field.x if (form := enclose.forms[x]).slopes[place] is not ZERO}
    radii = {
        x: domain.reach([ZERO if i == place else slope for i, slope in enumerate(form.slopes)])
        + abs(form.slopes[place]) * (1 / SLICES + rounding)
        + (form.error + ROUNDOFF * form.size)
        for x, form in moved.items()
    }
    plain, found = field.intervals(enclose.forms), []
    sliced = [not moved.keys().isdisjoint(walk([root])) for root in roots]
    for i in range(SLICES):
        middles = {
            x: f.centre + f.slopes[place] * ((2 * i + 1) / SLICES - 1) for x, f in moved.items()
        }
        ranges = {x: plain.domain.interval(m - radii[x], m + radii[x]) for x, m in middles.items()}
        over_slice = Enclosure(plain.domain, plain.forms | ranges)
        bounds = [
            maximum([or_else(over_slice([root])[0].low, -1), low]) if cut else low
            for root, low, cut in zip(roots, lows, sliced)
        ]
        found.append(minimum(bounds))
    return found
