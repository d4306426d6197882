import json
import re

import numpy as np
import pytest
import xarray

import safecert
from safecert.core.model.problem import METHODS

from examples import case, study


def _quantities(check, key):
    parts = [part for part in check["parts"][key] if isinstance(part, dict)]
    return [(part["name"], part["role"], part["value"]) for part in parts]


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


@pytest.mark.parametrize(("flight", "step"), [(None, 0.05), ({"period": 0.1}, 0.1)])
def test_the_input_is_held_over_each_step_or_else_each_period(flight, step, cli, tmp_path):
    plan = {"start": [-2, 0], "duration": 4, "step": 0.05, "nominal": ["cos(t)"]}
    (tmp_path / "a.toml").write_text(
        study("double-integrator", simulation=plan, flight=flight).text
    )
    said = " ".join(cli("simulate", "a.toml", "--out", "run").out.split())
    assert ("0.05" in said) == bool(flight)
    runs = xarray.open_zarr("run/simulation.zarr")
    (x, v), u = runs["x"].values[3].T, runs["u"].values[3, :-1, 0]
    np.testing.assert_allclose(np.diff(x), step * v[:-1] + step**2 / 2 * u, atol=1e-14)
    np.testing.assert_allclose(runs["nominal"].values[3, :, 0], np.cos(runs["time"]))


def test_a_dip_between_the_steps_counts():
    """The cart turns 0.03 past the wall, midway through the first step."""
    plan = {"start": [-0.095, 0.5], "duration": 1, "step": 1, "nominal": -1}
    found = safecert.simulate(study("double-integrator", simulation=plan, flight=None), "run")
    assert found.trajectories["psi"].values.min() > 0
    assert found.summary["aggregate"]["min_constraint"] == pytest.approx(-0.03, abs=3e-4)
    assert found.verdict == "fail"
    broken = found.summary["aggregate"]["checks"][0]
    assert broken["message"].endswith("by t = 1")
    assert _quantities(broken, "message") == [("time", "label", None), ("time", "value", 1)]


def test_unguarded_trials_find_dips_that_replay_and_that_each_remedy_covers(cli, tmp_path):
    plain = study("double-integrator", flight=None)
    (tmp_path / "plain.toml").write_text(plain.text)
    result = cli("simulate", "plain.toml", "--trials", 9, "--out", "run", "--json")
    trials = json.loads(result.out)["trials"]
    assert result.status == 1
    assert -0.01 < trials["min_constraint"] < 0
    assert safecert.query(plain, trials["worst"]["start"]).status == "certified"
    assert "Add [flight] period = 0.01" in trials["checks"][0]["advice"]
    replayed = json.loads(
        cli("simulate", "plain.toml", "--replay", "run/trials.json", "--json").out
    )
    assert replayed["replay"]["min_constraint"] == trials["min_constraint"]
    assert safecert.simulate("double-integrator", replay="run/trials.json").verdict == "pass"
    wall = {"value": "-x", "clearance": trials["clearance"]["wall"]}
    cleared = study("double-integrator", constraints__wall=wall, flight=None)
    assert safecert.simulate(cleared, "cleared", trials=9).verdict == "pass"


def test_guarded_trials_come_close_and_break_nothing():
    trials = safecert.simulate("double-integrator", "run", trials=9).summary["trials"]
    assert 0 <= trials["min_constraint"] < 1e-4
    assert 0 < trials["guard_acted"] < trials["guaranteed"] == trials["decisions"]


def test_a_filter_that_always_falls_back_says_where_and_why():
    (warning,) = safecert.simulate(case("norm_at_rest"), "run").summary["aggregate"]["checks"]
    assert "151 of 151 steps" in warning["message"]
    assert "at the row home" in warning["message"]
    assert (warning["state"], "norm([a, b])" in warning["advice"]) == ([0, 0, 0, 0], True)


def test_the_advice_for_an_explicit_set_works():
    (broken,) = safecert.simulate(case("docking"), "run").summary["aggregate"]["checks"][:1]
    assert "clearance" not in broken["advice"]
    period = float(re.search(r"period = (\S+)\.", broken["advice"])[1])
    assert _quantities(broken, "advice") == [("time", "setting", period)]
    assert safecert.simulate(study(case("docking"), flight__period=period), "new").verdict == "pass"


def test_a_guard_that_always_acts_names_its_row():
    plan = {"start": [-0.01, 0], "duration": 3, "nominal": 1}
    pressing = study("double-integrator", simulation=plan, barrier__alpha="900 * h")
    checks = safecert.simulate(pressing, "run").summary["aggregate"]["checks"]
    (warning,) = (check for check in checks if check["name"] == "guard")
    assert "brake: wall" in warning["message"]
    assert "and works" in warning["advice"]
