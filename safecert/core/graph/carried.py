"""Give names to the *carry* of a compiled loop: the values that one step hands to the next."""

from collections.abc import Sequence
from typing import Any, Self

from safecert.core.graph.node import Node, if_less, or_else


class Carried:
    """A base for dataclasses whose fields are nodes, or sequences of nodes."""

    def flat(self) -> list[Node]:
        """Return all the nodes in the order of the fields, which is their order in the carry."""
        return [n for v in vars(self).values() for n in ([v] if isinstance(v, Node) else v)]

    def places(self) -> dict[str, Any]:
        """Return where each field lies in `flat()`: an index for a node, and otherwise a slice."""
        found, start = dict[str, Any](), 0
        for name, value in vars(self).items():
            found[name] = start if isinstance(value, Node) else slice(start, start + len(value))
            start += 1 if isinstance(value, Node) else len(value)
        return found

    def like(self, nodes: Sequence[Node]) -> Self:
        """Return the value with these fields whose `flat()` is `nodes`."""
        return type(self)(**{name: nodes[place] for name, place in self.places().items()})

    def unless(self, test: Node, other: Self) -> Self:
        """Return these values where `test >= 0`, and `other` where `test` is negative or NaN."""
        test = or_else(test, -1)
        pairs = zip(self.flat(), other.flat(), strict=True)
        chosen = [a if a is b else if_less(test, 0, b, a) for a, b in pairs]
        return self.like(chosen)
