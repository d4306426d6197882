"""Whole boxes of states, and backups with no terminal set."""

import csv
import json

import numpy as np
import pytest
import zarr
from scipy.integrate import solve_ivp

import safecert
from safecert import InputError, SafetyFilter

from examples import LINE, PLANE, case, check, study

AMPLE = 120
CENTRE = [1.2, 1.05, 1.5, 2.4, 1, 0.1, 0.45]


def _box(answers, index=0):
    return answers.explain(index)["within"]


def test_boxes_agree_with_the_closed_form():
    rng = np.random.default_rng(0)
    states, within = rng.uniform([-2, -0.5], [0.2, 1.7], (60, 2)), np.array([0.05, 0.1])
    x, v = (states + within).T
    slack = np.minimum(-x - np.maximum(v, 0) ** 2 / 2, 1.5 - v)
    answers = safecert.query("double-integrator", states, within=within, budget=AMPLE)
    assert answers.within.tolist() == np.where(slack > 0, "proved", "refuted").tolist()
    assert 10 < (slack > 0).sum() < 50
    for i in np.flatnonzero(slack < 0):
        x, v = found = _box(answers, i)["counterexample"]
        assert (np.abs(found - states[i]) <= within + 1e-15).all()
        assert x + max(v, 0) ** 2 / 2 > 0 or v > 1.5


def _laub_loomis(t, x):
    x1, x2, x3, x4, x5, x6, x7 = x
    return [
        *(1.4 * x3 - 0.9 * x1, 2.5 * x5 - 1.5 * x2, 0.6 * x7 - 0.8 * x2 * x3, 2 - 1.3 * x3 * x4),
        *(0.7 * x1 - x4 * x5, 0.3 * x1 - 3.1 * x6, 1.8 * x6 - 1.5 * x2 * x7),
    ]


@pytest.mark.parametrize(("within", "peak"), [(0.01, 4.2526), (0.05, 4.3695), (0.1, 4.5193)])
def test_laub_loomis(within, peak):
    def ask(cap):
        capped = study(case("laub_loomis"), parameters__cap=cap)
        return safecert.query(capped, CENTRE, within=within, budget=AMPLE)

    assert (ask(peak + 0.02).verdict, ask(peak - 0.005).verdict) == ("pass", "fail")
    start, times = _box(ask(peak - 0.005))["counterexample"], np.linspace(0, 20, 4000)
    flow = solve_ivp(_laub_loomis, (0, 20), start, t_eval=times, rtol=1e-10, atol=1e-12)
    assert flow.y[3].max() > peak - 0.005


@pytest.mark.parametrize("radius", [1e-6, 1e-13])
def test_a_hole_too_small_to_sample_is_never_proved(radius):
    holed = study(
        PLANE,
        constraints__field=f"norm([x - 1.2137, y - 0.3171]) - {radius}",
        backups=[{"set": "0.25 - x**2 - y**2", "controller": "saturate(-[x, y])", "horizon": 3}],
    )
    found = safecert.query(holed, [[1.2, 0.3], [1.2, -0.3]], within=0.05, budget=3)
    assert found.status.tolist() == ["certified"] * 2
    assert (found.within[0] != "proved", found.within[1], found.verdict) == (True, "proved", "fail")


def test_a_box_may_need_two_backups_and_no_clearance():
    pair = study(
        LINE,
        constraints__wall={"value": "2 - abs(x)", "clearance": 0.5},
        backups=[
            {
                "each": {"c": [-1, 1]},
                "set": "0.01 - (x - c)**2",
                "controller": "saturate(5 * (c - x))",
            }
            | {"horizon": 1.5}
        ],
    )
    assert safecert.query(pair, [[0]], within=1.9, budget=AMPLE).within.tolist() == ["proved"]
    both = safecert.query(study(pair, barrier__choose=2), [[0], [0.3]], within=0.3, budget=AMPLE)
    assert both.within.tolist() == ["proved", "refuted"]


def test_a_box_on_an_uncertain_plant_is_refuted_with_a_disturbance():
    gusty = case("double_integrator_gusty")
    found = safecert.query(gusty, [[-2, 0.5], [-0.62, 1]], within=0.03, budget=AMPLE)
    assert found.within.tolist() == ["proved", "refuted"]
    assert _box(found, 1)["disturbance"]["constraint"] == "wall"
    calm = study(gusty, uncertainty__gust__norm=0)
    assert safecert.query(calm, [-0.62, 1], within=0.03, budget=AMPLE).within == "proved"


def test_on_a_surface_only_its_states_count():
    level, tilted, off = [1, 0, 0, 0], [np.cos(0.5), np.sin(0.5), 0, 0], [0.9, 0, 0, 0]
    found = safecert.query(case("quaternion"), [level, tilted, off], within=0.03, budget=AMPLE)
    assert found.within.tolist() == ["proved", "refuted", "undecided"]
    assert np.linalg.norm(_box(found, 1)["counterexample"]) == pytest.approx(1, abs=1e-11)
    assert "surface" in _box(found, 2)["reason"]


def test_a_false_premise_proves_no_box():
    found = safecert.query(study(LINE, backups__0__controller="x / 4"), [0], within=0.01)
    assert (found.within[0], "premise" in _box(found)["reason"]) == ("undecided", True)


def test_the_command_reads_a_plan(cli, tmp_path):
    (tmp_path / "plan.csv").write_text("t,x,v\n0,-2,0\n1,-0.1,0.3\n")
    ask = "query", "double-integrator", "--budget", AMPLE, "--within"
    assert cli(*ask, "0.01", "--states", "plan.csv").status == 0
    result = cli(*ask, "v=0,x=0.1", "--states", "plan.csv", "--out", "out.csv")
    assert (result.status, "1 proved, 1 refuted" in result.out, "(line 3)" in result.out) == (
        1,
        True,
        True,
    )
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text("utf-8-sig").splitlines()))
    assert [(row["within"], row["counterexample[v]"]) for row in rows] == [
        ("proved", ""),
        ("refuted", "0.3"),
    ]
    entry = json.loads(cli(*ask, "0", "--state=-1,0", "--json").out)["states"][0]
    assert entry["within"]["result"] == "proved"
    for wrong, message in [
        ("-1", "not negative"),
        ("1,2,3", "one for each of x, v"),
        ("nan", "finite"),
    ]:
        result = cli(*ask, wrong, "--state=-1,0")
        assert (result.status, message in result.err) == (2, True)


@pytest.mark.parametrize(("within", "verdict"), [(0.1, "pass"), ([0.9], "fail")])
def test_a_study_may_require_boxes(within, verdict, certify):
    run = certify(study(LINE, requirements={"contains": [[0], [0.9]], "within": within}))
    assert (run.verdict, check(run.summary, "within")["result"]) == (verdict, verdict)


COASTING = {
    "system__dynamics": ["1 + u"],
    "input_bounds": {"min": -2, "max": 2},
    "constraints": {"wall": {"value": "2 - x", "alpha": "3 * h"}},
    "backups": [{"name": "coast", "horizon_only": True, "controller": [-0.5], "horizon": 2}],
    "grid__x": {"min": -0.05, "max": 2.15, "points": 12},
}


@pytest.mark.parametrize(
    ("changes", "edge"),
    [
        ({}, 1),
        ({"flight__period": 0.3}, 0.95),
        ({"system__dynamics": ["w + u"], "uncertainty__w": {"min": 0.9, "max": 1.1}}, 0.8),
        (
            {"system__dynamics": ["w + u"], "uncertainty__w": {"min": 0.9, "max": 1.1}}
            | {"flight__period": 0.5},
            0.8,
        ),
    ],
)
def test_a_horizon_only_backup_certifies_just_what_lasts(changes, edge):
    """A held flow must last for whole periods that cover the horizon."""
    coasting = study(LINE, **COASTING | changes)
    found = safecert.query(coasting, [[edge - 0.01], [edge + 0.01]])
    assert (found.status == "certified").tolist() == [True, False]
    assert found.safe_for.tolist() == [2, 0]
    result = SafetyFilter(coasting)([0.0], [0.0])
    assert (result.guaranteed, "nothing after" in result.caveat) == (False, True)


def test_every_output_says_that_only_the_horizon_is_claimed(cli, tmp_path):
    extra = {"flight__period": 0.1, "simulation": {"start": [0], "duration": 1, "nominal": [1]}}
    (tmp_path / "coast.toml").write_text(study(LINE, **COASTING | extra).text)
    for command in (("certify",), ("prove", "--work", 1), ("query", "--state", 0)):
        out = ("--out", "run") * (command[0] != "query")
        result = cli(command[0], "coast.toml", *command[1:], *out)
        assert (result.status, "nothing is claimed after" in result.out) == (0, True)
        assert "holds in flight" not in result.out
    run = safecert.open_run("run")
    assert (run.summary["horizon_only"], run.summary["premises"]) == ({"coast": 2}, {"coast": {}})
    assert run.maps["margin"].values[0] == pytest.approx(1 + 3 * 1.05)
    assert "nothing is claimed after" in (tmp_path / "run/report.html").read_text()
    assert cli("audit", "coast.toml").status == 0
    assert cli("verify", "run").status == 0


def test_a_query_tells_which_states_need_the_horizon_only_backup():
    coast = {"name": "coast", "horizon_only": True, "controller": [0], "horizon": 3}
    mixed = study(LINE, backups=[LINE["backups"][0], coast])
    found = safecert.query(mixed, [[0], [1.7]])
    assert (found.verdict, found.safe_for.tolist()) == ("pass", [np.inf, 3])
    assert [found.explain(i)["safe_for"] for i in range(2)] == [None, 3]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"backups__0__horizon_only": None}, r"backups\[0\].set: is missing.*horizon_only = true"),
        ({"backups__0__horizon_only": "yes"}, "horizon_only: must be true or false"),
        ({"backups__0__set": "x"}, r"set: is for a terminal set"),
        ({"backups__0__horizon": 0}, "horizon: must be above 0"),
        ({"constraints": {}}, "horizon_only: would claim nothing"),
        ({"requirements__within": 0.1}, "within: is about the states in contains"),
        ({"requirements": {"contains": [0], "within": [1, 2]}}, "within: must be one half-width"),
    ],
)
def test_mistakes(changes, message):
    with pytest.raises(InputError, match=message):
        study(study(LINE, **COASTING), **changes)


BRAKING = {
    "system": {"states": ["x", "v"], "inputs": ["u"], "dynamics": ["v", "u"]},
    "input_bounds": {"min": -1, "max": 1},
    "constraints": {"wall": "-x"},
    "backups": [{"name": "stop", "set": "-v", "controller": [-1], "horizon": 2}],
    "barrier": {"alpha": "200 * h"},
    "grid": {"x": {"min": -3, "max": 0.5, "points": 36}, "v": {"min": -1, "max": 2, "points": 31}},
}


def test_a_box_that_needs_a_horizon_only_backup_claims_only_that_horizon(cli):
    brief = {"name": "brief", "horizon_only": True, "controller": [-1], "horizon": 0.2}
    mixed = study(BRAKING, backups=[*BRAKING["backups"], brief])
    # The first box's corner needs 1.28 to stop, and has 0.7. Its centre can stop.
    found = safecert.query(mixed, [[-1, 1.3], [-2.5, 1]], within=0.3)
    assert found.within.tolist() == ["proved", "proved"]
    assert found.safe_for.tolist() == [0.2, np.inf]
    assert "only for 0.2" in found.explain(0)["within"]["reason"]
    safecert.prove(mixed, "run", work=1)
    assert "safe for 0.2" in cli("verify", "run").out
    assert "safe for 0.2" in cli("query", "run", "--state=-2.5,0", "--run", "run").out


def test_a_proof_by_slices_verifies_and_a_point_is_a_box_under_uncertainty(tmp_path):
    unknown = {"d": {"min": -0.1, "max": 0.2}, "m": {"min": 0.9, "max": 1.25, "constant": True}}
    loaded = study(BRAKING, system__dynamics=["v", "u / m + d"], uncertainty=unknown)
    cells = safecert.prove(loaded, "run", work=10).cells
    x, v = cells.upper.values.T
    assert (x + np.maximum(v, 0) ** 2 / (2 * (1 / 1.25 - 0.2)) <= 0).all()
    assert safecert.verify("run").verdict == "pass"
    assert safecert.query(loaded, [[-1.06, 1.057]], within=0).within.tolist() == ["proved"]
    del zarr.open_group(tmp_path / "run/proof.zarr", mode="r+")["checksum"]
    with pytest.raises(InputError, match="damaged"):
        safecert.query(loaded, [[-1, 0]], run="run")
