"""Backups in phases, against a closed form: the cart coasts, and then brakes."""

import numpy as np
import pytest

import safecert
from safecert.jobs.audit.settings import clocks
from safecert.study import problem_of

from examples import LINE, all_states, case, check, results, study


def coasting(duration, **changes):
    phases = [{"duration": duration, "controller": 0}]
    grid = {
        "x": {"min": -3.003, "max": 0.497, "points": 36},
        "v": {"min": -0.97, "max": 1.93, "points": 30},
    }
    return study(
        "double-integrator",
        backups__0__phases=phases,
        backups__0__horizon=2.5,
        grid=grid,
        **changes,
    )


@pytest.mark.parametrize(
    ("flight", "coast"), [(None, 0.33), ({"period": 0.1}, 0.4), ({"period": 0.11}, 0.33)]
)
def test_the_map_is_of_the_phases_in_whole_periods(flight, coast, certify):
    phased = coasting(0.33, flight=flight, requirements={})
    run, (x, v) = certify(phased), all_states(phased).T
    room = -np.maximum(x, x + coast * v + np.maximum(v, 0) ** 2 / 2)
    moving = (v > 0) & (room < 0.05) & (room > -1)
    np.testing.assert_allclose(run.maps["h_agg"].values.ravel()[moving], room[moving], atol=2e-4)
    status = run.maps["status"].values.ravel()
    assert (room[status == 5] >= 0).all()
    assert (status[room > 1e-3] != 4).all() and (status == 5).sum() > 500
    assert set(run.summary["premises"]["brake"].values()) == {"proved"}


def test_a_box_and_a_disturbance_follow_the_phases():
    """With the wind behind it, the cart gains 0.05 of speed while it coasts, and brakes at 0.9."""
    gusty = coasting(
        0.5,
        system__dynamics=["v", "u + wind"],
        uncertainty={"wind": {"min": -0.1, "max": 0.1}},
        flight=None,
    )
    edge = -(0.5125 + 1.05**2 / 1.8)
    answers = safecert.query(gusty, [[edge - 0.05, 1], [edge + 0.02, 1]], within=0.005)
    assert answers.status.tolist() == ["certified", "outside"]
    assert answers.within.tolist() == ["proved", "refuted"]
    assert answers.h_agg == pytest.approx([0.05, -0.02], abs=1e-3)


def test_a_phase_must_keep_to_the_input_bounds():
    phased = study("double-integrator", backups__0__phases=[{"duration": 0.1, "controller": "-v"}])
    assert safecert.query(phased, [[-2, 0.5], [-2, 1.2]]).status.tolist() == [
        "certified",
        "inadmissible",
    ]


def test_a_controller_that_reads_a_clock_gets_a_warning():
    summary = safecert.audit(case("timed_backup")).summary
    assert results(summary, "clock") == {"swerve-then-brake": "warn"}
    assert "phases" in check(summary, "clock")["advice"]
    moving_wall = study(case("timed_backup"), constraints__wall="wall + clock - x")
    assert not list(clocks(problem_of(moving_wall)))


@pytest.mark.parametrize(("law", "warnings"), [("-sin(x)", {}), ("saturate(-x)", {None: "warn"})])
def test_an_axis_closes_only_if_every_phase_repeats_along_it(law, warnings):
    backup = {"set": "cos(x) - 0.9", "controller": "-sin(x)", "horizon": 3}
    dial = study(
        LINE,
        constraints={},
        backups=[backup | {"phases": [{"duration": 2, "controller": law}]}],
        grid__x={"min": "-pi", "max": "pi", "points": 40, "periodic": True},
    )
    assert results(safecert.audit(dial).summary, "periodic") == warnings
