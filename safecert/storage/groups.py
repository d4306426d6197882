"""Zarr groups that plain `xarray.open_zarr` opens, and the version of what SafeCert stores.

Zarr and xarray are imported where they are used, since each takes as long as a query does.
"""

from __future__ import annotations

import json
import os
import platform
import shutil
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from safecert.errors import InputError, SafeCertError
from safecert.study import Study
from safecert.support.arrays import Array
from safecert.support.locks import own_settings
from safecert.version import __version__

if TYPE_CHECKING:
    import xarray
    import zarr

FORMAT_VERSION = 1
COORDINATE_OF = "coordinate_of"  # marks an axis whose own name could not be its folder's
# Chunks of fill values are written too, so that a missing file is always a fault.
_EVERY_CHUNK: Any = {"write_empty_chunks": True}
_LIBRARIES = ("numpy", "scipy", "numba", "llvmlite", "zarr", "xarray")


def versions() -> dict[str, str]:
    own = {"safecert": __version__, "python": platform.python_version()}
    return own | {name: version(name) for name in _LIBRARIES}


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError):
        content = None
    if not isinstance(content, dict):
        raise InputError(f"{path}: missing or damaged. Run the command that made it again.")
    return content


def check_format(content: Mapping[str, Any], path: Path) -> None:
    found = content.get("format_version")
    if not isinstance(found, int):
        raise InputError(f"{path}: has no format version, so SafeCert did not write it")
    if found > FORMAT_VERSION:
        raise InputError(
            f"{path}: written by a newer SafeCert (format {found}; this one reads up to "
            f"{FORMAT_VERSION}). Upgrade SafeCert."
        )


def read_attributes(store: Path) -> dict[str, Any]:
    attributes = read_json(store / "zarr.json").get("attributes")
    attributes = attributes if isinstance(attributes, dict) else {}
    check_format(attributes, store)
    return dict(attributes)


@contextmanager
def new_group(path: Path, study: Study, **attributes: Any) -> Iterator[zarr.Group]:
    """Build a group beside `path`, and put it there only when it is whole."""
    import zarr

    scratch = path.with_name(f".{path.name}.partial")
    shutil.rmtree(scratch, ignore_errors=True)
    stamp = {
        "format_version": FORMAT_VERSION,
        "study": study.text,
        "study_hash": study.hash,
        "versions": versions(),
    }
    try:
        yield zarr.create_group(scratch, zarr_format=3, attributes=stamp | attributes)
        with own_settings():
            warnings.simplefilter("ignore")  # that format 3 does not specify this yet
            zarr.consolidate_metadata(scratch)
        restore(path)
        if path.exists():
            path.rename(_aside(path))
        scratch.rename(path)
        restore(path)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _aside(path: Path) -> Path:
    return path.with_name(f".{path.name}.partial.old")


def restore(path: Path) -> None:
    """Put back a group that was killed while it was being replaced; or else drop the old one."""
    if _aside(path).exists() and not path.exists():
        _aside(path).rename(path)
    shutil.rmtree(_aside(path), ignore_errors=True)


def new_array(
    group: zarr.Group, name: str, dimensions: Sequence[str], **options: Any
) -> zarr.Array[Any]:
    from zarr.codecs import BloscCodec, Crc32cCodec

    # The checksum lets any Zarr reader notice damage.
    codecs = [BloscCodec(cname="zstd", clevel=1, shuffle="shuffle"), Crc32cCodec()]
    return group.create_array(
        name,
        dimension_names=dimensions,
        compressors=codecs,
        config=_EVERY_CHUNK,
        **options,
    )


@cache
def _codecs() -> tuple[Any, Any]:
    """Those of `new_array`. Zarr's own way to one chunk takes ten times as long as they do."""
    import numcodecs

    numcodecs.blosc.use_threads = False  # as Zarr sets it
    return numcodecs.Blosc("zstd", 1, numcodecs.Blosc.SHUFFLE), numcodecs.CRC32C(location="end")


def write_chunk(file: Path, chunk: Array) -> None:
    packing, checksum = _codecs()
    scratch = file.with_name(f"{file.name}.{os.urandom(6).hex()}.partial")
    little = chunk.astype(chunk.dtype.newbyteorder("<"), copy=False)
    scratch.write_bytes(checksum.encode(packing.encode(little)))
    scratch.replace(file)


def read_chunk(file: Path, dtype: str) -> Array:
    packing, checksum = _codecs()
    try:
        data = packing.decode(checksum.decode(file.read_bytes()))
    except (OSError, RuntimeError, ValueError):
        raise SafeCertError(
            f"{file}: damaged or missing. Run `certify` again to mend it."
        ) from None
    return np.frombuffer(data, np.dtype(dtype).newbyteorder("<"))


def put(
    group: zarr.Group,
    name: str,
    dimensions: Sequence[str],
    data: Array | Sequence[str],
    **attributes: Any,
) -> None:
    """Store a whole array, or a list of names."""
    dtype: Any = data.dtype if isinstance(data, np.ndarray) else str
    shape = np.shape(data)
    chunks = tuple(max(1, min(length, 2**18)) for length in shape)
    array = new_array(
        group, name, dimensions, shape=shape, chunks=chunks, dtype=dtype, attributes=attributes
    )
    if np.size(data):
        array[...] = np.asarray(data)


def open_dataset(store: Path) -> xarray.Dataset:
    """Lazily, and without dask."""
    import xarray

    dataset: xarray.Dataset = xarray.open_zarr(store, chunks=None, decode_timedelta=False)
    for name in [name for name in dataset.data_vars if COORDINATE_OF in dataset[name].attrs]:
        axis = dataset[name].variable
        dataset = dataset.drop_vars([name]).assign_coords({axis.attrs.pop(COORDINATE_OF): axis})
    return dataset


def is_whole(group: zarr.Group) -> bool:
    return all(own.nchunks_initialized == own.nchunks for _, own in group.arrays() if own.size)


def load_whole(store: Path) -> xarray.Dataset:
    """A small store in memory. Zarr would fill in for a missing chunk; this refuses to."""
    import zarr

    read_attributes(store)
    try:
        if is_whole(zarr.open_group(store, mode="r")):
            return open_dataset(store).load()
    except (OSError, ValueError, KeyError, TypeError, RuntimeError):
        pass
    raise InputError(f"{store}: damaged or incomplete. Run the command that made it again.")
