"""`proof.zarr`: the proved cells, a checksum of each, and what a further run goes on from."""

from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
lazy import zarr

from safecert.core.cover.cells import Cells, ProvedCells
from safecert.core.cover.cover import Cover
from safecert.core.model.grid import Grid
from safecert.errors import InputError
from safecert.steering.cover.queue import Queue, Scores
from safecert.steering.cover.rounds import Rounds
from safecert.steering.cover.search import Search, whole_box
from safecert.storage import names
from safecert.storage.groups import is_whole, load_whole, new_group, write_array
from safecert.storage.outcomes import stored_timing
from safecert.study import Study, problem_of
from safecert.support.arrays import Array
from safecert.support.results import Json

_WAITING = "waiting"  # This group holds the open parts and their scores.


def checksums(cells: ProvedCells) -> Array:
    """Return a checksum of each cell and its index.

    They show damage and slips. Only `verify`, which proves the cells again, can expose a forgery.
    """
    found = np.arange(len(cells), dtype=np.uint64)
    for column in np.ascontiguousarray(np.c_[cells.lower, cells.upper, cells.backup].T):
        found = (found ^ column.view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        found ^= found >> np.uint64(29)
    return np.asarray(found.astype(np.uint32))


def write_proof(folder: Path, study: Study, summary: Json, search: Search) -> None:
    """Store the search, in place of any proof in the folder. A finished one keeps no open parts."""
    problem, cells, rounds = problem_of(study), search.cells, search.rounds
    kept = slice(0 if search.finished else None)
    parts, scores = rounds.queue.parts[kept], rounds.queue.scores[kept]
    with new_group(folder / names.PROOF, study, summary=summary) as group:
        write_array(group, "axis", ["axis"], problem.grid.names)
        write_array(group, "lower", ["cell", "axis"], cells.lower)
        write_array(group, "upper", ["cell", "axis"], cells.upper)
        write_array(group, "backup", ["cell"], cells.backup, names=problem.backup_names)
        write_array(group, "checksum", ["cell"], checksums(cells))
        write_array(group, "span", ["cell", "end"], cells.span)
        inner = group.create_group(_WAITING, attributes={"work": rounds.work, "cost": rounds.cost})
        arrays = {"lower": parts.lower, "upper": parts.upper, "root": parts.box} | vars(scores)
        for name, values in arrays.items():
            write_array(inner, name, ["cell", "axis"][: values.ndim], values)
        # The format has a span for an open part too, though it means nothing until that is proved.
        write_array(inner, "span", ["cell", "end"], np.full((len(parts), 2), np.nan))


class StoredProof:
    """The proof in a run folder. Making one raises `InputError` if that is absent or damaged.

    Attributes:
        attributes: those of the stored group, such as the study's text and hash.
        timing: that of the flows which it covers. A proof that gives no period is for continuous
            time, whatever the period of its study.
        altered: the indices of the cells that do not match their checksums.
    """

    def __init__(self, folder: Path) -> None:
        self._path = folder / names.PROOF
        if not self._path.exists():
            raise InputError(
                f"{folder}: holds no proof. Run `safecert prove` with this --out first."
            )
        stored = load_whole(self._path)
        try:
            self.attributes = stored.attrs
            self.summary: Json = dict(stored.attrs["summary"])
            self.timing = stored_timing(self.summary)
            lower, upper = stored["lower"].values, stored["upper"].values
            box, backup = np.zeros(len(lower), np.int32), np.zeros(len(lower), np.int16)
            self.cells = ProvedCells(lower, upper, box, backup, np.empty((len(lower), 2)))
            self.cells.backup[:] = stored["backup"].values
            self.cells.span[:] = stored["span"].values if "span" in stored else np.nan
            # Only a proof from 0.1.1, whose summary has no work, may lack checksums.
            given = stored["checksum"] if "work" in self.summary else stored.get("checksum")
            self.altered = np.flatnonzero(
                given is not None and given.values != checksums(self.cells)
            )
        except KeyError, ValueError, TypeError:
            raise InputError(
                f"{self._path}: damaged. Run the command that made it again."
            ) from None

    def search(self, grid: Grid) -> Search | None:
        """Return the search as it was left, or None if that was not stored or has been changed."""
        try:
            group = zarr.open_group(self._path / _WAITING, mode="r")
            if len(self.altered) or not is_whole(group):
                return None
            arrays = {name: np.asarray(array[...]) for name, array in group.arrays()}
            parts = Cells(arrays["lower"], arrays["upper"], np.zeros_like(arrays["root"]))
            scores = Scores(*(arrays[field.name] for field in fields(Scores)))
            state: Any = group.attrs
            work, cost = float(state["work"]), float(state["cost"])
        except OSError, ValueError, KeyError, TypeError, RuntimeError:
            return None
        cover = Cover.resumed(whole_box(grid), parts, self.cells)
        return Search(grid, Rounds(Queue(cover, scores), work, cost))
