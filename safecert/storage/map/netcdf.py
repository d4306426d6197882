"""Copy a map to one netCDF-4 file, which MATLAB and most other tools read."""

import json
from collections.abc import Callable, Hashable, Mapping
from pathlib import Path
from typing import Any

lazy import netCDF4

from safecert.core.model.problem import Label
from safecert.errors import SafeCertError
from safecert.storage.groups import open_dataset
from safecert.storage.map.store import MapStore
from safecert.support.files import check_writable, replacing, writing
from safecert.support.locks import exclusive_settings
from safecert.support.results import Json

# This is the cache of each variable. Chunks are written whole, so a larger one would not help.
_CACHE_BYTES = 1 << 20


def _for_netcdf(attributes: Mapping[Hashable, Any]) -> Json:
    """Return attributes with tables as JSON and booleans as numbers, since netCDF has neither."""
    encoders: dict[type, Callable[[Any], Any]] = {dict: json.dumps, bool: int}
    return {
        str(key): encoders[type(value)](value) if type(value) in encoders else value
        for key, value in attributes.items()
    }


def _axis_attributes(label: Label) -> Json:
    """Return an axis's label and unit as attributes.

    `units` must be that of the stored values, so a unit with a scale goes under another key.
    """
    scaled = {"display_units": label.unit, "display_scale": label.scale}
    units = {"units": label.unit} if label.scale == 1 else scaled
    return {"long_name": label.label} | (units if label.unit else {})


def write_netcdf(store: MapStore, verdict: str, path: Path) -> None:
    """Write the map and its verdict to `path`. The file appears only once it is whole."""
    check_writable(path, new_folders=True)
    # The C library is not safe in threads, so this takes the lock on the process's settings.
    with writing(path), exclusive_settings():
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as scratch:
            try:
                _copy(store, verdict, scratch)
            except RuntimeError as error:  # netCDF4 raises this for a full disk too.
                raise SafeCertError(f"{path}: cannot write it: {error}") from None


def _copy(store: MapStore, verdict: str, path: Path) -> None:
    maps = open_dataset(store.path)
    with netCDF4.Dataset(path, "w") as file:
        file.setncatts(_for_netcdf(maps.attrs) | {"verdict": verdict})
        for dimension, length in maps.sizes.items():
            file.createDimension(str(dimension), length)
        for key, axis in maps.coords.items():
            numeric = axis.dtype.kind == "f"
            coordinate = file.createVariable(str(key), "f8" if numeric else str, (str(key),))
            coordinate[:] = axis.values if numeric else axis.values.astype(object)
            coordinate.setncatts(_for_netcdf(axis.attrs))
        for name, axis_name in zip(store.dimensions, store.problem.grid.names):
            file[name].setncatts(_axis_attributes(store.problem.display[axis_name]))
        for name, variable in store.variables.items():
            copy = file.createVariable(
                name,
                variable.dtype,
                (*variable.leading, *store.dimensions),
                compression="zlib",
                complevel=1,
                chunksizes=(*(maps.sizes[d] for d in variable.leading), *store.chunking.shape),
                fill_value=False,  # Otherwise readers would take a status for a missing value.
                chunk_cache=_CACHE_BYTES,
            )
            copy.setncatts(_for_netcdf(maps[name].attrs))
            for block in store.chunking:
                copy[(..., *block)] = store.read(name, block)
