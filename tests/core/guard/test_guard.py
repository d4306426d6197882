"""The guarded filter, flown on plants that SciPy integrates."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import safecert
from safecert import InputError, SafetyFilter
from safecert.core.model.verdict import Reason, Verdict
from safecert.jobs.filter.guarded import Filter
from safecert.jobs.filter.premises import Premises
from safecert.study import problem_of

from examples import LINE, PLANE, case, random_states, study, without_work


@functools.cache
def guarded(name, period=None):
    return SafetyFilter(name, period=period)


def fly(safety, field, start, pilot, steps, period=None):
    """The results, and the states at nine instants of each period."""
    period, x, results, path = period or safety.period, np.array(start, dtype=float), [], []
    for k in range(steps):
        results.append(result := safety(x, pilot(k, x)))
        flown = solve_ivp(
            lambda t, x, u=result.u: field(x, u),
            (0, period),
            x,
            method="DOP853",
            t_eval=np.linspace(0, period, 9),
            rtol=1e-12,
            atol=1e-13,
        )
        path.append(flown.y)
        x = flown.y[:, -1]
    return results, np.hstack(path)


def _pendulum(x, u):
    return [x[1], 9.81 * np.sin(x[0]) - 0.1 * x[1] + u[0]]


def _orbit(x, u):
    r, _, r_dot, rate = x
    return [r_dot, rate, r * rate**2 - r**-2 + u[0], (u[1] - 2 * r_dot * rate) / r]


def _cart_pole(x, u):
    sin, cos = np.sin(x[1]), np.cos(x[1])
    a = (u[0] + 0.2 * sin * (0.6 * x[3] ** 2 - 9.81 * cos)) / (1 + 0.2 * sin**2)
    return [x[2], x[3], a, (9.81 * sin - a * cos) / 0.6]


PLANTS = {
    "double-integrator": (lambda x, u: [x[1], u[0]], lambda x: [-x[0]], 1),
    "cart-pole": (_cart_pole, lambda x: [1 - abs(x[0]), 0.5 - abs(x[1])], 8),
    "station-keeping": (
        _orbit,
        lambda x: [x[0] - 428.8 / 245.03 / (1 + 0.5 * np.cos(x[1])), 1225 / 245.03 - x[0]],
        3,
    ),
}


@pytest.mark.parametrize("name", PLANTS)
def test_no_pilot_breaks_a_constraint_from_a_certified_state(name):
    (field, slack, limit), rng = PLANTS[name], np.random.default_rng(1)
    answers = safecert.query(name, random_states(name, 2000))
    certified = np.flatnonzero(answers.status == "certified")
    starts, acted, closest = answers.states[certified[np.argsort(answers.h_agg[certified])]], 0, 1
    for start in starts[:4]:
        pushes = 2 * limit * rng.choice([-1, 1], (3, len(safecert.load(name).inputs)))
        results, path = fly(guarded(name), field, start, lambda k, x, p=pushes: p[k // 100], 300)
        assert all(result.guaranteed and result.redundant for result in results)
        acted += sum(result.guard_acted for result in results)
        closest = min(closest, np.min(slack(path)))
    assert 0 <= closest < 0.02
    assert acted


def test_the_pendulum_topples_without_the_guard_and_never_with_it():
    flight = _pendulum, [0, 0], lambda k, x: [5], 200, 0.02
    results, path = fly(SafetyFilter(case("pendulum")), *flight)
    assert np.cos(path[0]).min() < 0
    assert not any(result.guaranteed or result.guard_acted for result in results)
    assert "no period" in results[0].caveat
    results, path = fly(guarded(case("pendulum"), 0.02), *flight)
    assert all(result.guaranteed for result in results)
    assert 0.5 < np.abs(path[0]).max() < np.arcsin(5 / 9.81)  # where the motor can just hold it
    assert np.abs(path[1]).max() <= 3


def test_a_backup_that_jumps_is_flown_clear_of_the_obstacles():
    def car(x, u):
        return [np.cos(x[2]), np.sin(x[2]), u[0]]

    safety = guarded(case("heading_seam"), 0.02)
    results, (x, y, _) = fly(safety, car, [2.5, -0.2, -3], lambda k, x: [-0.1], 300)
    assert all(result.guaranteed for result in results)
    assert any(result.guard_acted for result in results)
    assert np.hypot(x, y).min() >= 0.5
    assert np.hypot(x - 1.2, y - 1.2).min() >= 0.3


def test_a_wall_between_the_ends_of_a_period_is_seen():
    """Both ends of the first period are clear of the post at x = 1."""
    posted = study(LINE, constraints__post="abs(x - 1) - 0.01", backups__0__horizon=4)
    results, path = fly(
        SafetyFilter(posted, period=0.5), lambda x, u: u, [0.8], lambda k, x: [1], 6
    )
    assert all(result.guaranteed for result in results)
    assert 0.85 < path.max() <= 0.99


def test_a_state_on_the_boundary_may_rest_there():
    result = guarded("double-integrator")([0, 0], [1])
    assert result.guaranteed
    assert result.u[0] <= 0


@pytest.mark.parametrize(
    "state", [[np.nan, 0], [0, np.inf], [-1e308, 1e308], [0.5, 0], [-0.1, 1], [-9, 1.6]]
)
def test_a_state_that_is_not_recoverable_gets_an_input_and_no_claim(state):
    result = guarded("double-integrator")(state, [1])
    assert abs(result.u[0]) <= 1
    assert (result.status, result.guaranteed, result.redundant) == ("fallback", False, False)
    assert "recover" in result.caveat


def test_the_claim_is_the_closed_forms_whatever_was_asked_before():
    """One period of the input, and then braking, must stop short of the wall within the horizon."""
    safety, rng = guarded("double-integrator"), np.random.default_rng(0)
    v = rng.uniform(0.05, 1.6, 400)
    x = -(v**2) / 2 + rng.choice([-1, 1], 400) * 10 ** rng.uniform(-6, -1, 400)
    for state in zip(x, v):
        result = safety(state, [1])
        if state[0] + state[1] ** 2 / 2 < 0 and state[1] < 1.5:
            assert result.guaranteed
        after = state[0] + 0.01 * state[1] + 5e-5 * result.u[0], state[1] + 0.01 * result.u[0]
        if result.guaranteed:
            assert after[0] + after[1] ** 2 / 2 <= 0
            assert after[1] <= 1.5


def test_the_last_backup_is_remembered_only_where_its_input_led(monkeypatch):
    safety = SafetyFilter("double-integrator")
    (u,) = safety([-1, 1], [0]).u
    after = np.array([-0.99 + 5e-5 * u, 1 + 0.01 * u])
    without_work(safety, monkeypatch, to_agree=4)
    result = safety(after, [1])
    assert (result.guaranteed, result.restarted, result.u.tolist()) == (True, False, [-1])
    result = safety(after, [1])
    assert (result.guaranteed, result.restarted) == (False, True)
    assert "an assumption was broken" in result.caveat


def test_with_two_backups_asked_for_the_result_says_when_one_is_left():
    sides = {"name": "side", "each": {"c": [-1, 1]}, "set": "0.04 - (x - c)**2"}
    sides |= {"controller": "saturate(5 * (c - x))", "horizon": 1.5, "steps": 30}
    safety = SafetyFilter(study(LINE, backups=[sides], barrier__choose=2), period=0.05)
    both, one = safety([0], [0]), safety([1.5], [1])
    assert (both.guaranteed, both.redundant, both.caveat) == (True, True, "")
    assert (one.guaranteed, one.redundant) == (True, False)
    assert "1 of the 2" in one.caveat
    results, path = fly(safety, lambda x, u: u, [0], lambda k, x: [1], 40)
    assert all(result.redundant for result in results)
    assert 0.5 < path.max() < 0.7


def test_a_set_with_no_controller_is_guarded_but_claims_nothing():
    safety = SafetyFilter(study(PLANE, barrier__alpha="100 * h"), period=0.1)
    results, path = fly(safety, lambda x, u: u, [0.5, 0], lambda k, x: [1, 1], 30)
    assert not any(result.guaranteed for result in results)
    assert "no controller" in results[0].caveat
    assert 0.9 < np.hypot(*path).max() <= 1


def test_a_false_held_premise_voids_the_claim():
    """A period takes `x` to `(1 - 8 period) x`."""
    brisk = study(
        LINE, input_bounds={"min": -9, "max": 9}, backups__0__controller="saturate(-8 * x)"
    )
    assert SafetyFilter(brisk, period=0.2)([0], [0]).guaranteed
    result = SafetyFilter(brisk, period=0.3)([0], [0])
    assert not result.guaranteed
    assert "held for 0.3" in result.caveat


def test_rounding_is_not_forgiven_by_the_size_of_a_coordinate():
    """It needs 2e-4 to stop."""
    grid = {"min": 6.4e6 - 3, "max": 6.4e6, "points": 4}
    far = study("double-integrator", constraints__wall="6.4e6 - x", grid__x=grid)
    assert safecert.query(far, [6.4e6 - 1e-4, 0.02]).status != "certified"
    assert not SafetyFilter(far)([6.4e6 - 1e-4, 0.02], [1]).guaranteed


def test_any_false_premise_voids_the_claim():
    draining = study(
        PLANE,
        system__dynamics=["a", "-sqrt(y) - 0.1"],
        backups=[{"set": "1 - x**2", "controller": "saturate([-x, 0])"}],
        constraints={},
    )
    assert "a premise" in SafetyFilter(draining, period=0.1)([0, 0.5], [0, 0]).caveat


def test_the_claim_reaches_the_required_states():
    loaded = study(
        PLANE,
        system__dynamics=["a / y", 0],
        backups=[{"set": "1 - x**2", "controller": "saturate([-x, 0])"}],
        grid__y=1,
        requirements__contains=[[0, 1.2]],
    )
    safety = SafetyFilter(loaded, period=0.1)
    assert safety([0, 1.2], [0, 0]).guaranteed
    assert "y = 1.3" in safety([0, 1.3], [0, 0]).caveat


def test_a_state_off_the_chart_gets_no_claim():
    safety = guarded("attitude")
    assert safety([0, 0, 1, 0, 0, 0], [0, 0]).guaranteed
    result = safety([0, 0, 1.2, 0, 0, 0], [0, 0])
    assert not result.guaranteed
    assert "off the chart" in result.caveat


@pytest.mark.parametrize("period", [0, -1, np.nan, np.inf, "fast", [0.1, 0.2]])
def test_a_period_must_be_a_positive_number(period):
    with pytest.raises(InputError, match="period"):
        SafetyFilter(study(LINE), period=period)
    with pytest.raises(InputError, match=r"flight\.period"):
        study(LINE, flight__period=period)


def test_a_period_must_fit_every_horizon():
    with pytest.raises(InputError, match=r"longer than the horizon of 'home'"):
        SafetyFilter(study(LINE), period=1.5)
    with pytest.raises(InputError, match=r"flight\.period.*longer than the horizon of 'home'"):
        study(LINE, flight__period=1.5)
    assert SafetyFilter(study(LINE, flight__period=0.5), period=1).period == 1


@pytest.mark.parametrize("name", ["double-integrator", case("double_integrator_gusty")])
def test_the_basis_is_proved_only_where_there_is_a_guarantee(name):
    safety = guarded(name)
    assert (safety([-2, 0.5], [0]).guaranteed, safety([-2, 0.5], [0]).basis) == (True, "proved")
    assert safety([1, 0.5], [0]).basis == "sampled"


def test_a_sampled_premise_reaches_the_verdict():
    problem = problem_of(case("double_integrator_gusty"))
    checks = Premises(problem).checks
    checks[0] = replace(checks[0], verdict=Verdict.unknown(Reason.SAMPLED))
    safety, x = Filter(problem, premises=Premises(problem, checks)), np.array([-2, 0.5])
    verdict = safety.decide(x, np.zeros(1)).verdict
    assert (verdict.supported, verdict.proved, verdict.cause) == (True, False, Reason.SAMPLED)
