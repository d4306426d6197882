"""Whether functions are non-negative over a patch: over all of it, or over each of its slices."""

from collections.abc import Sequence
from dataclasses import replace

from safecert.core.flowpipe.second_order.system import TaylorSystem
from safecert.core.graph import ONE, ZERO, Node, maximum, minimum, or_else, walk
from safecert.core.sets.affine import SLACK, Form, combine, dot
from safecert.core.sets.enclosure import Enclosure
from safecert.core.sets.quadratic import ANY, Quadratic

SLICES = 32  # of an idle axis


def on_surface(
    course: TaylorSystem, enclose: Quadratic, form: Form, off: Node, scale: Sequence[Node]
) -> Form:
    """The surface's functions are within `off` of 0, so any multiple of them may be taken away.
    This takes the one that cancels the slope across the surface, where errors never shrink.
    """
    normals: list[tuple[Form, list[Node]]] = []

    def flattened(own: Form) -> Form:
        return combine([(ONE, own), *((-dot(own.slopes, way), g) for g, way in normals)], *ANY)

    for g in enclose(course.equations.functions):
        g = flattened(replace(g, error=g.error + off, size=g.size + off))
        way = [dot([slope], [size * size]) for slope, size in zip(g.slopes, scale)]
        normals.append((g, [dot([entry], [1 / dot(way, g.slopes)]) for entry in way]))
    if not normals:
        return form
    flat = enclose.domain.tightened(flattened(form))
    return replace(flat, low=maximum([or_else(flat.low, form.low), form.low]))


def rooms(
    course: TaylorSystem, enclose: Quadratic, roots: Sequence[Node], lows: Sequence[Node], pad: Node
) -> list[Node]:
    """For each slice, what is not negative only if no root is. `lows` hold over the whole patch.

    One flow serves all of an idle axis, though no polynomial could follow a function along it.
    So each slice gets plain intervals. `pad` allows for the rounding of its ends.
    """
    lows = [or_else(low, -1) for low in lows]
    if course.idle is None:
        return [minimum(lows)]
    loop, domain = course.loop, enclose.domain
    place = loop.place((course.free.index(course.idle),))
    moved = {x: form for x in loop.x if (form := enclose.forms[x]).slopes[place] is not ZERO}
    radii = {
        x: domain.reach([ZERO if i == place else slope for i, slope in enumerate(form.slopes)])
        + abs(form.slopes[place]) * (1 / SLICES + pad)
        + (form.error + SLACK * form.size)
        for x, form in moved.items()
    }
    plain, found = loop.intervals(enclose.forms), []
    sliced = [not moved.keys().isdisjoint(walk([root])) for root in roots]
    for i in range(SLICES):
        middles = {
            x: f.centre + f.slopes[place] * ((2 * i + 1) / SLICES - 1) for x, f in moved.items()
        }
        ranges = {x: plain.domain.interval(m - radii[x], m + radii[x]) for x, m in middles.items()}
        own = Enclosure(plain.domain, plain.forms | ranges)
        bounds = [
            maximum([or_else(own([root])[0].low, -1), low]) if cut else low
            for root, low, cut in zip(roots, lows, sliced)
        ]
        found.append(minimum(bounds))
    return found
