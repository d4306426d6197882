"""A state a little off the chart's surface is certified only if its offset does no harm."""

import copy

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import safecert
from safecert import SafetyFilter

from examples import all_states, case, check, random_states, study


def carriages(rate):
    """The offset `a - b` goes as `exp(rate * t)`."""
    dynamics = [f"u + {rate} * (a - b) / 2", f"u + {rate} * (b - a) / 2"]
    return study(case("chart_offset"), system__dynamics=dynamics)


def ring(rate):
    """A point on a circle, whose `r**2 - 1` goes as `exp(2 * rate * t)` while it is small."""
    pull = f"{rate} * (c**2 + s**2 - 1)"
    return study(
        case("chart_offset"),
        system={
            "states": ["c", "s"],
            "inputs": ["u"],
            "dynamics": f"(u + 0.1) * [-s, c] + {pull} * [c, s]",
        },
        constraints={"rim": "2 - c**2 - s**2"},
        backups=[{"set": "c - 0.9", "controller": "saturate(-2 * s)", "horizon": 2}],
        chart={"state": ["cos(angle)", "sin(angle)"]},
        grid={"angle": {"min": -1, "max": 1, "points": 9}},
    )


def claims(plant, states):
    """Whether `query` certifies each state. The filter and its copy must say the same."""
    answers, safety = safecert.query(plant, states), SafetyFilter(plant)
    certified = (answers.status == "certified").tolist()
    assert not answers.failed_premises
    for one in safety, copy.copy(safety):
        assert [one(state, [0]).guaranteed for state in states] == certified
    return certified


@pytest.mark.parametrize(("rate", "safe"), [(1, False), (1e-4, False), (0, True), (-1, True)])
def test_an_offset_from_a_plane_counts_unless_it_grows(rate, safe):
    states = [[0.1, 0.1], [0.1, 0.101], [0.1, 0.1 - 1e-7], [0.7, 0.7 + 1e-13], [0.1, 0.11]]
    assert claims(carriages(rate), states) == [True, safe, safe, safe, False]


@pytest.mark.parametrize(("rate", "safe"), [(0.02, False), (1e-3, False), (0, True), (-1, True)])
def test_an_offset_from_a_circle_counts_unless_it_grows(rate, safe):
    on = np.array([np.cos(0.3), np.sin(0.3)])
    assert claims(ring(rate), [on, on * (1 + 1e-5), on * (1 + 1e-11)]) == [True, safe, safe]


def test_an_offset_that_only_drifts_across_a_plane_does_harm():
    """No mode grows, yet the carriages part at the speed `2 * (d - 1)`."""
    drifting = study(
        case("chart_offset"),
        system={
            "states": ["a", "b", "d"],
            "inputs": ["u"],
            "dynamics": ["u + d - 1", "u - d + 1", 0],
        },
        chart__state=["s", "s", 1],
    )
    assert claims(drifting, [[0.1, 0.1, 1], [0.1, 0.1, 1.0001]]) == [True, False]


def test_the_nodes_stay_certified_and_a_required_offset_fails(certify):
    summary = certify(study(case("chart_offset"), requirements__contains=[[0.1, 0.101]])).summary
    assert summary["counts"]["certified"] == (np.abs(np.linspace(-1.2, 1.2, 25)) < 1 + 1e-9).sum()
    assert "the offset may do harm" in check(summary, "contains")["message"]


def test_rounded_telemetry_is_guaranteed_but_never_called_proved():
    states = random_states("attitude", 200)
    states = states[safecert.query("attitude", states).h_agg > 0.002].round(4)
    safety = SafetyFilter("attitude")
    results = [safety(state, [0, 0]) for state in states]
    assert np.mean([result.guaranteed for result in results]) > 0.95
    assert {result.basis for result in results} == {"sampled"}
    # No proof could exist. At the pole, the model itself carries a rounded rate past the limit.
    flown = solve_ivp(lambda t, y: [y[1], -(y[1] ** 2) * y[0]], (0, 2e4), [1, -5e-5], rtol=1e-9)
    assert flown.y[0, -1] < np.cos(np.radians(80))
    assert safety([0, 0, 1, 0, 0, -5e-5], [0, 0]).basis == "sampled"


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"grid__length": {"min": 1.9, "max": 2.3, "points": 3}},
        {"chart__state": "(3 - length / 4) * [cos(angle), sin(angle), 1]"},
    ],
)
def test_every_node_on_a_limit_of_the_domain_starts_guaranteed(changes):
    arm = study(case("edge_start"), **changes)
    states, safety = all_states(arm), SafetyFilter(arm)
    assert (safecert.query(arm, states).status == "certified").all()
    assert all(safety(state, [0]).guaranteed for state in [*states, *states.round(5)])
    longer = states[np.argmax(states[:, 2])] * (1 + 1e-6)
    assert "not checked at length" in safety(longer, [0]).caveat
