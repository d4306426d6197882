"""A map as one netCDF-4 file, which MATLAB and most other tools read."""

import json
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

from safecert.core.model.problem import Label
from safecert.errors import SafeCertError
from safecert.storage.groups import open_dataset
from safecert.storage.map.store import MapStore
from safecert.support.files import check_writable, replacing, writing
from safecert.support.locks import own_settings

_CACHE_BYTES = 1 << 20  # for each variable. Chunks are written whole, so more would not help


def _plain(attributes: Mapping[Hashable, Any]) -> dict[str, Any]:
    """netCDF has no tables, and no true or false."""
    kinds: dict[type, Any] = {dict: json.dumps, bool: int}
    return {str(k): kinds[type(v)](v) if type(v) in kinds else v for k, v in attributes.items()}


def _described(label: Label) -> dict[str, Any]:
    """`units` must be those of the stored values, which a scaled unit is not."""
    scaled = {"display_units": label.unit, "display_scale": label.scale}
    own = {"units": label.unit} if label.scale == 1 else scaled
    return {"long_name": label.label} | (own if label.unit else {})


def write_netcdf(store: MapStore, verdict: str, path: Path) -> None:
    check_writable(path, new_folders=True)
    # The lock, because the C library is not safe in threads.
    with writing(path), own_settings():
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as scratch:
            try:
                _copy(store, verdict, scratch)
            except RuntimeError as error:  # its word for a full disk, too
                raise SafeCertError(f"{path}: cannot write it: {error}") from None


def _copy(store: MapStore, verdict: str, path: Path) -> None:
    import netCDF4

    maps = open_dataset(store.path)
    with netCDF4.Dataset(path, "w") as file:
        file.setncatts(_plain(maps.attrs) | {"verdict": verdict})
        for dimension, length in maps.sizes.items():
            file.createDimension(str(dimension), length)
        for key, axis in maps.coords.items():
            numeric = axis.dtype.kind == "f"
            coordinate = file.createVariable(str(key), "f8" if numeric else str, (str(key),))
            coordinate[:] = axis.values if numeric else axis.values.astype(object)
            coordinate.setncatts(_plain(axis.attrs))
        for name, own_name in zip(store.dimensions, store.problem.grid.names):
            file[name].setncatts(_described(store.problem.display[own_name]))
        for name, variable in store.variables.items():
            own = file.createVariable(
                name,
                variable.dtype,
                (*variable.leading, *store.dimensions),
                compression="zlib",
                complevel=1,
                chunksizes=(*(maps.sizes[d] for d in variable.leading), *store.chunking.shape),
                fill_value=False,  # or readers would take a status for a missing value
                chunk_cache=_CACHE_BYTES,
            )
            own.setncatts(_plain(maps[name].attrs))
            for block in map(store.chunking.block, range(len(store.chunking))):
                own[(..., *block)] = store.read(name, block)
