import re
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import linprog

import safecert
from safecert import InputError

from disturbed import PLANTS, worst
from examples import LINE, PLANE, all_states, case, study

GUSTY_LINE = {"system__dynamics": ["u + wind"], "uncertainty__wind": {"min": -0.1, "max": 0.2}}


def certified(run):
    return run.maps["status"].values.ravel() == 5


def test_the_gusty_double_integrator_matches_its_closed_form(certify):
    run = certify(case("double_integrator_gusty"))
    (x, v), t = all_states(run.study).T, np.linspace(0, 1.5, 751)[:, None]
    reach = x + v * t - t**2 / 2 + 0.04 * (t * np.sqrt(1 + t**2) + np.arcsinh(t))
    exact = np.minimum(0.92 * 1.5 - v - 0.1, -reach.max(axis=0))
    assert run.verdict == "pass"
    assert exact[certified(run)].min() >= 0
    assert certified(run).sum() >= 0.999 * (exact >= 0).sum()
    np.testing.assert_allclose(
        run.maps["h_agg"].values.ravel()[exact > 0], exact[exact > 0], atol=5e-4
    )
    plain = certify(
        study(case("double_integrator_gusty"), uncertainty=None, parameters__gust=[0, 0])
    )
    np.testing.assert_array_equal(run.maps["h_nominal"], plain.maps["h_agg"])
    assert "h_nominal" not in plain.maps
    assert run.summary["uncertainty"]["tolerance"]["factor"] == pytest.approx(0.1 / 0.08, rel=0.04)


@pytest.mark.parametrize("flight", [{"period": 0.02}, None])
def test_the_gusty_pendulum_matches_the_reference(flight, certify):
    run = certify(study(case("pendulum_gusty"), flight=flight))
    table = Path(__file__).parents[2] / "reference/pendulum_gusty.csv"
    robust = np.loadtxt(table, delimiter=",", skiprows=1)[:, 2] >= 0
    assert run.verdict == "pass"
    assert robust[certified(run)].all()
    assert certified(run).sum() >= 0.93 * robust.sum()
    np.testing.assert_array_equal(run.maps["h_agg"].values.ravel() >= 0, robust)
    assert run.summary["fragile"]["causes"].keys() == {"uncertain"}
    assert run.summary["uncertainty"]["costliest"] == "strength"


@pytest.mark.parametrize("period", [None, 0.1])
@pytest.mark.parametrize("name", PLANTS)
def test_an_independent_search_breaks_no_certified_node(name, period):
    plant = PLANTS[name]
    found = safecert.query(
        own := study(plant.tables, flight=period and {"period": period}), all_states(own)
    )
    nominal, good = found.h_nominal >= 0, found.status == "certified"
    rooms = worst(plant, found.states[nominal], period)
    assert not found.failed_premises
    assert rooms[good[nominal]].min() >= 0
    assert (rooms < 0).sum() >= 5  # so the search can tell robust from nominal
    assert good.sum() >= 0.7 * (rooms >= 0).sum()


@pytest.mark.parametrize("name", PLANTS)
def test_nor_any_corner_of_a_proved_cell(name):
    proof = safecert.prove(study(PLANTS[name].tables), "run", budget=1)
    lower, upper = proof.cells["lower"].values, proof.cells["upper"].values
    corners = np.unique(np.vstack([lower, upper, np.c_[lower[:, 0], upper[:, 1]]]), axis=0)
    nearest = np.argsort(safecert.query(study(PLANTS[name].tables), corners).h_agg)[:150]
    assert not proof.summary["assumptions"]
    assert worst(PLANTS[name], corners[nearest]).min() >= 0


def test_a_constant_costs_less_than_a_signal():
    """A constant cannot keep time with the ringing."""
    tables = PLANTS["ringing"].tables
    signal, constant = study(tables), study(tables, uncertainty__shake__constant=True)
    counts = [
        (safecert.query(s, all_states(s)).status == "certified").sum() for s in (signal, constant)
    ]
    assert counts[0] < counts[1]
    cells = [
        safecert.prove(s, s.hash, budget=1).summary["proved_volume"] for s in (signal, constant)
    ]
    assert 0 < cells[0] < cells[1]


def test_bounds_of_zero_give_the_nominal_map(certify):
    base = study(LINE, flight__period=0.1, **GUSTY_LINE | {"uncertainty__wind": {"norm": 0}})
    still, plain = certify(base, report=True), certify(study(LINE, flight__period=0.1))
    for name in plain.maps:
        np.testing.assert_array_equal(still.maps[name], plain.maps[name])
    np.testing.assert_array_equal(still.maps["h_nominal"], plain.maps["h_agg"])


def test_one_input_must_serve_every_value():
    """HiGHS gets a row for each corner of the bounds."""
    loose = study(
        PLANE,
        system__dynamics=["k[0] * a + w[0]", "k[1] * b + c * a + w[1]"],
        uncertainty={
            "k": {"min": [0.5, 0.9], "max": [1.2, 1.0], "constant": True},
            "c": {"min": -0.3, "max": 0.1},
            "w": {"min": -0.1, "max": [0.3, 0.2]},
        },
    )
    states = np.random.default_rng(0).uniform(-0.7, 0.7, (20, 2))
    ends = np.meshgrid([0.5, 1.2], [0.9, 1], [-0.3, 0.1], [-0.1, 0.3], [-0.1, 0.2])
    k0, k1, c, w0, w1 = (end.ravel() for end in ends)
    for (x, y), margin in zip(states, safecert.query(loose, states).margin):
        rows = np.c_[2 * x * k0 + 2 * y * c, 2 * y * k1, np.ones(32)]
        offsets = 1 - x**2 - y**2 - 2 * x * w0 - 2 * y * w1
        best = linprog([0, 0, -1], rows, offsets, bounds=[(-1, 1), (-1, 1), (None, None)])
        assert margin == pytest.approx(-best.fun, abs=1e-9)


@pytest.mark.parametrize("count", [3, 8])
def test_many_uncertain_thrusters_are_all_weak_at_once(count):
    inputs = [f"u{i}" for i in range(count)]
    many = study(
        LINE,
        system={"states": ["x"], "inputs": inputs, "dynamics": [f"g @ [{', '.join(inputs)}] + 1"]},
        uncertainty={"g": {"min": 0.5, "max": 1.5, "size": count}},
        backups=[{"set": "1 - x", "alpha": "h"}],
    )
    assert safecert.query(many, [0.7]).margin == pytest.approx([0.5 * count - 1 + 0.3])


def test_a_ball_of_gains_is_worst_between_its_axes():
    turned = study(
        LINE,
        system__dynamics=["0.2 + (1 + [cos(0.4), sin(0.4)] @ g) * u"],
        uncertainty={"g": {"norm": 0.5, "size": 2}},
        backups=[{"set": "1 - x", "alpha": "h"}],
    )
    assert safecert.query(turned, [0.7]).margin == pytest.approx([0.5 - 0.2 + 0.3])


def test_casadi_dynamics_take_the_uncertain_names():
    casadi = pytest.importorskip("casadi")
    x, u, k, w = casadi.SX.sym("x"), casadi.SX.sym("u"), casadi.SX.sym("k"), casadi.SX.sym("w", 2)
    rate = casadi.Function("f", [x, u, k, w], [k * u + w[0] - w[1] / 2])
    unknown = {"k": {"min": 0.9, "max": 1.1}, "w": {"norm": 0.1, "size": 2}}
    found = [
        safecert.query(study(LINE, system__dynamics=own, uncertainty=unknown), [1.0]).h_agg
        for own in (rate, ["k * u + w[0] - w[1] / 2"])
    ]
    assert found[0] == pytest.approx(found[1])
    with pytest.raises(InputError, match="then one argument each for k,"):
        study(LINE, system__dynamics=rate, uncertainty={"k": unknown["k"]})


def test_the_margin_of_a_flow_has_its_closed_form():
    """Beyond 1 the input saturates, so the flow ends at `x - 0.8` in the worst wind."""
    wide = study(LINE, **GUSTY_LINE, constraints={}, backups__0__set=["1.5 - x", "x + 1.5"])
    found = safecert.query(wide, [2.2])
    assert (found.h_nominal[0], found.h_agg[0]) == pytest.approx((0.25, 0.1))
    assert (found.margin[0], found.witness[0, 0]) == pytest.approx((1 - 0.2 + 5 * 0.1, -1))


def test_a_query_shows_the_disturbance_that_breaks_a_state(cli):
    entry = safecert.query(case("pendulum_gusty"), [0.48, 0]).explain(0)
    found = entry["disturbance"]
    assert (entry["status"], entry["h_nominal"] > 0) == ("outside", True)

    def field(t, x):
        w = found["values"][np.searchsorted(found["times"], t, "right") - 1]
        assert abs(w["gust"]) <= 0.4 and 0.9 <= w["strength"] <= 1.1
        u = np.clip(-25 * x[0] - 7 * x[1], -5, 5)
        return [x[1], 9.81 * np.sin(x[0]) - 0.1 * x[1] + w["strength"] * u + w["gust"]]

    assert found["constraint"] == "lean"
    assert solve_ivp(field, (0, found["time"]), [0.48, 0], rtol=1e-9).y[0, -1] > 0.8
    assert "strength = 0.9" in cli("query", case("pendulum_gusty"), "--state", "0.48,0").out
    assert safecert.query(case("pendulum_gusty"), [0.1, 0]).explain(0)["disturbance"] is None


def test_the_report_and_the_design_tools_use_robust_volumes(cli):
    """The flow from `x > 1` falls at `1 - wind` until it reaches 1, which is in the set."""
    bounds = {"min": "-size", "max": "size"}
    gusty = study(
        LINE,
        parameters__size=0.2,
        constraints={},
        backups__0__set=["1 - x", "x + 1"],
        **GUSTY_LINE | {"uncertainty__wind": bounds},
    )
    run = safecert.certify(gusty, "run")
    facts = run.summary["uncertainty"]
    assert (facts["nominal_volume"]["value"], facts["lost_volume"]["value"]) == pytest.approx(
        (4, 0.4), abs=0.01
    )
    assert facts["tolerance"]["factor"] == pytest.approx(5, rel=0.04)
    assert re.search(r"takes (9\.9|10)\S*% of the nominal", (run.path / "report.html").read_text())
    assert cli("plot", "run", "--show", "robust", "--out", "a.png").status == 0
    designs = safecert.sweep(gusty, {"size": [0, 0.5]}).summary["rows"]
    assert [d["volume"]["value"] for d in designs] == pytest.approx([4, 3], abs=0.02)
    calmer = safecert.certify(gusty.with_parameters({"size": 0.04}), "calmer", report=False)
    change = safecert.compare(run, calmer).summary
    assert change["gained"]["volume"] == pytest.approx(0.3, abs=0.11)
    assert "uncertainty" in change["changed_tables"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"backups__0__controller": "-x - wind"}, r"backups\[0\].controller: .*uncertain 'wind'"),
        ({"backups__0__set": "1 - x**2 - wind"}, r"backups\[0\].set: .*uncertain 'wind'"),
        ({"constraints__wall": "d", "definitions__d": "x + wind"}, r"constraints.wall: .*'wind'"),
        ({"parameters__p": "wind"}, r"parameters.p: must be constant"),
        ({"system__dynamics": ["u"]}, r"uncertainty.wind: is never used"),
        ({"uncertainty__wind": {"min": 1, "max": 0}}, r"uncertainty.wind: min \(1\) is above"),
        ({"uncertainty__wind": {"min": 1}}, "give both min and max"),
        ({"uncertainty__wind": 0.1}, r"uncertainty.wind: write \{ min"),
        ({"uncertainty__wind": {"norm": -1}}, "wind.norm: must be at least 0"),
        ({"uncertainty__wind": {"norm": 1, "constant": "yes"}}, "constant: must be true or false"),
        (
            {"uncertainty__wind": {"min": [0, 0], "max": [1, 1, 1]}},
            "wind.max: must be one number or",
        ),
        ({"uncertainty__wind": {"min": 0, "max": "x"}}, "wind.max: must be constant"),
        ({"uncertainty__wind": {"norm": 1, "size": 99}}, "size: must be from 1 to 16"),
        ({"uncertainty__wind": {"norm": "wind"}}, "wind.norm: must be constant"),
        ({"uncertainty__wind": {"norm": "sontag(x * x)[0]"}}, "wind.norm: circular"),
        ({"uncertainty__wind": {"min": [0, 1.0000001], "max": 1}}, r"1.0000001.* in entry 1"),
        ({"uncertainty__x": {"norm": 1}}, "'x' is already in use"),
    ],
)
def test_mistakes_name_their_place_and_cause(changes, message):
    with pytest.raises(InputError, match=r"study:\d+: .*" + message):
        study(LINE, **GUSTY_LINE | changes)
