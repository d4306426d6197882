"""The held premise, and the longest period at which it holds."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import eigh, expm
from scipy.optimize import brentq

import safecert
from safecert.simulation.held_plant import HeldPlant
from safecert.study import problem_of

from examples import LINE, case, check, study

P = np.array([[1.5, 0.5], [0.5, 1]])
SPRING = {
    "system": {"states": ["x", "v"], "inputs": ["u"], "dynamics": ["v", "u"]},
    "input_bounds": {"min": -9, "max": 9},
    "constraints": {"wall": "4 - x**2"},
    "backups": [
        {"name": "home", "set": "1 - (1.5 * x**2 + x * v + v**2)", "controller": "-2 * x - 3 * v"}
    ],
    "grid": {name: {"min": -2, "max": 2, "points": 9} for name in "xv"},
}


def _growth(period):
    """Return the most that the set's quadratic form grows by over one held period, as a share."""
    step = expm(period * np.array([[0, 1, 0], [0, 0, 1], [0, 0, 0]]))[:2] @ [
        [1, 0],
        [0, 1],
        [-2, -3],
    ]
    return eigh(step.T @ P @ step, P)[0][-1] - 1


LONGEST = brentq(_growth, 0.01, 2)


def test_the_longest_period_is_the_closed_forms():
    found = safecert.audit(study(SPRING, flight__period=0.1)).summary
    assert check(found, "held")["outcome"] == "proved"
    assert 0.95 * LONGEST <= found["periods"]["home"]["period"] <= LONGEST


@pytest.mark.parametrize("excess", [1.001, 1.5])
def test_a_longer_one_fails_with_a_counterexample_and_a_period_that_works(excess):
    period = excess * LONGEST
    found = safecert.audit(study(SPRING, flight__period=period)).summary
    held = check(found, "held")
    assert (found["verdict"], held["outcome"]) == ("fail", "false")
    x, v = held["state"]
    u = -2 * x - 3 * v
    after = np.array([x + period * v + period**2 / 2 * u, v + period * u])
    assert [x, v] @ P @ [x, v] <= 1 < after @ P @ after
    advised = found["periods"]["home"]["period"]
    assert f"period = {advised:g}" in held["advice"]
    assert 0.95 * LONGEST <= advised <= LONGEST


def test_the_advised_level_allows_for_the_period():
    """A period takes `x` to `x - x**3`, which is no further from 0 while `x**2 <= 2`."""
    cubic = study(
        LINE,
        input_bounds={"min": -99, "max": 99},
        backups__0__set="3.5 - x**2",
        backups__0__controller="-2 * x**3",
        flight__period=0.5,
    )
    assert 1.9 < 3.5 + safecert.audit(cubic).summary["levels"]["home"]["offset"] <= 2


def test_a_constraint_counts_between_the_ends_of_a_period():
    """It ends in the set's other part, by way of the gap."""
    hopping = study(
        LINE,
        constraints__gap="abs(x) - 0.01",
        backups__0__controller="saturate(-10 * (x - 0.1 * sign(x)))",
        flight__period=0.5,
    )
    found = safecert.audit(hopping).summary
    assert check(found, "invariance")["result"] == "pass"
    assert "breaks 'gap'" in check(found, "held")["message"]


def test_no_period_holds_a_set_whose_boundary_has_no_rate():
    circling = study(SPRING, backups__0__set="1 - x**2 - v**2", backups__0__controller="-x")
    assert safecert.audit(circling).verdict == "pass"
    found = safecert.audit(circling.with_parameters({"period": 0.01})).summary
    assert check(found, "held")["outcome"] == "false"
    assert found["periods"]["home"]["period"] is None


def test_the_pendulums_longest_period_agrees_with_scipy():
    longest = next(iter(safecert.audit(case("pendulum")).summary["periods"].values()))["period"]
    shape = np.array([[10, 1], [1, 0.4]])
    turn = np.linspace(0, np.pi, 90)
    starts = np.linalg.solve(np.linalg.cholesky(shape / 0.1).T, [np.cos(turn), np.sin(turn)])
    u = np.clip([-25, -7] @ starts, -5, 5)

    def field(t, flat):
        th, w = flat.reshape(2, -1)
        return np.r_[w, 9.81 * np.sin(th) - 0.1 * w + u]

    flown = solve_ivp(field, (0, 2 * longest), starts.ravel(), rtol=1e-10, dense_output=True)
    ends = [flown.sol(factor * longest).reshape(2, -1) for factor in (1, 1.1)]
    kept, lost = (np.einsum("ik,ij,jk->k", end, shape, end).max() for end in ends)
    assert kept <= 0.1 < lost


def test_a_plant_too_stiff_to_fly_refutes_nothing():
    """Each period halves `x + v / 1000`."""
    lagging = study(
        SPRING,
        system__dynamics=["v", "1000 * (u - v)"],
        backups__0__set=["1 - (x + v / 1000)**2", "1 - v**2"],
        backups__0__controller="-0.025 * (x + v / 1000)",
        flight__period=20,
    )
    assert check(safecert.audit(lagging).summary, "held")["result"] == "pass"


def test_a_flow_that_blows_up_within_the_period_refutes_it():
    """From 0.5 the input sends it through 0, and on to minus infinity."""
    wild = study(LINE, system__dynamics=["x**3 + 9 * u"], flight__period=1)
    assert check(safecert.audit(wild).summary, "held")["outcome"] == "false"


def test_with_a_period_a_set_counts_wherever_a_pilot_can_reach():
    """The chart is half a circle. The set has an unstable twin on the other half."""
    half = {
        "system": {"states": ["c", "s", "w"], "inputs": ["u"], "dynamics": "[-s * w, c * w, u]"},
        "input_bounds": {"min": -1, "max": 1},
        "grid": {
            "q": {"min": -0.5, "max": 0.5, "points": 5},
            "w": {"min": -1, "max": 1, "points": 5},
        },
        "chart": {"state": ["sqrt(1 - q**2)", "q", "w"]},
        "backups": [
            {
                "set": "0.04 - (1.5 * s**2 + s * w + w**2)",
                "controller": "saturate(-s - w)",
                "horizon": 15,
            }
        ],
    }
    assert safecert.audit(study(half)).verdict == "pass"
    assert safecert.audit(study(half, flight__period=0.05)).verdict == "fail"
    fenced = study(half, flight__period=0.05, constraints__fence="c - 0.3")
    assert "on the chart's surface" in check(safecert.audit(fenced).summary, "held")["scope"]


def test_a_jump_beyond_the_grids_end_gets_its_warning():
    found = safecert.audit(case("heading_seam")).summary
    assert check(found, "continuity")["result"] == "warn"
    assert "periodic" not in {c["name"] for c in found["checks"] if c["result"] != "pass"}


def _lag(time):
    return [[0, 1, 0], [0, -1 / time, 1 / time], [0, 0, 0]], [-0.8, 0], [[1, 0], [0.8, 1]]


def _ring(speed):
    return [[-0.3, speed, 0], [-speed, -0.3, speed], [0, 0, 0]], [0, -0.5], np.eye(2)


def _linear(name, field, period):
    """The case, with the rates `field @ [*state, u]`."""
    vector = "[T, q, u]" if name == "stiff_held" else "[p, q, u]"
    return study(case(name), system__dynamics=f"{field[:2]} @ {vector}", flight__period=period)


@pytest.mark.parametrize(
    ("name", "plant", "period"),
    [
        ("stiff_held", _lag(1e-4), 5),
        ("stiff_held", _lag(2e-3), 2.6),
        ("ring_held", _ring(6000), 0.1),
        ("ring_held", _ring(130), 1),
        ("ring_held", _ring(2500), 1),
    ],
)
def test_a_fast_mode_hides_no_counterexample(name, plant, period):
    field, gain, shape = plant
    safety = safecert.SafetyFilter(_linear(name, field, period))
    (held,) = (c for c in safety._filter.premises.checks if c.name == "held")
    end = expm(period * np.array(field))[:2] @ [*held.state, gain @ held.state]
    assert held.verdict.refuted
    assert np.linalg.norm(shape @ held.state) <= 1 + 1e-12 < np.linalg.norm(shape @ end)
    assert not safety([0.1, 0], [0]).guaranteed


@pytest.mark.parametrize("name", ["stiff_held", "ring_held"])
def test_the_fast_cases_fail_as_they_are_written(name):
    found = safecert.audit(case(name)).summary
    assert (found["verdict"], check(found, "held")["outcome"]) == ("fail", "false")


@pytest.mark.parametrize(("name", "plant"), [("stiff_held", _lag(1e-8)), ("ring_held", _ring(6e6))])
def test_flights_that_do_not_converge_are_no_evidence(name, plant):
    too_fast = _linear(name, plant[0], 5)
    found = safecert.audit(too_fast).summary
    assert (found["verdict"], check(found, "held")["outcome"]) == ("fail", "undecided")
    assert "1 undecided" in found["basis"]
    assert "did not converge" in safecert.SafetyFilter(too_fast)([0, 0], [0]).caveat


@pytest.mark.parametrize(("lag", "outcome"), [(5e-3, "sampled"), (1e-4, "undecided")])
def test_the_search_for_signals_must_resolve_the_plant_too(lag, outcome):
    gusty = study(
        case("stiff_held"),
        system__dynamics=["q + w", f"(u - q) / {lag}"],
        uncertainty__w={"min": -0.001, "max": 0.001},
        flight__period=1,
    )
    assert check(safecert.query(gusty, [2.5, 0]).summary, "held")["outcome"] == outcome


@pytest.mark.parametrize("speed", [300, 1400, 6000])
def test_the_simulation_does_not_damp_a_ringing_mode(speed):
    field = _ring(speed)[0]
    fly = HeldPlant(problem_of(_linear("ring_held", field, 0.1)).plant, [], np.ones(2))
    end = fly(np.array([[0, 0.99]]), np.array([[-0.495]]), 0.1).end[0]
    assert end == pytest.approx(expm(0.1 * np.array(field))[:2] @ [0, 0.99, -0.495], abs=1e-6)
