"""`map.zarr`, which holds one Zarr chunk of every variable for each chunk of the grid."""

import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
lazy import zarr

from safecert.core.model.problem import Problem
from safecert.core.model.status import STATUS_NAMES, Status
from safecert.storage.groups import (
    COORDINATE_OF,
    new_array,
    new_group,
    read_chunk,
    write_array,
    write_chunk,
)
from safecert.storage.map.chunks import Block, Chunking, shape_of
from safecert.study import Study, problem_of
from safecert.support.arrays import Array


class Variable(NamedTuple):
    """One array of the map.

    Attributes:
        leading: its dimensions before the grid's axes.
        fill: its value at a node that has not been evaluated.
        meaning: its `long_name` attribute.
    """

    leading: tuple[str, ...]
    dtype: str
    fill: float
    meaning: str


_VARIABLES = {
    "h_agg": Variable((), "float32", np.nan, "aggregate barrier; inside where >= 0"),
    "h_backup": Variable(("backup",), "float32", np.nan, "barrier of each backup"),
    "margin": Variable((), "float32", np.nan, "compatibility margin; NaN outside"),
    "witness": Variable(("input",), "float64", np.nan, "input that attains the margin"),
    "status": Variable((), "int8", Status.PENDING.value, "status"),
    "conflict": Variable(("slot",), "int32", -1, "rows that no input meets together, or -1"),
    "alpha_factor": Variable((), "float32", np.nan, "least factor on alpha for compatibility"),
}
_WINDOWS_DEVICES = {"con", "prn", "aux", "nul"}
_WINDOWS_DEVICES |= {f"{port}{i}" for port in ("com", "lpt") for i in range(10)}


def variables_of(problem: Problem) -> dict[str, Variable]:
    """Return the variables of this problem's map, by name."""
    nominal = Variable((), "float32", np.nan, "h_agg of the nominal plant")
    kept = {name: v for name, v in _VARIABLES.items() if problem.plant.inputs or name != "witness"}
    return kept | ({"h_nominal": nominal} if problem.plant.uncertainty else {})


def dimension_names(axes: Sequence[str], variables: Iterable[str]) -> list[str]:
    """Return the name of each axis's dimension.

    That is the axis's name, with `axis_` before it if Zarr or this store needs the name for itself.
    """
    taken = {*variables, "backup", "input", "slot"}
    names = []
    for name in axes:
        if name in taken or name.startswith("__"):
            while name in taken or name in axes:
                name = f"axis_{name}"
        taken.add(name)
        names.append(name)
    return names


def folder_names(dimensions: Sequence[str], variables: Iterable[str]) -> list[str]:
    """Return the name of the folder that holds each axis's values.

    That is the dimension's name, with `axis_` before it if it could clash. Most disks ignore case,
    and Windows reserves the names of devices.
    """
    taken = {*variables, "backup", "input", *_WINDOWS_DEVICES}
    all_axes, names = {name.casefold() for name in dimensions}, []
    for name in dimensions:
        if name.casefold() in taken:
            while name.casefold() in taken | all_axes:
                name = f"axis_{name}"
        taken.add(name.casefold())
        names.append(name)
    return names


class MapStore:
    """The files of one study's map. Threads and processes may write different chunks at once.

    Attributes:
        variables: the map's arrays, by name.
        dimensions: the name that each of the grid's axes has in the store.
    """

    def __init__(self, path: Path, study: Study, chunking: Chunking) -> None:
        self.path, self.study, self.chunking = path, study, chunking
        self.problem = problem_of(study)
        self.variables = variables_of(self.problem)
        self.dimensions = dimension_names(self.problem.grid.names, self.variables)
        # In a map that 0.1.1 wrote, every axis's folder has the name of its dimension. The folder
        # is listed to find that out, since `exists` ignores case on most disks.
        if {item.name for item in path.glob("*")} >= {*self.dimensions, *self.variables}:
            self._folders = self.dimensions
        else:
            self._folders = folder_names(self.dimensions, self.variables)

    def __getstate__(self) -> tuple[Any, ...]:
        return self.path, self.path.absolute(), self.study, self.chunking

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        """Restore a copy, with its relative path only if that still leads to the same map."""
        path, absolute, study, chunking = state
        MapStore.__init__(self, path if path.absolute() == absolute else absolute, study, chunking)

    def lay_out(self) -> None:
        """Write the metadata and coordinates afresh, and keep any chunks that are there."""
        fresh = self.path.with_name(".layout.partial")
        with new_group(fresh, self.study, chunk_shape=self.chunking.shape) as group:
            self._describe(group)
        for file in [file for file in fresh.rglob("*") if file.is_file()]:
            target = self.path / file.relative_to(fresh)
            target.parent.mkdir(parents=True, exist_ok=True)
            file.replace(target)
        shutil.rmtree(fresh)
        for torn in self.path.rglob("*.partial"):  # A writer that was killed leaves these.
            torn.unlink()

    def _describe(self, group: zarr.Group) -> None:
        """Write the coordinates, and each variable's metadata, to an empty group."""
        problem = self.problem
        for folder, name, axis in zip(self._folders, self.dimensions, problem.grid.axes):
            moved = {COORDINATE_OF: name} if folder != name else {}
            write_array(group, folder, [name], axis.values, periodic=axis.periodic, **moved)
        write_array(group, "backup", ["backup"], problem.backup_names)
        write_array(group, "input", ["input"], problem.plant.inputs)
        flags = {"flag_values": list(map(int, Status)), "flag_meanings": " ".join(STATUS_NAMES)}
        for name, variable in self.variables.items():
            chunks = self._chunk_shape(name)
            new_array(
                group,
                name,
                [*variable.leading, *self.dimensions],
                shape=chunks[: len(variable.leading)] + problem.grid.shape,
                chunks=chunks,
                dtype=variable.dtype,
                fill_value=variable.fill,
                chunk_key_encoding={"name": "default", "separator": "."},
                attributes={"long_name": variable.meaning} | (flags if name == "status" else {}),
            )

    def _file(self, name: str, position: Iterable[int]) -> Path:
        leading = "0." * len(self.variables[name].leading)
        return self.path / name / f"c.{leading}{'.'.join(map(str, position))}"

    def files(self, index: int) -> list[Path]:
        """Return the files of a chunk, of which there is one for each variable."""
        return [self._file(name, self.chunking.position(index)) for name in self.variables]

    def _chunk_shape(self, name: str) -> tuple[int, ...]:
        problem, inputs = self.problem, len(self.problem.plant.u)
        lengths = {"backup": len(problem.backups), "input": inputs, "slot": inputs + 1}
        return *(
            lengths[dimension] for dimension in self.variables[name].leading
        ), *self.chunking.shape

    def keep_only(self, indices: Iterable[int]) -> None:
        """Erase every chunk but these, including any of a map that was cut another way."""
        positions = list(map(self.chunking.position, indices))
        for name in self.variables:
            kept = {self._file(name, position).name for position in positions}
            for file in (self.path / name).glob("c.*"):
                if file.name not in kept:
                    file.unlink()

    def write(self, index: int, maps: dict[str, Array]) -> None:
        """Store a chunk, given its part of each variable."""
        # Status goes last, so that no reader sees `certified` beside missing values.
        for name in sorted(maps.keys() & self.variables.keys(), key=lambda name: name == "status"):
            variable = self.variables[name]
            chunk = np.full(self._chunk_shape(name), variable.fill, variable.dtype)
            chunk[tuple(map(slice, maps[name].shape))] = maps[name]
            write_chunk(self._file(name, self.chunking.position(index)), chunk)

    def read(self, name: str, block: Block) -> Array:
        """Return a variable's values on any block. A missing or damaged chunk raises an error."""
        shape, dtype = self._chunk_shape(name), self.variables[name].dtype
        values = np.empty(shape[: -len(block)] + shape_of(block), dtype)
        leading = (slice(None),) * len(self.variables[name].leading)
        for position, in_chunk, in_block in self.chunking.intersections(block):
            chunk = read_chunk(self._file(name, position), dtype).reshape(shape)
            values[leading + in_block] = chunk[leading + in_chunk]
        return values

    def layout_files(self) -> list[Path]:
        """Return the files that hold the coordinates and each variable's metadata."""
        coordinates = (self.path / name for name in (*self._folders, "backup", "input"))
        files = [file for folder in coordinates for file in sorted(folder.rglob("[0-9]*"))]
        return files + [self.path / name / "zarr.json" for name in self.variables]
