"""Steps that are too long for a stiff plant are blamed as such, and a true escape is not."""

import re

import pytest
from scipy.integrate import solve_ivp

import safecert

from examples import case, check, study


def _plant(rate, fast="-y", steps=50, horizon=5):
    return safecert.Study.from_dict(
        {
            "system": {"states": ["x", "y"], "dynamics": [rate, fast]},
            "constraints": {"limit": "50 - abs([x, y])"},
            "backups": [{"horizon_only": True, "horizon": horizon, "steps": steps}],
            "grid": {name: {"min": -2, "max": 2, "points": 5} for name in "xy"},
        }
    )


def _advised(text):
    return int(re.search(r"Use steps = (\d+)", text)[1])


def test_robertsons_kinetics_get_the_steps_that_they_need(cli):
    said = cli("query", case("robertson_stiff"), "--state", "1,0,0").out
    assert "diverged" in said
    assert "product" not in said
    enough = study(case("robertson_stiff"), backups__0__steps=_advised(said))

    def rates(t, x):
        slow, fast = 0.04 * x[0] - 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
        return [-slow, slow - fast, fast]

    product = solve_ivp(rates, (0, 40), [1, 0, 0], "Radau", rtol=1e-8, atol=1e-12).y[2, -1]
    assert safecert.query(enough, [1, 0, 0]).h_agg[0] == pytest.approx(0.5 - product, abs=1e-6)


@pytest.mark.parametrize(
    ("rate", "fast", "fastest"),
    [
        ("-x", "-30 * y", 30),  # This one grows to 1e7 only.
        ("-x", "1e3 * (x - y)", 1e3),
        ("300 * y", "-300 * x - y", 300),
        ("-1", "-y * (1 + 2e3 * max(-2 - x, 0))", 4e3),  # This one turns stiff late.
    ],
)
def test_a_stiff_flow_is_inside_with_the_advised_steps(rate, fast, fastest):
    entry = safecert.query(_plant(rate, fast), [1, 1]).explain(0)
    assert (entry["status"], entry["limit"]["constraint"]) == ("outside", None)
    steps = _advised(entry["reason"])
    assert 5 / steps * fastest > 0.5  # RK4 is stable up to about 2.8.
    assert safecert.query(_plant(rate, fast, steps), [1, 1]).h_agg[0] > 48 - 5


def test_a_plant_that_no_allowed_steps_can_follow():
    reason = safecert.query(_plant("-x", "-1e9 * y"), [1, 1]).explain(0)["reason"]
    assert "diverged" in reason
    assert "more than a study may have" in reason


@pytest.mark.parametrize("steps", [3, 100])
@pytest.mark.parametrize(
    ("rate", "fast"),
    [
        ("exp(x) - 3 * (x - y)", "-y"),
        ("x**2", "-x * y"),
        ("8 * x", "0"),
        ("1e4", "0"),
        ("1e4 * (60 - x)", "0"),  # This one is stiff too.
        ("-sqrt(x) - 20", "0"),
    ],
)
def test_a_true_escape_is_blamed_on_its_constraint(rate, fast, steps):
    found = safecert.query(_plant(rate, fast, steps), [[1.8, 0], [3, 1], [30, 0], [49, 0]])
    for entry in found.summary["states"]:
        assert (entry["status"], entry["reason"]) == ("outside", None)
        assert entry["limit"]["constraint"].startswith("limit")


def test_a_certificate_says_that_the_integration_diverged(certify):
    required = study(case("robertson_stiff"), requirements__contains=[[1, 0, 0]])
    summary = certify(required).summary
    assert "diverged" in check(summary, "contains")["message"]
    steps = _advised(check(summary, "divergence", "react")["advice"])
    assert safecert.query(required.with_parameters({"steps": steps}), [0.9, 0, 0.1]).h_agg[0] > 0
    escaping = certify(_plant("x**2")).summary
    assert "divergence" not in {check["name"] for check in escaping["checks"]}
