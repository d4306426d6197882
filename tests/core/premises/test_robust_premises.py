"""On an uncertain plant, each premise must hold for every value of the uncertainty."""

import numpy as np
import pytest

import safecert

from examples import LINE, PLANE, check, study


def audit(base, dynamics, uncertainty, **changes):
    changed = study(base, system__dynamics=dynamics, uncertainty=uncertainty, **changes)
    return safecert.audit(changed).summary


@pytest.mark.parametrize(("most", "outcome"), [(0.45, "proved"), (0.55, "false")])
def test_invariance_fails_just_where_the_wind_outdoes_the_controller(most, outcome):
    found = audit(LINE, ["u + wind"], {"wind": {"min": -0.1, "max": most}})
    premise, centre = check(found, "invariance"), (most - 0.1) / 2
    assert premise["outcome"] == outcome
    assert found["tolerance"]["factor"] == pytest.approx((0.5 - centre) / (most - centre), rel=0.04)
    if outcome == "false":
        assert premise["state"] == pytest.approx([0.5])
        assert 0.5 < premise["uncertainty"]["wind"] <= most


@pytest.mark.parametrize(("radius", "outcome"), [(0.95, "proved"), (1.05, "false")])
def test_a_ball_is_not_taken_for_its_box(radius, outcome):
    found = audit(
        PLANE,
        ["a + w[0]", "b + w[1]"],
        {"w": {"norm": radius, "size": 2}},
        backups__0__controller=["-x", "-y"],
    )
    premise = check(found, "invariance")
    assert premise["outcome"] == outcome
    if outcome == "false":
        assert 1 < np.dot(premise["state"], premise["uncertainty"]["w"]) <= radius + 1e-9


def test_a_narrow_bad_value_is_found():
    spike = "u + 0.6 * exp(-((w - 0.3217) / 1e-4)**2)"
    premise = check(audit(LINE, [spike], {"w": {"min": -1, "max": 1}}), "invariance")
    assert premise["uncertainty"]["w"] == pytest.approx(0.3217, abs=1e-4)


def test_one_input_must_hold_a_set_whatever_its_gain():
    """Each value of the gain has an input that works, but none works for both signs."""
    drifting = ["k * a + 0.1 * x", "k * b + 0.1 * y"]
    assert audit(PLANE, drifting, {"k": {"min": 0.5, "max": 1}})["premises"]["disc"] == {
        **dict.fromkeys(("invariance", "containment", "input_bounds"), "proved")
    }
    flipping = [rate.replace("k", "where(k < 0, -1, 1)") for rate in drifting]
    premise = check(audit(PLANE, flipping, {"k": {"min": -1, "max": 1}}), "invariance")
    assert premise["outcome"] == "false"


@pytest.mark.parametrize(("period", "outcome"), [(0.3, "proved"), (0.4, "false")])
def test_the_held_premise_counts_the_strongest_gain(period, outcome):
    """A period takes `x` to `(1 - 4 k period) x`."""
    found = audit(
        LINE,
        ["k * u"],
        {"k": {"min": 0.5, "max": 1.5, "constant": True}},
        input_bounds={"min": -9, "max": 9},
        backups__0__controller="-4 * x",
        flight__period=period,
    )
    assert check(found, "held")["outcome"] == outcome
    assert found["periods"]["home"]["period"] == pytest.approx(1 / 3, rel=0.05)
    if outcome == "false":
        assert check(found, "held")["uncertainty"]["k"] > 1.25


def test_a_signal_that_switches_within_a_period_is_not_proved_harmless():
    """No constant moves `x`, since `y` follows `w`. Reversing `w` while `y` lags moves it up."""
    changes = {
        "backups": [{"set": ["1 - x", "x + 1", "1.1 - y**2"], "controller": ["-0.001 * x", 0]}],
        "constraints": {},
        "flight__period": 0.01,
    }
    dynamics = ["a + (w - y)**2", "5 * (w - y)"]
    found = audit(PLANE, dynamics, {"w": {"min": -1, "max": 1}}, **changes)
    assert check(found, "held")["outcome"] == "false"


@pytest.mark.parametrize(("size", "outcome"), [(0.2, "false"), (0.04, "sampled")])
def test_a_signal_may_resonate_within_a_period(size, outcome):
    """A period is one whole turn, so the held input and any constant push cancel out. A push that
    turns too moves the radius at `size - 0.05`.
    """
    found = audit(
        PLANE,
        ["20 * pi * y - 0.05 * x + a + w[0]", "-20 * pi * x - 0.05 * y + b + w[1]"],
        {"w": {"norm": size, "size": 2}},
        backups__0__controller=["-x / 2", "-y / 2"],
        flight__period=0.1,
    )
    premise = check(found, "held")
    assert premise["outcome"] == outcome
    assert found["tolerance"]["factor"] == pytest.approx(0.05 / size, rel=0.06)
    if outcome == "false":
        assert "change within the period" in premise["message"]
        assert np.dot(premise["state"], premise["uncertainty"]["w"]) == pytest.approx(
            size, rel=0.05
        )


def test_a_narrow_band_of_values_may_need_another_input():
    premise = check(
        audit(
            LINE,
            ["where(abs(k - 0.37) < 0.05, -1, 1) * u + 0.2"],
            {"k": {"min": -1, "max": 1}},
            backups=[{"set": "1 - x"}],
        ),
        "invariance",
    )
    assert premise["outcome"] == "false"
    assert "h' = -0.2" in premise["message"]
    assert "all values" in premise["message"]


def test_a_flow_that_leaves_the_inputs_only_when_pushed_names_the_push(certify):
    pushed = study(
        PLANE,
        system={"states": ["x", "y"], "inputs": ["u"], "dynamics": ["y", "u + w"]},
        uncertainty={"w": {"min": -0.15, "max": 0.15}},
        constraints={"wall": "5 - x"},
        backups=[{"set": "0.5 - (x*x + x*y + y*y)", "controller": "-x - y", "horizon": 6}],
        grid={"x": 0, "y": {"min": 0.9, "max": 0.99, "points": 4}},
    )
    summary = certify(pushed).summary
    assert check(summary, "input_bounds")["uncertainty"] == {"w": 0.15}
    assert summary["uncertainty"]["tolerance"] is None
