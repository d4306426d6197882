import numpy as np
from scipy import ndimage

from safecert.measure.connectivity import piece_sizes
from safecert.runs.run import store_of

from examples import PLANE, discs, results, study


def test_pieces_match_scipy_and_close_round_a_periodic_axis(certify):
    blobs = "sin(5 * x) * cos(3 * y) + sin(x * y) * cos(z) - 0.6"
    grid = {name: {"min": -3, "max": 3, "points": n} for name, n in zip("xyz", (40, 33, 21))}
    system = {"states": list("xyz"), "inputs": ["a", "b"], "dynamics": ["a", "b", 0]}
    run = certify(study(PLANE, system=system, grid=grid, backups__0__set=blobs, constraints={}))
    labels, _ = ndimage.label(run.maps["h_agg"] >= 0)
    assert piece_sizes(store_of(run)).tolist() == sorted(
        np.bincount(labels.ravel())[1:], reverse=True
    )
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
