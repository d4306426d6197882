"""Split the grid's box into cells until they are proved, the largest first.

Plain flows from a cell's centre, faces and corners decide what to attempt and where to cut.
They guide the search, and prove nothing.
"""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from safecert.kernels.barriers import Barriers
from safecert.proof.tube import Tube
from safecert.support.arrays import Array
from safecert.support.threads import in_threads

_MOST_WAITING = 4_000_000
_MOST_PROVED = 8_000_000
_ROUND_SECONDS = 1.5
_UNSEEN = 0.01  # the share of a cell that may be safe when none of its samples is
_SEEDED = 1e3  # so that the search reaches the terminal sets early, however small they are
_ENOUGH = 0.002  # stop when the waiting cells could add no more than this share


@dataclass(frozen=True)
class Cells:
    """`worth` is the volume of a proved cell, or what a waiting one may yield."""

    lower: Array
    upper: Array
    worth: Array
    backup: Array

    def __len__(self) -> int:
        return len(self.worth)

    def __getitem__(self, chosen: Array | slice) -> "Cells":
        return Cells(*(field[chosen] for field in vars(self).values()))

    @staticmethod
    def joined(parts: list["Cells"]) -> "Cells":
        return Cells(*map(np.concatenate, zip(*(vars(part).values() for part in parts))))


class Refinement:
    def __init__(self, barriers: Barriers, tubes: Mapping[int, Tube], seeds: list[Array]) -> None:
        """`tubes` are by backup. `seeds` are points known to be safe, however small the set."""
        self._barriers, self._tubes, self._seeds = barriers, tubes, seeds
        self._grid = grid = barriers.problem.grid
        self._width = grid.upper - grid.lower
        self._free = np.flatnonzero(self._width > 0)
        # All the corners, or for many axes the rows of a Hadamard matrix.
        count = len(self._free)
        masks = 1 << np.arange(count) if count <= 4 else 1 + np.arange(count)
        rows = np.arange(1 << int(masks.max(initial=0)).bit_length())
        self._signs = np.zeros((len(rows), len(self._width)))
        self._signs[:, self._free] = 1.0 - 2.0 * (np.bitwise_count(rows[:, None] & masks) % 2)
        faces = np.eye(len(self._width))[self._free]
        self._probes = np.vstack([faces, -faces, self._signs])

    def volumes(self, lower: Array, upper: Array) -> Array:
        """By the chart's weight, at Gauss points that are exact for a cubic along any one axis."""
        centre, half = (lower + upper) / 2, (upper - lower) / 2
        weight = self._grid.weights(centre[:, None] + half[:, None] * self._signs / np.sqrt(3))
        size = (upper - lower)[:, self._free].prod(axis=1)
        return np.asarray(size * np.nan_to_num(weight, posinf=0).mean(axis=1))

    def _h(self, backup: int, points: Array) -> Array:
        states = self._barriers.chart(points)
        least, _, _, admissible = self._barriers.flow(backup, states)
        h = np.minimum(least, self._barriers.constraint(states))
        return np.where(admissible, h, np.minimum(h, -1e-3))

    def _settle(self, cells: Cells) -> tuple[Cells, Cells]:
        """The cells that are now proved, and the halves of the others."""
        lower, upper, choose = cells.lower, cells.upper, self._barriers.choose
        centre, half = (lower + upper) / 2, (upper - lower) / 2
        usable = np.array(list(self._tubes))
        at_centre = np.array([self._h(j, centre) for j in usable])
        ranked = usable[np.argsort(-at_centre, axis=0, kind="stable")[:choose]]
        probes = centre[:, None] + half[:, None] * self._probes
        samples = np.full((len(cells), 1 + len(self._probes)), np.inf)
        samples[:, 0] = np.sort(at_centre, axis=0)[-choose]
        for j in np.unique(ranked):
            own = (ranked == j).any(axis=0)
            h = self._h(j, probes[own].reshape(-1, len(self._width))).reshape(own.sum(), -1)
            samples[own, 1:] = np.minimum(samples[own, 1:], h)

        # The sign is what matters, so one far value must not outweigh the rest.
        typical = np.median(np.abs(samples.clip(-1e30, 1e30)), axis=1, keepdims=True)
        signs = np.tanh(samples[:, : 1 + 2 * len(self._free)] / (2 * typical + 1e-300))
        blame = np.zeros(lower.shape)
        blame[:, self._free] = (
            np.abs(signs[:, 1:] - signs[:, :1]).reshape(len(cells), 2, -1).sum(axis=1)
        )
        proved = samples.min(axis=1) >= 0
        for choices in ranked:
            for j in np.unique(choices[proved]):
                own = np.flatnonzero(proved & (choices == j))
                proved[own], blame[own] = self._tubes[j](lower[own], upper[own])

        volumes = self.volumes(lower, upper)
        hope = (samples >= 0).mean(axis=1)
        hope = np.where(hope > 0, hope, np.fmin(_UNSEEN, cells.worth / volumes * 0.7))
        for seed in self._seeds:
            hope[((lower <= seed) & (seed <= upper)).all(axis=1)] = _SEEDED
        settled = Cells(
            lower, upper, volumes * np.where(proved, 1, hope), ranked[0].astype(np.int16)
        )
        return settled[proved], self._halves(settled[~proved], blame[~proved])

    def _halves(self, cells: Cells, blame: Array) -> Cells:
        relative = (cells.upper - cells.lower) / np.where(self._width > 0, self._width, 1)
        blame = np.nan_to_num(blame / (blame.sum(axis=1, keepdims=True) + 1e-300))
        # An axis that seems not to matter is still cut when it has grown far out of proportion.
        least = np.where(self._width > 0, relative, 1).min(axis=1, keepdims=True)
        urgency = blame + 1e-3 * relative / least
        cut = np.arange(len(self._width)) == urgency.argmax(axis=1)[:, None]
        middle, worth = (cells.lower + cells.upper) / 2, cells.worth / 2
        halves = Cells.joined(
            [
                Cells(cells.lower, np.where(cut, middle, cells.upper), worth, cells.backup),
                Cells(np.where(cut, middle, cells.lower), cells.upper, worth, cells.backup),
            ]
        )
        return halves[np.tile((relative * cut).max(axis=1) > 1e-9, 2)]

    def run(self, deadline: float, jobs: int, advance: Callable[[float], None]) -> Cells:
        lower, upper = self._grid.lower[None], self._grid.upper[None]
        waiting = Cells(
            lower, upper, self.volumes(lower, upper) + 1e-300, np.zeros(1, dtype=np.int16)
        )
        proved, volume, count, batch = [waiting[:0]], 0.0, 0, 256
        while len(self._tubes) >= self._barriers.choose and count < _MOST_PROVED:
            began = time.monotonic()
            if began > deadline or waiting.worth.sum() <= _ENOUGH * volume:
                break
            # Cells of like worth go together, so that many small ones never hold up a large one.
            size = min(
                batch, max(np.sum(waiting.worth >= waiting.worth.max() / 4), len(waiting) // 16)
            )
            order = np.argpartition(
                -waiting.worth, [size - 1, min(len(waiting), _MOST_WAITING) - 1]
            )
            parts = np.array_split(order[:size], max(min(jobs, size), size // 2048))
            rest = [waiting[order[size:_MOST_WAITING]]]
            for done, halves in in_threads(self._quietly, [waiting[p] for p in parts], jobs):
                proved.append(done)
                rest.append(halves)
                volume, count = volume + done.worth.sum(), count + len(done)
            waiting, now = Cells.joined(rest), time.monotonic()
            advance(min(now, deadline) - began)
            batch = int(
                np.clip(size / (now - began) * min(_ROUND_SECONDS, deadline - now), 64, 4 * batch)
            )
            batch = min(batch, 2**20)
        return Cells.joined(proved)

    def _quietly(self, cells: Cells) -> tuple[Cells, Cells]:
        with np.errstate(all="ignore"):
            return self._settle(cells)
