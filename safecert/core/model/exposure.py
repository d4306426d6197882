"""How the uncertainty enters a plant, and the worst that it can do to a function's rate."""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np

from safecert.core.graph import (
    ONE,
    ZERO,
    Node,
    apply,
    derivative,
    is_affine,
    minimum,
    parameter,
    substitute,
    total,
    walk,
)
from safecert.core.model.inputs import InputSet
from safecert.core.model.uncertainty import Uncertainty
from safecert.support.arrays import Array

LEVELS = 9  # So many values are tried of an entry in which the dynamics are not affine.
_MOST_CASES = 64


class Exposure:
    """The worst rate of a function, over all values of the uncertainty.

    - An entry in which the dynamics are affine has a closed form: the rate falls by at most its
      radius times the length of the rate's slope by it.
    - If such an entry multiplies an input, each of its two ends is a *case*, which is exact too. A
      ball, or an entry that would make too many cases, is paid for as if the input were the worst
      in `U`.
    - Any other entry has sampled values for its cases, and `sampled` is then true.
    """

    def __init__(self, uncertainty: Uncertainty, u: Sequence[Node], bounds: InputSet) -> None:
        self._uncertainty, self._u, dynamics = uncertainty, u, uncertainty.dynamics
        self._middle = dict(zip(u, map(parameter, (bounds.lower + bounds.upper) / 2)))
        self._swings = dict(zip(u, map(parameter, (bounds.upper - bounds.lower) / 2)))
        self._additive: list[tuple[Sequence[Node], Node]] = []  # Balls, with their radii.
        self.sampled = False
        known: list[Node] = []
        options: list[list[dict[Node, Node]]] = []
        for unknown in (one for one in uncertainty.unknowns if one.half.any()):
            entries = range(len(unknown.w))
            for group in [list(entries)] if unknown.ball else [[i] for i in entries]:
                w, radius = [unknown.w[i] for i in group], unknown.half[group[0]]
                ends = len(w) == 1 and is_affine(dynamics, w)
                affordable = ends and 2 * math.prod(map(len, options)) <= _MOST_CASES
                gain = not is_affine(dynamics, [*u, *w])
                if is_affine(dynamics, [*known, *w]) and not (gain and affordable):
                    known += w
                    self._additive.append((w, parameter(radius)))
                    continue
                self.sampled |= not ends
                values = unknown.centre[group] + radius * _offsets(len(w), ends)
                options.append([dict(zip(w, map(parameter, value))) for value in values])
        centre = dict(zip(uncertainty.w, map(parameter, uncertainty.centre)))
        self._cases = [centre | case for case in self._combined(options)]

    def _combined(self, options: list[list[dict[Node, Node]]]) -> list[dict[Node, Node]]:
        """Return each combination of one option from each list, or a sample if there are many."""
        counts = [len(values) for values in options]
        if np.prod(counts, dtype=float) <= _MOST_CASES:
            picks = list(product(*map(range, counts)))
        else:
            self.sampled = True
            picks = (
                np.random.default_rng(0).integers(counts, size=(_MOST_CASES, len(counts))).tolist()
            )
        return [
            {w: v for values, i in zip(options, p) for w, v in values[i].items()} for p in picks
        ]

    @property
    def variants(self) -> int:
        """The number of rows that `rates` returns."""
        return len(self._by_gain())

    def _by_gain(self) -> dict[tuple[Node, ...], list[dict[Node, Node]]]:
        """Return the cases, grouped by the gain that they give the inputs."""
        dynamics, at_rest = self._uncertainty.dynamics, dict.fromkeys(self._u, ZERO)
        gains = [entry for u in self._u for entry in derivative(dynamics, {u: ONE})]
        used = set(walk(gains))
        found: dict[tuple[Node, ...], list[dict[Node, Node]]] = {}
        for case in self._cases:
            key = tuple(value for w, value in case.items() if w in used)
            found.setdefault(key, []).append(case | at_rest)
        return found

    def rates(self, slopes: Sequence[Node]) -> list[list[Node]]:
        """Return the worst `Lf` and each entry of `Lg` of a function that has these `slopes`.

        There is one such row for each gain that the inputs may have. An input that meets all of the
        rows serves every case.
        """
        dynamics = self._uncertainty.dynamics

        def along(field: Sequence[Node], case: dict[Node, Node]) -> Node:
            pairs = zip(slopes, substitute(field, case))
            return total(s * f for s, f in pairs if ZERO not in (s, f))

        def most(field: Sequence[Node], case: dict[Node, Node]) -> Node:
            """Return the greatest size of that rate, over the box round `U`."""
            swings = (
                swing * abs(along(derivative(field, {u: ONE}), case))
                for u, swing in self._swings.items()
            )
            return abs(along(field, case | self._middle)) + total(swings)

        def worst(case: dict[Node, Node]) -> Node:
            rate = along(dynamics, case)
            for group, radius in self._additive:
                parts = [most(derivative(dynamics, {w: ONE}), case) for w in group]
                squares = total(part * part for part in parts)
                rate -= radius * (parts[0] if len(parts) == 1 else apply("sqrt", squares))
            return rate

        columns = [derivative(dynamics, {u: ONE}) for u in self._u]
        return [
            [minimum(map(worst, cases)), *(along(column, cases[0]) for column in columns)]
            for cases in self._by_gain().values()
        ]


def _offsets(size: int, ends: bool) -> Array:
    """Return the points of the unit ball to try, or only the `ends` of an interval."""
    if size == 1:
        return np.linspace(-1, 1, 2 if ends else LEVELS)[:, None]
    corners = np.random.default_rng(0).choice([-1, 1], (16, size))
    corners = np.array(list(product((-1, 1), repeat=size))) if size <= 4 else corners
    return np.vstack([np.zeros(size), np.eye(size), -np.eye(size), corners / size**0.5])
