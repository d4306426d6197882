import json

import numpy as np
import pytest
import xarray

import safecert
from safecert.study import METHODS

from examples import study


@pytest.mark.parametrize(
    ("name", "errors", "least"),
    [
        ("station-keeping", (1.99, 1.01, 0.49, 0.12), 0.249),
        ("attitude", (1.20, 1.20, 0.46, 0.20), 0.002),
    ],
)
def test_the_papers_runs(name, errors, least, tmp_path):
    flights = safecert.simulate(name, tmp_path / "run")
    assert [flights.summary[method]["rms_error"] for method in METHODS] == pytest.approx(
        errors, rel=0.1
    )
    assert all(flights.summary[method]["min_constraint"] >= 0 for method in METHODS)
    assert flights.summary["aggregate"]["min_constraint"] == pytest.approx(least, abs=5e-4)
    stored = xarray.open_zarr(tmp_path / "run/simulation.zarr").sel(filter="aggregate")
    assert float(np.sqrt((stored["error"] ** 2).mean())) == pytest.approx(
        flights.summary["aggregate"]["rms_error"]
    )


def test_the_input_is_held_over_each_step(tmp_path):
    plan = {"start": [-2, 0], "duration": 4, "step": 0.05, "nominal": ["cos(t)"]}
    runs = safecert.simulate(
        study("double-integrator", simulation=plan), tmp_path / "run"
    ).trajectories
    (x, v), u = runs["x"].values[3].T, runs["u"].values[3, :-1, 0]
    np.testing.assert_allclose(np.diff(x), 0.05 * v[:-1] + 0.05**2 / 2 * u, atol=1e-14)
    np.testing.assert_allclose(runs["nominal"].values[3, :, 0], np.cos(runs["time"]))


def test_trials_find_dips_that_replay_and_that_their_clearance_covers(cli):
    result = cli("simulate", "double-integrator", "--trials", 9, "--out", "run", "--json")
    trials = json.loads(result.out)["trials"]
    assert result.status == 1
    assert -0.01 < trials["min_constraint"] < 0
    assert safecert.query("double-integrator", trials["worst"]["start"]).status == "certified"
    replayed = json.loads(
        cli("simulate", "double-integrator", "--replay", "run/trials.json", "--json").out
    )
    assert replayed["replay"]["min_constraint"] == trials["min_constraint"]
    cleared = study(
        "double-integrator",
        constraints__wall={"value": "-x", "clearance": trials["clearance"]["wall"]},
    )
    assert safecert.simulate(cleared, "cleared", trials=9).verdict == "pass"
