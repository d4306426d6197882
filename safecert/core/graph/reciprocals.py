"""Trade divisions for products. It moves results by an ulp or so, so only flows use it."""

from collections import Counter
from collections.abc import Sequence

from safecert.core.graph.node import ONE, Node, apply, walk


def _base(denominator: Node) -> Node:
    squared = denominator.op == "mul" and denominator.args[0] is denominator.args[1]
    return denominator.args[0] if squared and denominator.groups else denominator


def share_reciprocals(roots: Sequence[Node]) -> list[Node]:
    """Divide once by each denominator that is constant or used again, as `r` and `r**2` are."""
    order = walk(roots)
    uses = Counter(_base(node.args[1]) for node in order if node.op == "div" and node.groups)
    new: dict[Node, Node] = {}
    for node in order:
        if node.constant or not node.args:
            new[node] = node
        elif node.op == "div" and (uses[base := _base(node.args[1])] > 1 or base.constant):
            inverse = ONE / new[base]
            new[node] = new[node.args[0]] * (inverse if base is node.args[1] else inverse * inverse)
        else:
            new[node] = apply(node.op, *(new[arg] for arg in node.args))
    return [new[root] for root in roots]
