"""The line segments in a Taylor model's remainder, which hold what would swell its ellipsoid.

One ellipsoid serves fast and slow motions badly at once. An error that is added in every step, and
is soon damped, inflates it in the slow directions too. Such errors are therefore gathered into a
segment along the direction in which they enter, and only the rest goes to the ellipsoid.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from safecert.core.graph import ONE, ZERO, Node, if_less, maximum, minimum, or_else, total
from safecert.core.sets.affine import dot, length
from safecert.core.sets.ellipsoids import Matrix

Vector = Sequence[Node]
# A *push* is a list of columns. It stands for the image of a unit ball, which a step adds to the
# remainder. Its columns have an entry for each state, and a generator's also for each held input.
Push = Matrix


@dataclass(frozen=True)
class Generators:
    """The generator of each segment, in groups. All but `relays` need a delay or a state error.

    Attributes:
        relays: for each relay, the errors along its direction, which a sliding mode damps at once.
        fresh: for each input, the part of all that steps have added since the controller was last
            sampled, which lies in the direction that this input moves the state.
        seen: for each input, what `fresh` held at that sample. The held input depends on it.
        first: the state error of the first estimate, for each state that has one.
        unknown: for each input, its effect while it was not known.
    """

    relays: Sequence[Vector] = ()
    fresh: Sequence[Vector] = ()
    seen: Sequence[Vector] = ()
    first: Sequence[Vector] = ()
    unknown: Sequence[Vector] = ()

    @property
    def all(self) -> Matrix:
        return [list(generator) for group in vars(self).values() for generator in group]

    def mapped(self, change: Callable[[Vector], Vector]) -> Generators:
        """Return the generators after this change of each, which is made in the order of `all`."""
        return Generators(*([*map(change, group)] for group in vars(self).values()))

    def with_unknown_inputs(
        self, pushes: list[Push], units: Vector, unknown: Node
    ) -> tuple[Generators, list[Push]]:
        """Move what the inputs add into their generators if `unknown > 0`, and return what is left.

        The last of the `pushes` are those of the inputs. An input is unknown only before the
        controller is first sampled, so these generators have no part in the held inputs then.
        """
        generators, pushes, n = [], list(pushes), len(units)
        for j, old in enumerate(self.unknown, -len(self.unknown)):
            (push,) = pushes[j]
            both, rest = _merged(old[:n], push, units)
            generators.append([*_chosen(unknown, both, old), *old[n:]])
            pushes[j] = [_chosen(unknown, rest, push)]
        return replace(self, unknown=generators), pushes

    def gathered(
        self, directions: Matrix, pushes: list[Push], units: Vector, left: Node
    ) -> tuple[Generators, list[Push]]:
        """Return new `relays` and `fresh` along these directions, and what is left of the `pushes`.

        The old ones count as pushes. So do those in `seen`, once no time is `left` of the period.
        """
        n, zeros, old = len(units), [ZERO] * len(units), [*self.relays, *self.fresh]
        pushes = [*pushes, *([list(generator[:n])] for generator in old)]
        pushes += [[_chosen(left, zeros, generator)] for generator in self.seen]
        seen = [_chosen(left, generator, [ZERO] * len(generator)) for generator in self.seen]
        new = []
        for direction, generator in zip(directions, old):
            size, pushes = _along(direction, pushes, units)
            new.append([*(dot([size], [e]) for e in direction[:n]), *[ZERO] * len(generator[n:])])
        count = len(self.relays)
        return replace(self, relays=new[:count], fresh=new[count:], seen=seen), pushes


def _along(direction: Vector, pushes: list[Push], units: Vector) -> tuple[Node, list[Push]]:
    """Return how many times `direction` is taken out of the pushes in all, and what is left.

    Any multiples would be sound, since each is subtracted. These leave the least, in `units`.
    """
    weighted = [dot([entry], [1 / (unit * unit)]) for entry, unit in zip(direction, units)]
    weighted = [dot([entry], [1 / dot(weighted, direction)]) for entry in weighted]
    shares = [[or_else(dot(weighted, column), 0) for column in push] for push in pushes]
    rest = [
        [
            [v - dot([share], [entry]) for v, entry in zip(column, direction)]
            for column, share in zip(*pair)
        ]
        for pair in zip(pushes, shares)
    ]
    return total(map(length, shares)), rest


def _merged(a: Vector, b: Vector, units: Vector) -> tuple[list[Node], list[Node]]:
    """Return `a + b`, and a generator that must be added to it to hold the sum of both segments.

    Let `a = s (a + b) + r`, for any `s` from 0 to 1. Then `p a + q b` is a multiple of `a + b` of
    at most 1, plus `(p - q) r`. The `s` that is taken leaves little in `r` if they nearly align.
    """
    both = [x + y for x, y in zip(a, b)]
    weighted = [entry / (unit * unit) for entry, unit in zip(both, units)]
    share = minimum([maximum([or_else(dot(weighted, a) / dot(weighted, both), 0), ZERO]), ONE])
    return both, [2 * (x - share * entry) for x, entry in zip(a, both)]


def _chosen(test: Node, then: Vector, otherwise: Vector) -> list[Node]:
    """Return the entries of `then` if `test` is positive, and else those of `otherwise`."""
    return [if_less(0, test, a, b) for a, b in zip(then, otherwise)]
