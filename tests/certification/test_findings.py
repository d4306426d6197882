import csv
import json

import numpy as np
import pytest
from scipy import ndimage
from scipy.special import gamma

import safecert
from safecert.maps.run import store_of
from safecert.measure.connectivity import piece_sizes
from safecert.measure.mixture import Mixture, Uniform
from safecert.search import Box
from safecert.study import problem_of

from examples import LINE, PLANE, all_states, check, results, study


def honest(estimate, exact, share=0.02):
    return abs(estimate["value"] - exact) <= estimate["error"] <= share * exact


def discs(places, radius=1, **more):
    return [
        {"name": "disc", "each": {"c": places}, "set": f"{radius}**2 - (x - c)**2 - y**2", **more}
    ]


def test_volumes_of_overlapping_discs(certify):
    summary = certify(study(PLANE, backups=discs([-0.5, 0.5]))).summary
    lens = 2 * np.pi / 3 - np.sqrt(3) / 2
    assert honest(summary["volumes"]["single_set"], np.pi)
    assert honest(summary["volumes"]["aggregate"], 2 * np.pi - lens)
    assert honest(summary["volumes"]["constraints"], 4.01 * 4.02)
    assert honest(summary["backups"][1]["unique"], np.pi - lens)
    assert [overlap["backups"] for overlap in summary["overlaps"]] == [["disc-0", "disc-1"]]


def test_volume_of_an_expanded_set(shipped_run):
    volumes = shipped_run("double_integrator").summary["volumes"]
    assert honest(volumes["aggregate"], 3.003 * 2.505 - 1.5**3 / 6)
    assert honest(volumes["single_set"], 3.003 * 1.005)


def test_volume_by_a_chart_across_a_periodic_seam(certify):
    polar = study(
        PLANE,
        backups=discs([-1], 0.01),
        grid={
            "r": {"min": 0, "max": 2, "points": 8},
            "p": {"min": "-pi", "max": "pi", "points": 7, "periodic": True},
        },
        chart={"state": "r * [cos(p), sin(p)]", "weight": "r"},
    )
    summary = certify(polar).summary
    assert honest(summary["volumes"]["single_set"], np.pi * 1e-4)
    assert summary["volumes"]["constraints"]["value"] == pytest.approx(4 * np.pi, rel=5e-4)


def test_error_bounds_hold_99_times_in_100():
    grid, misses = problem_of(study(PLANE)).grid, 0
    for seed in range(400):
        mixture = Mixture(grid, [(Uniform.whole(Box.of(grid)), 128)], seed)
        volume = mixture.volume((mixture.points**2).sum(axis=1) <= 1)
        misses += not honest(volume, np.pi, share=0.2)
    assert misses <= 4


def test_volume_of_a_small_ball_in_six_dimensions(certify):
    names = list("pqrstw")
    ball = study(
        LINE,
        system={
            "states": names,
            "inputs": ["u"],
            "dynamics": ["u - p", "-q", "-r", "-s", "-t", "-w"],
        },
        constraints={},
        backups=[
            {"set": "0.01 - sum([p, q, r, s, t, w]**2)", "controller": 0, "horizon": 1, "steps": 20}
        ],
        grid={name: {"min": -1, "max": 1, "points": 3} for name in names},
    )
    volumes = certify(ball).summary["volumes"]
    exact = np.pi**3 / gamma(4) * 0.1**6
    assert honest(volumes["single_set"], exact, 0.05)
    assert abs(volumes["aggregate"]["value"] - exact * np.e**6) <= volumes["aggregate"]["error"]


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


def test_edges(shipped_run):
    message = check(shipped_run("double_integrator").summary, "grid_edge")["message"]
    assert message.endswith("x = -3.003, v = -1.005")


@pytest.fixture
def thin_wall():
    """A wall at x = 1.25 that slips between steps of 0.2."""
    return study(
        LINE,
        constraints__wall="abs(x - 1.25) - 0.04",
        backups__0__horizon=2,
        grid__x={"min": -0.4, "max": 2.2, "points": 14},
    )


def test_fragile_nodes_and_their_remedies(thin_wall, certify):
    run = certify(thin_wall)
    assert run.maps["x"].values[run.maps["status"] == 4] == pytest.approx([1.4, 1.6, 1.8, 2.0, 2.2])
    assert run.verdict == "fail"
    remedy = run.summary["fragile"]
    finer = thin_wall.with_parameters({"steps": 10 * remedy["steps_factor"]})
    cleared = safecert.Study(
        thin_wall.text.replace(
            '"abs(x - 1.25) - 0.04"',
            f'{{ value = "abs(x - 1.25) - 0.04", clearance = {remedy["extra_clearance"]} }}',
        )
    )
    assert remedy["extra_clearance"] == pytest.approx(0.01, rel=0.02)
    assert [certify(fixed).summary["counts"]["fragile"] for fixed in (finer, cleared)] == [0, 0]


def test_alpha_factor_is_the_least_that_restores_compatibility(shipped_run):
    run = shipped_run("two_of_three")
    bad = run.maps["status"].values.ravel() == 3
    factors = run.maps["alpha_factor"].values.ravel()
    assert np.isnan(factors[~bad]).all()
    states, factors = all_states("two-of-three")[bad], factors[bad]
    for factor in (1.5, 4, 40):
        scaled = study("two-of-three", barrier__alpha=f"{factor} * 0.5 * h")
        np.testing.assert_array_equal(safecert.query(scaled, states).margin > 0, factors < factor)


def test_causes_tell_own_rows_from_conflicts(shipped_run):
    causes = shipped_run("two_of_three").summary["incompatible"]
    assert sum(cause["nodes"] for cause in causes) == 112
    assert {cause["kind"] for cause in causes} == {"own", "conflict"}
    places = dict(zip(("beacon-0", "beacon-1", "beacon-2"), ([-0.7, 0], [0.7, 0], [0, 1.1])))

    def margin(names, state):
        each = {"place": [places[name] for name in names]}
        return safecert.query(
            study("two-of-three", backups__0__each=each, barrier__choose=1), state
        ).margin[0]

    for cause in causes:
        assert {row["backup"] for row in cause["rows"]} == set(cause["backups"])
        assert margin(cause["backups"], cause["state"]) <= 0
        if cause["kind"] == "conflict":
            assert all(margin([name], cause["state"]) > 0 for name in cause["backups"])


def test_a_seam_fails_where_no_node_does(certify):
    # One input moves the point sideways, and each disc wants it the other way at their crossing.
    clash = study(
        PLANE,
        system__dynamics=["a", "0.05 * y"],
        backups=discs([-0.6, 0.6]),
        barrier={"alpha": "500 * h"},
    )
    summary = certify(clash).summary
    seam = check(summary, "seams")
    assert (summary["counts"]["incompatible"], seam["result"]) == (0, "warn")
    np.testing.assert_allclose(np.abs(seam["state"]), [0, 0.8], atol=1e-5)


def test_requirements(certify):
    assert certify(study(LINE, requirements__contains=[[0], [1.2]])).verdict == "pass"
    summary = certify(study(LINE, requirements__contains=[[0], [1.9]])).summary
    assert (summary["verdict"], check(summary, "contains")["state"]) == ("fail", [1.9])
    assert certify(study(LINE, backups__0__set="-1 - x**2")).verdict == "fail"


def test_query_explains_a_state():
    answers = safecert.query("double-integrator", [[-1, 1], [-0.3, 1], [0.2, 0], [-3, 1.8]])
    assert answers.status.tolist() == ["certified", "outside", "unsafe", "outside"]
    assert answers.h_agg == pytest.approx([0.5, -0.2, -0.2, -0.3])
    limits = [tuple(entry["limit"].values()) for entry in answers.summary["states"]]
    assert limits[1:] == [("brake", "wall", 1.0), (None, "wall", 0.0), ("brake", "set", 1.5)]
    assert (answers.witness[0], answers.omega[0], answers.first_exit) == (-1, 0, 1)


def test_least_omega_in_closed_form():
    # At x = 0.1 the near set allows u <= 1. The far one has c = -8 and the rate 6 u.
    sets = [{"set": "1 - (x - 0.1)**2"}, {"set": "1 - (x - 3.1)**2"}]
    assert safecert.query(study(LINE, backups=sets), [0.1]).omega[0] == pytest.approx(
        (5 * 8 - 6) / 9
    )


def test_query_does_not_pass_a_study_whose_premise_fails():
    answers = safecert.query("pendulum-flawed", [0, 0])
    assert (answers.status[0], answers.verdict) == ("certified", "fail")


def test_query_of_a_plan(tmp_path, cli):
    (tmp_path / "plan.csv").write_text("t;V;X\n0;0;-2\n\n1;1;-1,5\n2;1,4;-0,5\n3;0;-1\n")
    result = cli("query", "double-integrator", "--states", "plan.csv", "--out", "rows.csv")
    assert result.status == 1
    assert "first leaves the certified set at index 2 (line 5)" in result.out
    with (tmp_path / "rows.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["status"] for row in rows] == ["certified", "certified", "outside", "certified"]
    assert [float(row["time"]) for row in rows] == [0, 1, 2, 3]
    assert float(rows[2]["h_agg"]) == pytest.approx(-0.48)
    assert (
        cli(
            "query", "double-integrator", "--states", "plan.csv", "--out", "plan.csv", "--overwrite"
        ).status
        == 2
    )
    result = cli("query", "double-integrator", "--state", "-1,0", "--json")
    assert (result.status, json.loads(result.out)["states"][0]["h_agg"]) == (0, pytest.approx(1))
