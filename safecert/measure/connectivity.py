"""Which backups overlap, and into how many pieces the inside nodes fall."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from safecert.runs.status import Status
from safecert.runs.store import MapStore
from safecert.study.grid import Grid
from safecert.support.arrays import Array


def _components(count: int, first: Array, second: Array) -> Array:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    links = coo_array((np.ones(len(first), dtype=bool), (first, second)), shape=(count, count))
    return np.asarray(connected_components(links, directed=False)[1])


def overlap_groups(members: Iterable[int], pairs: Iterable[tuple[int, ...]]) -> list[list[int]]:
    """The backups in groups that chains of overlaps join."""
    members, links = list(members), np.array(list(pairs), dtype=int).reshape(-1, 2)
    labels = _components(max([*members, *links.ravel(), 0]) + 1, *links.T)
    groups: dict[int, list[int]] = {}
    for member in members:
        groups.setdefault(labels[member], []).append(member)
    return list(groups.values())


def _runs(store: MapStore, length: int) -> Array:
    """Stretches of inside nodes along lines of `length` nodes, as `[start, stop)` in C order."""
    found = []
    for block in store.chunking:
        inside = store.read("status", block).ravel() > Status.OUTSIDE
        nodes = store.chunking.first_node(block) + np.flatnonzero(inside)
        breaks = (np.diff(nodes, prepend=-2) > 1) | (nodes % length == 0)
        found.append(np.c_[nodes[breaks], nodes[np.roll(breaks, -1)] + 1])
    return np.concatenate(found).T


def _neighbours(grid: Grid, start: Array, stop: Array) -> Iterator[tuple[Array, Array]]:
    """Pairs of runs that touch, one axis at a time."""
    every = np.arange(len(start))
    for i, axis in enumerate(grid.axes):
        if axis.fixed:
            continue
        stride = math.prod(grid.shape[i + 1 :])
        low, high = (stop - 1, stop) if stride == 1 else (start, stop)
        at_end = low // stride % axis.points == axis.points - 1
        shift = np.where(at_end, stride * (1 - axis.points), stride)
        first = np.searchsorted(stop, low + shift, side="right")
        counts = (np.searchsorted(start, high + shift) - first) * (axis.periodic | ~at_end)
        within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        yield np.repeat(every, counts), np.repeat(first, counts) + within


def piece_sizes(store: MapStore) -> Array:
    """Nodes in each connected piece, largest first. Runs take far less memory than labels would."""
    grid = store.problem.grid
    start, stop = _runs(store, next((n for n in reversed(grid.shape) if n > 1), 1))
    labels = np.arange(len(start))
    for first, second in _neighbours(grid, start, stop) if len(start) else ():
        labels = _components(labels.max() + 1, labels[first], labels[second])[labels]
    return -np.sort(-np.bincount(labels, stop - start).astype(int))
