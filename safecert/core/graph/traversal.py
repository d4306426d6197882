"""Visit the nodes of a graph in order, and rebuild a graph with some of its nodes replaced."""

from collections.abc import Container, Iterable, Iterator, Mapping
from typing import Any

from safecert.core.graph.node import Node, apply
from safecert.core.graph.operations import SEALED


def walk(roots: Iterable[Node]) -> list[Node]:
    """Return each node under `roots` once, with every node after its arguments.

    A constant counts as a leaf: the nodes that it was computed from are not visited.
    """
    order: list[Node] = []
    seen: set[Node] = set()
    # Each entry is a node and its unvisited arguments. Recursion would overflow on deep graphs.
    stack: list[tuple[Any, Iterator[Node]]] = [(None, iter(list(roots)))]
    while stack:
        for node in stack[-1][1]:
            if node not in seen:
                seen.add(node)
                if node.args and node.groups:
                    stack.append((node, iter(node.args)))
                    break
                order.append(node)
        else:
            order.append(stack.pop()[0])
    return order[:-1]


def outline(roots: Iterable[Node], sealed: Container[str] = SEALED) -> list[Node]:
    """Return the nodes of `walk`, less those needed only by the first argument of a `sealed` mark.

    That leaves out how a table look-up or a wrapped angle is computed, and keeps what it means.
    `operations.py` describes marks.
    """
    roots = list(roots)
    order, needed = walk(roots), set(roots)
    for node in reversed(order):
        if node in needed:
            needed.update(node.args[1:] if node.op in sealed else node.args)
    return [node for node in order if node in needed]


def substitute(roots: Iterable[Node], replacements: Mapping[Node, Node]) -> list[Node]:
    """Return the graphs `roots`, rebuilt with each key of `replacements` replaced by its value."""
    roots = list(roots)
    new = dict(replacements)
    for node in walk(roots):
        if node not in new:
            args = tuple(map(new.__getitem__, node.args)) if node.groups else node.args
            new[node] = node if args == node.args else apply(node.op, *args)
    return [new[root] for root in roots]
