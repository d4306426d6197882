"""Replace divisions by products with a shared reciprocal, which are faster.

This changes results by an ulp or so, and therefore only numerical integration uses it.
"""

from collections import Counter
from collections.abc import Sequence

from safecert.core.graph.node import ONE, Node, apply
from safecert.core.graph.traversal import walk


def _base(denominator: Node) -> Node:
    """Return `r` if the denominator is `r * r`, and otherwise the denominator itself."""
    squared = denominator.op == "mul" and denominator.args[0] is denominator.args[1]
    return denominator.args[0] if squared and denominator.groups else denominator


def share_reciprocals(roots: Sequence[Node]) -> list[Node]:
    """Return the graphs with one division for each denominator that is constant or used again.

    The denominators `r` and `r**2` count as the same one.
    """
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
