"""Enclosures over a thickened segment: the states `middle + t * half ± width`, for `|t| <= 1`."""

from collections.abc import Sequence

from safecert.enclosures.affine import SLACK, Domain, Form, down, up
from safecert.enclosures.enclosure import Enclosure
from safecert.graph import ONE, Node

Vector = Sequence[Node]


def enclose_segment(x: Vector, middle: Vector, half: Vector, width: Vector) -> Enclosure:
    """With a slope for each state, so that the width cancels wherever the states do."""
    domain = Domain([half], width)
    return Enclosure(domain, {v: domain.coordinate(i, middle[i]) for i, v in enumerate(x)})


def enclose_along(x: Vector, middle: Vector, half: Vector, width: Vector) -> Enclosure:
    """With one slope, along the segment. A form's error is then its distance from a line in `t`."""

    def state(centre: Node, slope: Node, error: Node) -> Form:
        radius = (abs(slope) + error) * (1 + SLACK)
        size = abs(centre) + radius
        return Form(centre, (slope,), error, size, down(centre - radius), up(centre + radius))

    return Enclosure(Domain([], [ONE]), dict(zip(x, map(state, middle, half, width))))
