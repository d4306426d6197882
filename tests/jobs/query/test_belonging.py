"""A state counts only on the chart's surface, and wraps only on an axis that is truly periodic."""

import numpy as np
import pytest

import safecert
from safecert.core.model.periodicity import closing
from safecert.steering.search import nearest_on_chart
from safecert.study import problem_of

from examples import PLANE, case, check, random_states, study


def test_a_state_off_the_sphere_is_never_certified(cli):
    result = cli("query", "attitude", "--state", "1.2,0,0.2,0,0,0")
    assert (result.status, result.out.split()[0]) == (1, "undefined")
    assert "off the chart's surface" in result.out


def test_telemetry_may_be_rounded_but_not_stretched():
    states = random_states("attitude", 300)
    states = states[safecert.query("attitude", states).h_agg > 0.002]
    radial = np.c_[0 * states[:, :3], states[:, :3]]
    given = [states.round(4), states.astype(np.float32), states * 1.01, states + 0.05 * radial]
    status = safecert.query("attitude", np.vstack(given)).status.reshape(4, -1)
    assert len(states) > 20
    assert (status[:2] == "certified").mean() > 0.95
    assert not (status[2:] == "certified").any()


def test_the_surface_goes_on_beyond_the_grid_and_through_a_gap_of_its_chart():
    small = study(
        case("quaternion"),
        grid={name: {"min": -0.01, "max": 0.01, "points": 3} for name in ("rx", "ry")} | {"rz": 0},
    )
    states = [[1, 0, 0, 0], [np.cos(0.4), 0, 0, np.sin(0.4)], [1.1, 0, 0, 0]]
    assert safecert.query(small, states).status.tolist() == ["certified", "certified", "undefined"]


@pytest.mark.parametrize("tilt", [1e-1, 1e-3, 1e-6, 0])
def test_states_beside_a_pole_are_found_on_the_chart(tilt):
    grid = problem_of("attitude").grid
    points = np.random.default_rng(0).uniform([0, -3, -9, -9], [tilt, 3, 9, 9], (200, 4))
    assert nearest_on_chart(grid, grid.states(points), 1e-9)[1].max() <= 1e-9


def test_a_required_state_must_be_on_the_surface(certify):
    summary = certify(study(case("quaternion"), requirements__contains=[[1.1, 0, 0, 0]])).summary
    assert "off the chart's surface" in check(summary, "contains")["message"]
    assert summary["verdict"] == "fail"


@pytest.mark.parametrize(("limit", "wrapped"), [("4 - abs(th)", False), ("4 - abs(w)", True)])
def test_an_angle_wraps_into_a_proof_only_if_the_study_is_periodic(limit, wrapped):
    turret = study(case("cable"), constraints__cable=limit)
    safecert.prove(turret, "run", budget=1)
    answers = safecert.query(turret, [[0.017, 0], [6.3, 0], [1e17, 0]], run="run")
    assert answers.proved.tolist() == [True, wrapped, False]


@pytest.mark.parametrize(
    ("constraint", "closes"),
    [
        ("2 + cos(x)", True),
        ("2 + sin(3 * (x - y)) * tan(x / 2 + 1)", True),
        ("4 - atan2(sin(x), cos(x))", True),
        ("4 - y", True),
        ("99 - x**2", False),
        ("2 + cos(x / 2)", False),
        ("2 + cos(x * y)", False),
        ("2 + cos(x + 1e-12 * x**2)", False),
        ("where(abs(x - 1000) < 1e-9, -1, 2 + cos(x))", False),
    ],
)
def test_periodicity_is_read_from_the_form(constraint, closes):
    turn = {"min": "-pi", "max": "pi", "points": 8, "periodic": True}
    ring = study(PLANE, constraints__field=constraint, backups__0__set="1 - y**2", grid__x=turn)
    assert closing(problem_of(ring)) == [closes, False]


def test_a_margin_of_exactly_zero_is_named(cli, certify):
    result = cli("query", case("docking"), "--state=-2,2")
    assert result.out.split()[0] == "incompatible"
    assert "the margin is exactly 0" in result.out
    assert "exactly 0" in check(certify(case("docking")).summary, "compatibility")["advice"]
    for change in ({"backups__0__set": "-1.98 * x - v**2"}, {"input_bounds__min": -1.01}):
        eased = study(case("docking"), **change)
        assert safecert.query(eased, [-2, 1.98]).status == ["certified"]
        (cause,) = certify(eased).summary["incompatible"]  # No input moves the row at rest.
        assert (cause["nodes"], cause["state"]) == (1, [0, 0])
