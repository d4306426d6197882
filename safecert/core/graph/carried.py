"""Give names to the *carry* of a compiled loop: the values that one step hands to the next."""

from collections.abc import Iterator, Sequence
from typing import Any, Self

from safecert.core.graph.node import Node, if_less, or_else


class Carried:
    """A base for dataclasses whose fields are nodes, other `Carried`, or sequences of either."""

    def flat(self) -> list[Node]:
        """Return all the nodes in the order of the fields, which is their order in the carry."""
        return list(_nodes(self))

    def places(self) -> dict[str, Any]:
        """Return where each field lies in `flat()`: an index for a node, and otherwise a slice."""
        found, start = dict[str, Any](), 0
        for name, value in vars(self).items():
            count = len(list(_nodes(value)))
            found[name] = start if isinstance(value, Node) else slice(start, start + count)
            start += count
        return found

    def unless(self, test: Node, other: Self) -> Self:
        """Return these values where `test >= 0`, and `other` where `test` is negative or NaN."""
        test = or_else(test, -1)

        def chosen(a: Any, b: Any) -> Any:
            if isinstance(a, Carried):
                return type(a)(*map(chosen, vars(a).values(), vars(b).values()))
            if isinstance(a, Sequence):
                return list(map(chosen, a, b))
            return a if a is b else if_less(test, 0, b, a)

        found: Self = chosen(self, other)
        return found


def _nodes(part: Any) -> Iterator[Node]:
    if isinstance(part, Node):
        yield part
    else:
        for inner in vars(part).values() if isinstance(part, Carried) else part:
            yield from _nodes(inner)
