"""Find the groups of backups that overlap, and the connected components of the inside nodes.

Two nodes are connected if they are neighbours along one axis. A component is called a *piece*, as
in the summary. A map may not fit in memory, so each chunk is labelled alone, and the labels are
then merged across the faces at which chunks meet.
"""

import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product

import numpy as np

from safecert.core.model.status import Status
from safecert.storage.map.store import MapStore
from safecert.support.arrays import Array
from safecert.support.threads import in_threads

_MOST_UNMERGED = 2**16  # This many labels and links may gather before they are merged.

# A chunk's face has a key, which the face across from it shares, and the labels of its nodes.
_Face = tuple[tuple[int, ...], Array]


@dataclass
class Pieces:
    """The `count` of the pieces, the size of the `largest`, and the number of `nodes` in all."""

    count: int = 0
    largest: int = 0
    nodes: int = 0


def overlap_groups(members: Iterable[int], pairs: Iterable[tuple[int, ...]]) -> list[list[int]]:
    """Return these backups in groups, such that chains of overlapping `pairs` join each group."""
    members, links = list(members), np.array(list(pairs), dtype=int).reshape(-1, 2)
    labels = _components(max([*members, *links.ravel(), 0]) + 1, *links.T)
    groups: dict[int, list[int]] = {}
    for member in members:
        groups.setdefault(labels[member], []).append(member)
    return list(groups.values())


def pieces_of(store: MapStore, jobs: int = 1) -> Pieces:
    """Count the pieces into which a map's inside nodes fall.

    The chunks are read in order along the longest axis, so memory holds little more than one
    compressed cross-section of the grid.
    """
    axes, counts = store.problem.grid.axes, store.chunking.counts
    order = sorted(range(len(axes)), key=lambda i: -axes[i].points)

    def label_chunk(ordered_position: tuple[int, ...]) -> tuple[Array, list[_Face]]:
        position = [ordered_position[order.index(i)] for i in range(len(axes))]
        block = store.chunking.block(int(np.ravel_multi_index(position, counts)))
        labels = _labels(store.read("status", block) > Status.OUTSIDE)
        faces = []
        for i, axis in enumerate(axes):
            for end, cut in ((0, position[i]), (-1, position[i] + 1)):
                if 0 < cut < counts[i] or (axis.periodic and not axis.fixed):
                    key = i, *position[:i], cut % counts[i], *position[i + 1 :]
                    faces.append((key, labels.take(end, axis=i).ravel()))
        return np.bincount(labels.ravel())[1:], faces

    merger = _PieceMerger()
    for sizes, faces in in_threads(label_chunk, product(*(range(counts[i]) for i in order)), jobs):
        merger.add(sizes, faces)
    merger.merge()
    return merger.finished


class _PieceMerger:
    """Join the pieces of single chunks into those of the map.

    Only the pieces that may still grow are kept, numbered from 0. The others are just counted.
    """

    def __init__(self) -> None:
        self.finished, self._count, self._unmerged = Pieces(), 0, 0
        self._sizes = [np.zeros(0, dtype=np.int64)]
        self._links = [np.zeros((2, 0), dtype=np.int64)]
        # A face waits here for the chunk beyond it, as its compressed labels and their pieces.
        self._waiting: dict[tuple[int, ...], tuple[bytes, Array]] = {}

    def add(self, sizes: Array, faces: Iterable[_Face]) -> None:
        """Take in one chunk, given its faces and the number of nodes with each label from 1 on."""
        pieces = self._count + np.arange(len(sizes))
        self._sizes.append(sizes)
        self._count += len(sizes)
        self._unmerged += len(sizes) + 1
        for key, labels in faces:
            if key not in self._waiting:
                self._waiting[key] = zlib.compress(labels.tobytes(), 1), pieces
                continue
            compressed, pieces_beyond = self._waiting.pop(key)
            beyond = np.frombuffer(zlib.decompress(compressed), dtype=labels.dtype)
            # Each pair of labels that touch becomes one number, so that repeats are easily dropped.
            base = np.int64(len(pieces) + 1)
            pairs = (beyond * base + labels)[(beyond > 0) & (labels > 0)]
            far, near = divmod(np.unique(pairs[np.diff(pairs, prepend=0) != 0]), base)
            self._links.append(np.array([pieces_beyond[far - 1], pieces[near - 1]]))
            self._unmerged += len(far)
        if self._unmerged > max(_MOST_UNMERGED, len(self._sizes[0])):
            self.merge()

    def merge(self) -> None:
        """Join the linked pieces, and move those that no waiting face can extend to `finished`."""
        roots = _components(self._count, *np.hstack(self._links))
        sizes = np.bincount(roots, np.concatenate(self._sizes), self._count).astype(np.int64)
        growing = np.zeros(self._count, dtype=bool)
        for _, pieces in self._waiting.values():
            growing[roots[pieces]] = True
        done = sizes[~growing & (sizes > 0)]
        self.finished.count += len(done)
        self.finished.nodes += int(done.sum())
        self.finished.largest = max(self.finished.largest, int(done.max(initial=0)))
        renumbered = (np.cumsum(growing) - 1)[roots]
        self._waiting = {
            key: (compressed, renumbered[pieces])
            for key, (compressed, pieces) in self._waiting.items()
        }
        self._sizes, self._links = [sizes[growing]], self._links[:1]
        self._count, self._unmerged = int(growing.sum()), 0


def _labels(inside: Array) -> Array:
    """Return the label of each inside node's piece, from 1 on, and 0 for every other node.

    Runs of inside nodes along the last axis are numbered first, and runs that touch are then
    joined. SciPy's `label` is not used, since its cost grows as 3 to the power of the axes.
    """
    squeezed = np.atleast_1d(inside.squeeze())
    run_starts = np.diff(squeezed, prepend=False) & squeezed
    runs = np.cumsum(run_starts, dtype=np.int32).reshape(squeezed.shape) * squeezed
    links = [np.zeros((2, 0), dtype=np.int32)]
    for axis in range(squeezed.ndim - 1):
        ids, starts = np.moveaxis(runs, axis, 0), np.moveaxis(run_starts, axis, 0)
        # If two runs touch at all, they touch where the later one starts.
        touch = (starts[1:] | starts[:-1]) & (ids[1:] > 0) & (ids[:-1] > 0)
        links.append(np.array([ids[1:][touch], ids[:-1][touch]]))
    roots = _components(int(runs.max()) + 1, *np.hstack(links))
    return np.unique(roots, return_inverse=True)[1].astype(np.int32)[runs].reshape(inside.shape)


def _components(count: int, first: Array, second: Array) -> Array:
    """Return the least vertex of each vertex's component, in a graph with these edges.

    This is hooking and pointer jumping, as in Shiloach and Vishkin (1982). SciPy's routine takes
    longer to import than this one takes to run.
    """
    roots = np.arange(count)
    while (apart := roots[first] != roots[second]).any():
        first, second = roots[first[apart]], roots[second[apart]]
        np.minimum.at(roots, np.maximum(first, second), np.minimum(first, second))
        while (roots != (above := roots[roots])).any():
            roots = above
    return roots
