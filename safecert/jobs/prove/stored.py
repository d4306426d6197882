"""`proof.zarr`: the proved cells, a checksum of each, and what a further run goes on from."""

from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from safecert.core.cover.cells import Cells
from safecert.errors import InputError
from safecert.steering.cover.rounds import Rounds
from safecert.steering.cover.search import Search
from safecert.storage import names
from safecert.storage.groups import is_whole, load_whole, new_group, put
from safecert.study import Study, problem_of
from safecert.support.arrays import Array

_WAITING = "waiting"


def checksums(cells: Cells) -> Array:
    """Against damage and slips. Only flying the tubes again can expose a forgery."""
    found = np.arange(len(cells), dtype=np.uint64)
    for column in np.ascontiguousarray(np.c_[cells.lower, cells.upper, cells.backup].T):
        found = (found ^ column.view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        found ^= found >> np.uint64(29)
    return np.asarray(found.astype(np.uint32))


def write_proof(folder: Path, study: Study, summary: dict[str, Any], search: Search) -> None:
    problem, cells, rounds = problem_of(study), search.proved, search.rounds
    with new_group(folder / names.PROOF, study, summary=summary) as group:
        put(group, "axis", ["axis"], problem.grid.names)
        put(group, "lower", ["cell", "axis"], cells.lower)
        put(group, "upper", ["cell", "axis"], cells.upper)
        put(group, "backup", ["cell"], cells.backup, names=problem.backup_names)
        put(group, "checksum", ["cell"], checksums(cells))
        put(group, "span", ["cell", "end"], cells.span)
        inner = group.create_group(_WAITING, attributes={"work": rounds.work, "cost": rounds.cost})
        for name, values in vars(rounds.waiting[: 0 if search.finished else None]).items():
            put(inner, name, ["cell", "end" if name == "span" else "axis"][: values.ndim], values)


class StoredProof:
    """It raises `InputError` if the proof is absent or damaged."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / names.PROOF
        if not self._path.exists():
            raise InputError(
                f"{folder}: holds no proof. Run `safecert prove` with this --out first."
            )
        stored = load_whole(self._path)
        try:
            self.attributes, self.summary = stored.attrs, dict(stored.attrs["summary"])
            self.cells = Cells.of(stored["lower"].values, stored["upper"].values)
            self.cells.backup[:] = stored["backup"].values
            self.cells.span[:] = stored["span"].values if "span" in stored else np.nan
            # Only 0.1.1, which did not count work, stored none.
            given = stored["checksum"] if "work" in self.summary else stored.get("checksum")
            self.altered = np.flatnonzero(
                given is not None and given.values != checksums(self.cells)
            )
        except (KeyError, ValueError, TypeError):
            raise InputError(
                f"{self._path}: damaged. Run the command that made it again."
            ) from None

    def search(self, study: Study) -> Search | None:
        """As it was left, if that was stored and nothing has changed."""
        import zarr

        try:
            group = zarr.open_group(self._path / _WAITING, mode="r")
            arrays, state = dict(group.arrays()), dict[str, Any](group.attrs)
            if len(self.altered) or not is_whole(group):
                return None
            waiting = Cells(*(np.asarray(arrays[own.name][...]) for own in fields(Cells)))
            rounds = Rounds(waiting, float(state["work"]), float(state["cost"]))
        except (OSError, ValueError, KeyError, TypeError, RuntimeError):
            return None
        self.cells.worth[:] = self.cells.volumes(problem_of(study).grid)
        return Search(self.cells, rounds)
