"""Read and write Zarr groups that plain `xarray.open_zarr` opens, stamped with a format version.

Zarr and xarray are imported where they are used, since each import takes as long as a query does.
"""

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
from typing import Any

import numpy as np
lazy import numcodecs
lazy import xarray
lazy import zarr
lazy from zarr.codecs import BloscCodec, Crc32cCodec

from safecert.errors import InputError, SafeCertError
from safecert.study import Study
from safecert.support.arrays import Array
from safecert.support.locks import exclusive_settings
from safecert.support.results import Json
from safecert.version import __version__

FORMAT_VERSION = 1
# This attribute gives the true name of an axis whose folder had to be named otherwise.
COORDINATE_OF = "coordinate_of"
# Chunks of fill values are written too, so that a missing file is always a fault.
_EVERY_CHUNK: Any = {"write_empty_chunks": True}
_LIBRARIES = ("numpy", "scipy", "numba", "llvmlite", "zarr", "xarray")


def versions() -> dict[str, str]:
    """Return the versions of SafeCert, of Python and of the libraries that results depend on."""
    found = {"safecert": __version__, "python": platform.python_version()}
    return found | {name: version(name) for name in _LIBRARIES}


def read_json(path: Path) -> Json:
    """Return the table in a JSON file, or raise `InputError` if it is missing or damaged."""
    try:
        content = json.loads(path.read_bytes())
    except OSError, ValueError, RecursionError:
        content = None
    if not isinstance(content, dict):
        raise InputError(f"{path}: missing or damaged. Run the command that made it again.")
    return content


def check_format(content: Mapping[str, Any], path: Path) -> None:
    """Raise `InputError` unless the content from `path` has a format version that can be read."""
    found = content.get("format_version")
    if not isinstance(found, int):
        raise InputError(f"{path}: has no format version, so SafeCert did not write it")
    if found > FORMAT_VERSION:
        raise InputError(
            f"{path}: written by a newer SafeCert (format {found}; this one reads up to "
            f"{FORMAT_VERSION}). Upgrade SafeCert."
        )


def read_attributes(store: Path) -> Json:
    """Return the attributes of a group, after checking its format. This does not import Zarr."""
    attributes = read_json(store / "zarr.json").get("attributes")
    attributes = attributes if isinstance(attributes, dict) else {}
    check_format(attributes, store)
    return dict(attributes)


@contextmanager
def new_group(path: Path, study: Study, **attributes: Any) -> Iterator[zarr.Group]:
    """Yield an empty group beside `path`, which replaces `path` only once it is whole."""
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
        with exclusive_settings():
            # Zarr warns that format 3 does not specify consolidated metadata yet.
            warnings.simplefilter("ignore")
            zarr.consolidate_metadata(scratch)
        restore(path)
        if path.exists():
            path.rename(_set_aside(path))
        scratch.rename(path)
        restore(path)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _set_aside(path: Path) -> Path:
    """Return where an old group is kept for the moment in which a new one takes its place."""
    return path.with_name(f".{path.name}.partial.old")


def restore(path: Path) -> None:
    """Finish a replacement of the group at `path`, which a kill may have interrupted.

    The old group is put back if the new one never arrived, and is otherwise removed.
    """
    if _set_aside(path).exists() and not path.exists():
        _set_aside(path).rename(path)
    shutil.rmtree(_set_aside(path), ignore_errors=True)


def new_array(
    group: zarr.Group, name: str, dimensions: Sequence[str], **options: Any
) -> zarr.Array[Any]:
    """Add an empty array to a group, with the codecs that all of SafeCert's arrays use."""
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
    """Return the compression and the checksum that `new_array` declares.

    Chunks are encoded with them directly, since going through Zarr takes ten times as long.
    """
    numcodecs.blosc.use_threads = False  # Zarr sets this too.
    return numcodecs.Blosc("zstd", 1, numcodecs.Blosc.SHUFFLE), numcodecs.CRC32C(location="end")


def write_chunk(file: Path, chunk: Array) -> None:
    """Write one chunk of an array as Zarr would. The file appears only once it is whole."""
    compression, checksum = _codecs()
    scratch = file.with_name(f"{file.name}.{os.urandom(6).hex()}.partial")
    little_endian = chunk.astype(chunk.dtype.newbyteorder("<"), copy=False)
    scratch.write_bytes(checksum.encode(compression.encode(little_endian)))
    scratch.replace(file)


def read_chunk(file: Path, dtype: str) -> Array:
    """Return one chunk as a flat array, or raise an error if it is damaged or missing."""
    compression, checksum = _codecs()
    try:
        data = compression.decode(checksum.decode(file.read_bytes()))
    except OSError, RuntimeError, ValueError:
        raise SafeCertError(
            f"{file}: damaged or missing. Run `certify` again to mend it."
        ) from None
    return np.frombuffer(data, np.dtype(dtype).newbyteorder("<"))


def write_array(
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
    """Open a group lazily and without dask, with each axis under its true name."""
    dataset: xarray.Dataset = xarray.open_zarr(store, chunks=None, decode_timedelta=False)
    for name in [name for name in dataset.data_vars if COORDINATE_OF in dataset[name].attrs]:
        axis = dataset[name].variable
        dataset = dataset.drop_vars([name]).assign_coords({axis.attrs.pop(COORDINATE_OF): axis})
    return dataset


def is_whole(group: zarr.Group) -> bool:
    """Return whether every chunk of every array in the group is stored."""
    arrays = (array for _, array in group.arrays() if array.size)
    return all(array.nchunks_initialized == array.nchunks for array in arrays)


def load_whole(store: Path) -> xarray.Dataset:
    """Return a small group in memory. A missing chunk is an error, where Zarr would fill it in."""
    read_attributes(store)
    try:
        if is_whole(zarr.open_group(store, mode="r")):
            return open_dataset(store).load()
    except OSError, ValueError, KeyError, TypeError, RuntimeError:
        pass
    raise InputError(f"{store}: damaged or incomplete. Run the command that made it again.")
