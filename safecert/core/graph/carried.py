"""Named graphs that a compiled flight carries from step to step."""

from collections.abc import Iterator, Sequence
from typing import Any, Self

from safecert.core.graph.node import Node, if_less, or_else


class Carried:
    """For a dataclass whose fields are nodes, others of its kind, or sequences of either."""

    def flat(self) -> list[Node]:
        """In the order of the fields, which is that of the kernel's rows."""
        return list(_nodes(self))

    def places(self) -> dict[str, Any]:
        """Of each field in `flat`: an index, or a slice."""
        found, start = dict[str, Any](), 0
        for name, own in vars(self).items():
            count = len(list(_nodes(own)))
            found[name] = start if isinstance(own, Node) else slice(start, start + count)
            start += count
        return found

    def unless(self, test: Node, other: Self) -> Self:
        """This, or the other where `test` is negative or NaN."""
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
