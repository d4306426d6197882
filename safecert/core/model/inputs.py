"""The set `U` of admissible inputs: a box, a polytope or a ball."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from safecert.core.graph import ONE, Node, apply, if_less, maximum, minimum, parameter, total
from safecert.support.arrays import Array
from safecert.support.locks import once

# An input may pass a bound by this share of U's size, which is rounding, and count as within it.
TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class InputSet:
    """The set `U`. It lies between `lower` and `upper`, and `centre` is well inside it.

    A box and a polytope are `A u <= b`, with rows of unit length. A ball has no rows, and is
    centred on 0.
    """

    kind: Literal["box", "polytope", "ball"]
    lower: Array
    upper: Array
    centre: Array
    A: Array
    b: Array

    @property
    def radius(self) -> float:
        return float(self.upper[0]) if self.kind == "ball" else np.inf

    @property
    def outer_box(self) -> tuple[Array, Array]:
        """The corners of a box that surely holds `U`. A polytope's own box is rounded."""
        pad = 1e-6 * (self.upper - self.lower)
        return self.lower - pad, self.upper + pad

    @once
    def _depths(self) -> Array:
        """The distance from the centre to each face, or U's size for an input that is fixed."""
        depth = self.b - self.A @ self.centre
        return np.where(depth > 0, depth, depth.max(initial=0) or 1.0)

    def excess(self, u: Sequence[Node]) -> Node:
        """Return about the share of U's size by which `u` passes its bounds, negative inside."""
        if self.kind == "ball":
            return (total(x * x for x in u) * parameter(self.radius**-2) - 1) * 0.5
        return maximum(
            (_dot(row, u) - parameter(bound)) * parameter(1 / depth)
            for row, bound, depth in zip(self.A, self.b, self._depths)
        )

    def slack(self, u: Sequence[Node]) -> Node:
        """Return a function that is not negative exactly where `u` counts as within `U`."""
        return TOLERANCE - self.excess(u)

    def saturate(self, u: Sequence[Node]) -> list[Node]:
        """Return `u` clipped to a box, or scaled into a ball or a polytope.

        The scaling is toward 0 if that is inside `U`, and otherwise toward the centre.
        """
        if self.kind == "box":
            bounds = zip(u, self.lower, self.upper)
            return [
                minimum([maximum([x, parameter(low)]), parameter(high)]) for x, low, high in bounds
            ]
        if self.kind == "ball":
            shrink = apply("rescue", if_less(total(x * x for x in u), 2.0**900, 1, 2.0**-600))
            radius, squares = parameter(self.radius) * shrink, total((x * shrink) ** 2 for x in u)
            scale = radius / apply("sqrt", maximum([squares, radius * radius]))
            return [x * scale for x in u]
        hub = self.centre * (self.b <= 0).any()
        offset = [x - parameter(c) if c else x for x, c in zip(u, hub)]
        reach = self.A / (self.b - self.A @ hub)[:, None]
        gauge = maximum([ONE, *(_dot(row, offset) for row in reach)])
        return [x / gauge + parameter(c) if c else x / gauge for x, c in zip(offset, hub)]


def _dot(row: Array, u: Sequence[Node]) -> Node:
    return total(
        (x if a == 1 else -x if a == -1 else parameter(a) * x) for a, x in zip(row, u) if a
    )
