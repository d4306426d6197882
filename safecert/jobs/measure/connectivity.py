"""Which backups overlap, and into how many pieces the inside nodes fall."""

import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product

import numpy as np

from safecert.core.model.status import Status
from safecert.storage.map.store import MapStore
from safecert.support.arrays import Array
from safecert.support.threads import in_threads

_LOOSE = 2**16  # parts and links that may gather before they are merged


def _components(count: int, first: Array, second: Array) -> Array:
    """The least member of each one's group. SciPy's takes longer to import than this to run."""
    roots = np.arange(count)
    while (apart := roots[first] != roots[second]).any():
        first, second = roots[first[apart]], roots[second[apart]]
        np.minimum.at(roots, np.maximum(first, second), np.minimum(first, second))
        while (roots != (above := roots[roots])).any():
            roots = above
    return roots


def overlap_groups(members: Iterable[int], pairs: Iterable[tuple[int, ...]]) -> list[list[int]]:
    """The backups in groups that chains of overlaps join."""
    members, links = list(members), np.array(list(pairs), dtype=int).reshape(-1, 2)
    labels = _components(max([*members, *links.ravel(), 0]) + 1, *links.T)
    groups: dict[int, list[int]] = {}
    for member in members:
        groups.setdefault(labels[member], []).append(member)
    return list(groups.values())


@dataclass
class Pieces:
    """Of the inside nodes, joined through the faces of their cells."""

    count: int = 0
    largest: int = 0
    nodes: int = 0


class _Parts:
    """The pieces of single chunks, and their links. Only what may still grow is kept.

    A face waits for the chunk beyond it, as its packed labels and the part that each stands for.
    """

    def __init__(self) -> None:
        self.finished, self._count, self._loose = Pieces(), 0, 0
        self._sizes = [np.zeros(0, dtype=np.int64)]
        self._links = [np.zeros((2, 0), dtype=np.int64)]
        self._waiting: dict[tuple[int, ...], tuple[bytes, Array]] = {}

    def add(self, sizes: Array, faces: Iterable[tuple[tuple[int, ...], Array]]) -> None:
        """One chunk, whose labels start from 1. Two faces meet if they have one name."""
        parts = self._count + np.arange(len(sizes))
        self._sizes.append(sizes)
        self._count, self._loose = self._count + len(sizes), self._loose + len(sizes) + 1
        for name, labels in faces:
            if name not in self._waiting:
                self._waiting[name] = zlib.compress(labels.tobytes(), 1), parts
                continue
            packed, others = self._waiting.pop(name)
            beyond = np.frombuffer(zlib.decompress(packed), dtype=labels.dtype)
            pairs = (beyond * np.int64(len(parts) + 1) + labels)[(beyond > 0) & (labels > 0)]
            far, near = divmod(np.unique(pairs[np.diff(pairs, prepend=0) != 0]), len(parts) + 1)
            self._links.append(np.array([others[far - 1], parts[near - 1]]))
            self._loose += len(far)
        if self._loose > max(_LOOSE, len(self._sizes[0])):
            self.merge()

    def merge(self) -> None:
        roots = _components(self._count, *np.hstack(self._links))
        sizes = np.bincount(roots, np.concatenate(self._sizes), self._count).astype(np.int64)
        growing = np.zeros(self._count, dtype=bool)
        for _, parts in self._waiting.values():
            growing[roots[parts]] = True
        done, found = sizes[~growing & (sizes > 0)], self.finished
        found.count, found.nodes = found.count + len(done), found.nodes + int(done.sum())
        found.largest = max(found.largest, int(done.max(initial=0)))
        renamed = (np.cumsum(growing) - 1)[roots]
        self._waiting = {name: (face, renamed[own]) for name, (face, own) in self._waiting.items()}
        self._sizes, self._links = [sizes[growing]], self._links[:1]
        self._count, self._loose = int(growing.sum()), 0


def _labels(inside: Array) -> Array:
    """Each node's piece, from 1, or 0 outside. SciPy's `label` costs 3 to the power of the axes."""
    cube = np.atleast_1d(inside.squeeze())
    starts = np.diff(cube, prepend=False) & cube  # of the runs along the last axis
    runs = np.cumsum(starts, dtype=np.int32).reshape(cube.shape) * cube
    links = [np.zeros((2, 0), dtype=np.int32)]
    for axis in range(cube.ndim - 1):
        ids, first = np.moveaxis(runs, axis, 0), np.moveaxis(starts, axis, 0)
        meet = (first[1:] | first[:-1]) & (ids[1:] > 0) & (ids[:-1] > 0)
        links.append(np.array([ids[1:][meet], ids[:-1][meet]]))
    roots = _components(int(runs.max()) + 1, *np.hstack(links))
    return np.unique(roots, return_inverse=True)[1].astype(np.int32)[runs].reshape(inside.shape)


def pieces_of(store: MapStore, jobs: int = 1) -> Pieces:
    """It sweeps along the longest axis, so memory holds one packed cross-section at most."""
    axes, counts = store.problem.grid.axes, store.chunking.counts
    order = sorted(range(len(axes)), key=lambda i: -axes[i].points)

    def labelled(place: tuple[int, ...]) -> tuple[Array, list[tuple[tuple[int, ...], Array]]]:
        position = [place[order.index(i)] for i in range(len(axes))]
        block = store.chunking.block(int(np.ravel_multi_index(position, counts)))
        labels = _labels(store.read("status", block) > Status.OUTSIDE)
        faces = []
        for i, axis in enumerate(axes):
            for end, edge in ((0, position[i]), (-1, position[i] + 1)):
                if 0 < edge < counts[i] or (axis.periodic and not axis.fixed):
                    name = i, *position[:i], edge % counts[i], *position[i + 1 :]
                    faces.append((name, labels.take(end, axis=i).ravel()))
        return np.bincount(labels.ravel())[1:], faces

    parts = _Parts()
    for chunk in in_threads(labelled, product(*(range(counts[i]) for i in order)), jobs):
        parts.add(*chunk)
    parts.merge()
    return parts.finished
