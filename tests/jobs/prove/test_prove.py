"""Proofs of whole cells, judged by closed forms and by SciPy."""

import json

import numpy as np
import pytest

import safecert
from safecert import InputError
from safecert.core.cover.lookup import coordinates_of, in_cells
from safecert.core.premises.deciding import Decider
from safecert.jobs.prove.premises import audit_backup, premise_words
from safecert.steering.cover.hints import nearest_in_box
from safecert.steering.falsification.inspection import Inspection
from safecert.steering.hints import barriers_of
from safecert.study import problem_of

from examples import LINE, PLANE, centre_pendulum, check, random_states, study
from flown import assert_recoverable, points_of

# Each search below ends of itself long before this, so no result depends on the machine's speed.
AMPLE = 120


def test_double_integrator_cells_lie_in_the_closed_form():
    proof = safecert.prove("double-integrator", "run", budget=AMPLE)
    x, v = proof.cells["upper"].values.T  # This is the worst corner.
    assert (x + np.maximum(v, 0) ** 2 / 2 <= 0).all()
    assert (v <= 1.5).all()
    assert proof.summary["proved_share"] >= 0.95
    assert not proof.summary["assumptions"]
    volume = (proof.cells["upper"] - proof.cells["lower"]).prod("axis").sum()
    assert volume / (3.003 * 2.505 - 1.5**3 / 6) == pytest.approx(
        proof.summary["proved_share"], abs=0.003
    )


def test_pendulum_cells_stay_safe_under_scipy():
    proof, problem = (
        safecert.prove(centre_pendulum(), "run", work=10),
        problem_of(centre_pendulum()),
    )
    assert proof.summary["proved_share"] >= 0.99
    starts = points_of(
        proof.cells["lower"].values, proof.cells["upper"].values, 3000, np.random.default_rng(0)
    )
    assert_recoverable(problem, problem.backups[0], starts)


def test_a_thin_obstacle_stops_both_the_map_and_the_proof(certify):
    thin = study(LINE, constraints__wall="abs(x - 1.2345) - 1e-5", backups__0__horizon=2)
    run = certify(thin)
    assert run.verdict == "fail"
    assert run.maps["status"].sel(x=2, method="nearest") == 4
    proof = safecert.prove(thin, run.path, budget=2)
    assert 1.23 < proof.cells["upper"].max() < 1.2345
    assert safecert.query(thin, [[2], [1], [-2]], run=run.path).proved.tolist() == [
        False,
        True,
        True,
    ]


def premises(study, **options):
    summary = safecert.prove(study, "run", overwrite=True, **({"budget": 0.3} | options)).summary
    return [
        (*backup["premises"].values(), backup["cells"] > 0) for backup in summary["backups"]
    ], summary


def test_a_backup_with_a_false_premise_proves_nothing():
    found, summary = premises("pendulum-flawed", budget=1)
    assert [row[:3] for row in found] == [("proved",) * 3, *[("false", "proved", "proved")] * 2]
    assert [row[-1] for row in found[1:]] == [False, False]
    assert summary["verdict"] == "fail"


def disc(controller, set_="1 - x**2 - y**2"):
    return [{"set": set_, "controller": controller, "horizon": 0.5}]


SPIKE = "(abs(x - 0.6) < 1e-4)"


@pytest.mark.parametrize(
    ("changes", "premise"),
    [
        ({"backups": disc(f"(2 * {SPIKE} - 1) * [x, y] / 2")}, 0),
        ({"backups": disc("-[x, y] / 2", "where(abs(x - 0.3) < 1e-5, -1, 1 - x**2 - y**2)")}, 0),
        (
            {
                "backups": disc("-[x, y] / 2"),
                "constraints__field": "min(1e8 * ((x - 0.3)**2 + (y - 0.4)**2) - 1, 1)",
            },
            1,
        ),
        ({"backups": disc(f"-[x, y] * (0.5 + 9 * {SPIKE} * (abs(y) < 1e-4))")}, 2),
        (
            {
                "backups": disc(
                    "saturate(-[x, y] * (1 + sqrt(min(1, 1e8 * ((x - 0.3)**2 + y**2) - 1))))"
                )
            },
            2,
        ),
    ],
    ids=range(5),
)
def test_a_fault_too_small_to_sample_is_never_proved(changes, premise):
    assert premises(study(PLANE, **changes))[0][0][premise] != "proved"


def test_what_cannot_be_decided_is_named_as_an_assumption():
    found, summary = premises(study(PLANE, backups=disc(["-y / 2", "x / 2"])))
    assert found[0][:3] == ("assumed", "proved", "proved")
    assert "invariance of backup0" in summary["assumptions"][0]


def test_explicit_sets_with_choose():
    pair = study(
        PLANE,
        backups=[{"each": {"c": [-0.5, 0.5]}, "set": "1 - (x - c)**2 - y**2"}],
        barrier={"choose": 2},
    )
    proof = safecert.prove(pair, "run", budget=AMPLE)
    x, y = np.maximum(abs(proof.cells["lower"]), abs(proof.cells["upper"])).values.T
    assert ((x + 0.5) ** 2 + y**2 <= 1).all()
    assert proof.summary["proved_share"] > 0.98
    assert not proof.summary["assumptions"]


@pytest.mark.parametrize("name", ["station-keeping", "attitude"])
def test_the_spacecrafts_premises_are_proved(name):
    terminal = audit_backup(barriers_of(problem_of(name)), 3).terminal
    assert set(premise_words(terminal).values()) == {"proved"}


def test_looking_up_cells_and_inverting_a_chart():
    rng = np.random.default_rng(0)
    low = rng.random((3000, 3))
    points, high = rng.random((2000, 3)), low + 0.05
    expected = ((low <= points[:, None]) & (points[:, None] <= high)).all(axis=2).any(axis=1)
    np.testing.assert_array_equal(in_cells(points, low, high), expected)
    grid, states = problem_of("attitude").grid, random_states("attitude", 200)
    points = coordinates_of(grid, states, nearest_in_box)
    np.testing.assert_allclose(grid.states(points), states, atol=1e-11)
    assert np.isnan(coordinates_of(grid, states * 1.001, nearest_in_box)).all()


def test_the_command_and_the_report(cli, tmp_path):
    assert cli("certify", "double-integrator").status == 0
    result = cli("prove", "double-integrator", "--json", "--budget", AMPLE)
    assert (result.status, json.loads(result.out)["proved_share"] > 0.95) == (0, True)
    page = (tmp_path / "reports/double-integrator/report.html").read_text()
    assert f"The proof covers {json.loads(result.out)['cells']:,} cells" in page
    assert (
        "in a proved cell"
        in cli(
            "query", "double-integrator", "--state=-1,0", "--run", "reports/double-integrator"
        ).out
    )
    ax = safecert.plot("reports/double-integrator", "proof", out="proof.png")
    painted = ax.collections[1].get_array().count() / 640**2
    assert painted == pytest.approx((3.003 * 2.505 - 1.5**3 / 6) / (3.5 * 3), abs=0.005)
    with pytest.raises(InputError, match="another study"):
        safecert.query("starter", [0, 0], run="reports/double-integrator")
    next((tmp_path / "reports/double-integrator/proof.zarr/lower/c").rglob("0/0")).unlink()
    assert (
        cli(
            "query", "double-integrator", "--state=-1,0", "--run", "reports/double-integrator"
        ).status
        == 2
    )


@pytest.mark.parametrize("chart", [None, {"state": "[x, y]"}])
def test_a_thin_obstacle_beyond_the_grid_stops_the_proof(chart):
    drifting = study(
        PLANE,
        system__dynamics=["a", 1],
        constraints__field="abs(y - 5.125) - 0.01",
        backups=[
            {"set": "0.25 - x**2", "controller": "saturate([-x, 0])", "horizon": 8, "steps": 32}
        ],
        grid__y={"min": 0, "max": 0.01, "points": 2},
        chart=chart,
    )
    found, _ = premises(drifting)
    assert found[0][1] != "proved"
    assert not found[0][3]


def test_a_refuted_premise_overturns_the_certificate(cli, tmp_path, monkeypatch):
    leaky = study(
        PLANE, constraints={}, backups=[{"set": "1 - x", "controller": ["clip(y - 5, -1, 1)", 0]}]
    )
    with monkeypatch.context() as patch:  # The audit runs out of work, where `prove` does not.
        patch.setattr(Decider, "too_large", lambda self, functions: True)
        patch.setattr(Inspection, "far", None)
        before = safecert.certify(leaky, "run")
    assert before.verdict == "pass"
    result = cli("prove", "run", "--out", "run", "--budget", 0.1)
    assert (result.status, "the proof shows that this premise" in result.out) == (1, True)
    stored = json.loads((tmp_path / "run/summary.json").read_text())
    x, y = check(stored, "invariance")["state"]
    assert (stored["verdict"], x, y > 5) == ("fail", pytest.approx(1), True)
    assert "A premise of the method fails" in (tmp_path / "run/report.html").read_text()
    assert safecert.query(leaky, [0, 0], run="run").verdict == "fail"
    assert "A premise of the method fails" in safecert.report(before).read_text()
    assert stored["premises"]["backup0"]["invariance"] == "false"


def test_the_proof_gives_its_counterexample():
    leaky = [{"set": "1 - x", "controller": ["clip(y - 500, -1, 1)", 0]}]
    (backup,) = premises(study(PLANE, constraints={}, backups=leaky))[1]["backups"]
    x, y = backup["counterexamples"]["invariance"]["state"]
    assert (x, y > 500) == (pytest.approx(1), True)


def test_one_input_must_serve_a_whole_corner():
    corner = study(
        PLANE,
        system__dynamics=["a + 1e-4 - (2 - x - y) / 10", "-a"],
        backups=[{"set": ["1 - x", "1 - y", "2 + x + y", -5], "choose": 3}],
        constraints={},
    )
    assert premises(corner)[0][0][0] != "proved"
