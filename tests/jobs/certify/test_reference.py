"""The shipped studies against the reference values, over their whole grids."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pytest
import xarray

from examples import results

REFERENCE = Path(__file__).parents[2] / "reference"
NAMES = ["double_integrator", "two_of_three", "pendulum_flawed", "station_keeping", "attitude"]


@pytest.mark.parametrize("name", NAMES)
def test_values_and_margins(name, shipped_run):
    maps = xarray.open_zarr(shipped_run(name).path / "map.zarr")
    table = np.genfromtxt(REFERENCE / f"{name}.csv", delimiter=",", names=True)
    axes = maps["h_agg"].dims
    assert axes == table.dtype.names[: len(axes)]
    nodes = (
        maps[["h_agg", "h_backup", "margin"]]
        .load()
        .sel({a: xarray.DataArray(table[a]) for a in axes}, method="nearest")
    )
    columns = {f"h_backup_{j}": h for j, h in enumerate(nodes["h_backup"].values)}
    for column, found in (columns | {"h_agg": nodes["h_agg"].values}).items():
        blank = np.isnan(table[column])
        np.testing.assert_allclose(found[~blank], table[column][~blank], rtol=1e-5, atol=1e-5)
        assert (found[blank] < -0.99).all()
    np.testing.assert_allclose(nodes["margin"], table["margin"], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", NAMES)
def test_counts(name, shipped_run):
    run = shipped_run(name)
    nodes = dict(
        run.summary["nodes"], inside_each_backup=[b["inside"] for b in run.summary["backups"]]
    )
    nodes["points"] = nodes.pop("total")
    assert nodes == json.loads((REFERENCE / f"{name}.json").read_text())
    stored = np.bincount(run.maps["status"].values.ravel(), minlength=8)
    assert stored.tolist() == list(run.summary["counts"].values())


@pytest.mark.parametrize(
    ("name", "incompatible", "fragile"), [("station_keeping", 2, 540), ("attitude", 0, 90)]
)
def test_spacecraft(name, incompatible, fragile, shipped_run):
    summary = shipped_run(name).summary
    assert summary["verdict"] == "pass"
    assert summary["counts"]["incompatible"] == incompatible
    assert summary["counts"]["fragile"] == pytest.approx(fragile, rel=0.05)
    assert summary["connectivity"]["connected"]


def test_station_keeping_terminal_volume(shipped_run):
    volume = shipped_run("station_keeping").summary["volumes"]["single_set"]
    assert volume["value"] == pytest.approx(0.2081, rel=0.02)
    assert abs(volume["value"] - 0.2081) <= volume["error"] < 0.02 * 0.2081


def test_attitude_has_no_edge_where_the_weight_is_zero(shipped_run):
    assert not results(shipped_run("attitude").summary, "grid_edge")


@pytest.mark.parametrize("name", ["double_integrator", "starter", "cart_pole"])
def test_passes(name, shipped_run):
    assert shipped_run(name).verdict == "pass"


def test_the_flawed_pendulum_fails_on_exactly_its_side_sets(shipped_run):
    summary = shipped_run("pendulum_flawed").summary
    assert summary["verdict"] == "fail"
    assert results(summary, "invariance") == {"hold-0": "pass", "hold-1": "fail", "hold-2": "fail"}


def test_the_tuned_design_keeps_the_problem_and_covers_more(shipped_run):
    tuned, paper = shipped_run("station_keeping_tuned"), shipped_run("station_keeping")
    assert tuned.verdict == "pass"
    assert not results(tuned.summary, "saturation")
    assert tuned.summary["nodes"]["inside"] >= 490_000
    tables = [tomllib.loads(run.study.text) for run in (paper, tuned)]
    old, new = (table.pop("parameters") | table for table in tables)
    assert {key for key in old | new if old.get(key) != new.get(key)} <= {
        "name",
        "gamma",
        "Q",
        "R",
        "radii",
    }
