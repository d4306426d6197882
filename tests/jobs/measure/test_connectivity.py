from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from safecert.core.model.status import Status
from safecert.jobs.measure import connectivity
from safecert.jobs.measure.connectivity import Pieces, pieces_of
from safecert.storage.map.chunks import Chunking

from examples import PLANE, discs, results, study


def pieces_by_scipy(inside, periodic):
    ids, links = np.arange(inside.size).reshape(inside.shape), []
    for axis, closed in enumerate(periodic):
        meet = inside & np.roll(inside, -1, axis)
        np.moveaxis(meet, axis, 0)[-1] &= closed
        links.append([ids[meet], np.roll(ids, -1, axis)[meet]])
    ends = np.hstack(links)
    graph = sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(ids.size, ids.size))
    sizes = np.unique(connected_components(graph)[1][inside.ravel()], return_counts=True)[1]
    return Pieces(len(sizes), sizes.max(initial=0), sizes.sum())


@pytest.mark.parametrize("seed", range(40))
def test_pieces_match_scipy_however_the_grid_is_cut(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    count = 14 if seed == 0 else rng.integers(1, 5)
    shape = tuple(rng.integers(1, 4 if seed == 0 else 13, count).tolist())
    chunk = shape if seed == 0 else tuple(int(rng.integers((n + 3) // 4, n + 1)) for n in shape)
    inside, periodic = rng.random(shape) < rng.uniform(0.1, 0.9), rng.random(count) < 0.4
    axes = [SimpleNamespace(points=n, fixed=n == 1, periodic=p) for n, p in zip(shape, periodic)]
    store = SimpleNamespace(
        problem=SimpleNamespace(grid=SimpleNamespace(axes=axes)),
        chunking=Chunking(shape, chunk),
        read=lambda _, block: np.where(inside[block], Status.CERTIFIED, Status.OUTSIDE),
    )
    monkeypatch.setattr(connectivity, "_MOST_UNMERGED", int(rng.choice([1, 50, 10**6])))
    assert pieces_of(store, 2) == pieces_by_scipy(inside, periodic)


def test_a_piece_closes_round_a_periodic_axis(certify):
    for axis in "xy":
        for periodic in (False, True):
            band = study(
                PLANE, backups__0__set=f"abs({axis}) - 1", **{f"grid__{axis}__periodic": periodic}
            )
            assert certify(band).summary["connectivity"]["pieces"] == 2 - periodic


def test_separate_sets_warn(certify):
    summary = certify(study(PLANE, backups=discs([-1, 1], 0.5))).summary
    assert summary["connectivity"]["groups"] == [["disc-0"], ["disc-1"]]
    assert (summary["verdict"], results(summary, "connected")) == ("pass", {None: "warn"})
