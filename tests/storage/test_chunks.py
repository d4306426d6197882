"""Chunks are written and read without Zarr, so Zarr judges them."""

import numpy as np
import pytest
import zarr

from safecert import SafeCertError
from safecert.storage.map.chunks import Chunking, shape_of
from safecert.storage.map.store import MapStore

from examples import PLANE, study


@pytest.mark.parametrize("seed", range(4))
def test_any_block_reads_as_zarr_reads_it(seed, tmp_path):
    rng, shape = np.random.default_rng(seed), (30, 30)
    chunking = Chunking.of(shape, int(rng.integers(20, 200)), rng.permutation(2).tolist())
    store = MapStore(tmp_path / "map.zarr", study(PLANE), chunking)
    store.lay_out()
    witness = rng.normal(size=(2, *shape))
    for index, block in enumerate(chunking):
        store.write(index, {"witness": witness[(..., *block)]})
    np.testing.assert_array_equal(zarr.open_array(store.path / "witness")[...], witness)
    for block in Chunking(shape, tuple(rng.integers(1, 31, 2).tolist())):
        np.testing.assert_array_equal(store.read("witness", block), witness[(..., *block)])

    file = next((store.path / "witness").glob("c.*"))
    file.write_bytes(bytes(byte ^ (i == 40) for i, byte in enumerate(file.read_bytes())))
    with pytest.raises(SafeCertError, match="damaged"):
        store.read("witness", (slice(0, 30), slice(0, 30)))


def test_chunks_cover_the_grid_once_and_keep_the_last_axes_whole():
    chunking, seen = Chunking.of((7, 5, 11, 3), 70, [2, 0, 3, 1]), np.zeros((7, 5, 11, 3))
    for block in chunking:
        seen[block] += 1
        assert np.prod(shape_of(block)) <= 70 and shape_of(block)[1::2] == (5, 3)
    assert (seen == 1).all()
