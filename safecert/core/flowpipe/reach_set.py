"""The set of states at one time, and the signals that widen it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from safecert.core.graph import ONE, ZERO, Node
from safecert.core.sets.affine import Ellipsotope
from safecert.core.sets.ellipsoids import Matrix, mapped, times
from safecert.core.sets.enclosure import Enclosure

Vector = Sequence[Node]


class Signal(NamedTuple):
    """Variables that may vary in any way in time, within a ball about their centres."""

    variables: Vector
    centres: Vector
    radius: Node


@dataclass(frozen=True)
class ReachSet:
    """The states at one time: `centre + generators @ [-1, 1]^d`, plus the ellipsoid of `shape`,
    plus each of the `balls` times a unit ball.

    The coordinates are the states, followed by whatever stays constant over a step. The ellipsoid
    may leave out the last of those.
    """

    centre: Vector
    generators: Matrix
    shape: Matrix
    balls: Sequence[Matrix] = ()

    def enclosure(self, variables: Vector) -> Enclosure:
        """Return the enclosure over this set, whose coordinates are the `variables`."""
        domain = Ellipsotope(self.generators, [ZERO] * len(variables), self.shape, self.balls)
        return enclosure_about(domain, variables, self.centre)

    def mapped(self, matrix: Matrix, centre: Vector) -> "ReachSet":
        """Return the set whose first coordinates are mapped by `matrix`, about a new `centre`."""

        def image(vector: Vector) -> list[Node]:
            return [*times(matrix, vector), *vector[len(matrix) :]]

        k = len(self.shape)
        kept = [[ONE if i == j else ZERO for j in range(k)] for i in range(len(matrix), k)]
        return ReachSet(
            [*centre, *self.centre[len(matrix) :]],
            list(map(image, self.generators)),
            mapped([*(row[:k] for row in matrix), *kept], self.shape),
            [list(map(image, ball)) for ball in self.balls],
        )


def enclosure_about(domain: Ellipsotope, variables: Vector, centre: Vector) -> Enclosure:
    """Return the enclosure in which the `variables` range over `centre` plus the domain."""
    return Enclosure(domain, {v: domain.coordinate(i, centre[i]) for i, v in enumerate(variables)})
