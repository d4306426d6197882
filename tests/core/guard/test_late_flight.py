"""The filter with a delay, a state error or phases, at a curved boundary, and from outside."""

import copy
import json

import numpy as np
import pytest

import safecert
from safecert import SafetyFilter

from examples import LINE, case, study, tables, without_work
from vehicles import SHIPPED, fly

CART, ERROR = SHIPPED["double-integrator"][0], np.array([0.01, 0.02])
PHASED = tables(
    case("timed_backup"),
    system={
        "states": ["x", "heading", "speed"],
        "inputs": ["turn", "accel"],
        "dynamics": ["speed * cos(heading)", "turn", "accel"],
    },
    backups__0__phases=[{"duration": "turn_time", "controller": ["max_turn", 0]}],
    backups__0__controller=[0, "clip(-4 * speed, -max_brake, 2)"],
    backups__0__set=["0.5 - speed", "0.5 + speed", "wall - 0.1 - x - 0.5 * abs(speed)"],
    grid__clock=None,
    simulation__start=[0, 0, 8],
)


def flown(safety, field, start, pilot, steps, delay=0, first=(), error=lambda k: 0):
    """Return the filter's results, and the true states at many instants."""
    results = []

    def control(k, x):
        results.append(safety(x + error(k), pilot(k, x)))
        return results[-1].u, ()

    paths = fly(field, np.array(start, float), safety.period, delay, first, control, steps)
    return results, np.concatenate(list(paths))


def late_cart(safety, start, steps, error, pilot=lambda k, x: [1]):
    return flown(safety, CART, start, pilot, steps, 0.05, [[1]] * 3, error)


@pytest.fixture(scope="module")
def late():
    return SafetyFilter(case("late_brake"))


@pytest.mark.parametrize("kind", ["steady", "alternating", "random"])
def test_the_qp_keeps_the_late_cart_off_the_wall_by_itself(kind, late):
    rng = np.random.default_rng(0)
    shares = {"steady": -np.ones(400), "alternating": (-1) ** np.arange(400)}
    shares = shares.get(kind, rng.uniform(-1, 1, (400, 2)))
    late.reset()
    results, path = late_cart(late, [-1.5, 0.5], 400, lambda k: shares[k] * ERROR)
    assert all(result.guaranteed and not result.restarted for result in results)
    assert np.mean([result.guard_acted for result in results]) < 0.05
    assert -0.1 < path[:, 0].max() <= 0


def test_with_no_work_the_committed_plan_is_flown_and_guaranteed(late, monkeypatch):
    """The first estimate is just certified, and each later one makes the state look worse."""
    late.reset()
    safety = copy.copy(late)

    def pilot(k, x):
        if k == 1:
            without_work(safety, monkeypatch)
        return [1]

    start = np.array([-0.637, 1]) + ERROR
    results, path = late_cart(safety, start, 150, lambda k: ERROR if k else -ERROR, pilot)
    assert all(result.guaranteed for result in results)
    assert {result.u[0] for result in results[1:]} == {-1}
    assert -0.003 < path[:, 0].max() <= 0


def test_an_estimate_that_cannot_agree_is_reported_and_taken_for_a_first_one(late):
    late.reset()
    first = late([-0.7, 1], [1])
    assert not first.restarted
    for _ in range(2):
        late_cart(late, [-1.5, 0.5], 10, lambda k: 0)
        again = late([-0.7, 1], [1])
        assert (again.restarted, again.guaranteed, again.u) == (True, True, first.u)
    assert not late([-0.55, 1], [1]).guaranteed
    assert not late([np.nan, 1], [1]).guaranteed


def test_the_filter_is_a_pure_function_of_its_memory(late):
    def first_call(x, nominal):
        late.reset()
        return vars(late([x, 1], nominal)), late._filter.memory

    rng = np.random.default_rng(0)
    calls = [(x, rng.uniform(-2, 2, 1)) for x in rng.uniform(-0.75, -0.55, 20)]
    first, second = ([first_call(*call) for call in order] for order in (calls, calls[::-1]))
    assert {result["guaranteed"] for result, _ in first} == {True, False}
    np.testing.assert_equal(first, second[::-1])


def test_trials_use_the_delay_and_the_error_and_a_replay_keeps_them(tmp_path):
    trials = safecert.simulate(case("late_brake"), tmp_path, trials=4).summary["trials"]
    assert (trials["broke_constraint"], trials["guaranteed"]) == (0, trials["decisions"])
    worst = json.loads((tmp_path / "trials.json").read_text())["worst"]
    assert np.abs(worst["errors"]).max(axis=0) == pytest.approx(ERROR)
    assert np.abs(worst["first_inputs"]).tolist() == [[1]] * 3
    replay = {"replay": tmp_path / "trials.json"}
    again = safecert.simulate(case("late_brake"), **replay).summary["replay"]
    assert (again["min_constraint"], again["checks"]) == (trials["min_constraint"], [])
    exact = study(case("late_brake"), flight={"period": 0.02})
    assert (
        "state_error"
        in safecert.simulate(exact, **replay).summary["replay"]["checks"][-1]["message"]
    )


def test_the_simulated_plant_gets_each_input_after_the_delay(tmp_path):
    mission = {"start": [-1.5, 0], "duration": 1, "nominal": "sin(9 * t)"}
    runs = safecert.simulate(study(case("late_brake"), simulation=mission), tmp_path).trajectories
    x, u, estimate = (runs[key].sel(filter="aggregate").values for key in ("x", "u", "estimate"))
    paths = fly(CART, x[0], 0.02, 0.05, [[0]] * 3, lambda k, _: (u[k], ()), 50)
    np.testing.assert_allclose([path[-1] for path in paths], x[1:], atol=1e-12)
    assert np.abs(estimate - x).max(axis=0) == pytest.approx(0.95 * ERROR, rel=0.0526)


def _rover(x, u, w):
    return [x[2] * np.cos(x[1]), *u]


@pytest.mark.parametrize("delay", [0, 0.08])
def test_a_backup_in_phases_keeps_its_time_while_the_plan_is_flown(delay, monkeypatch):
    safety, under_way = SafetyFilter(study(PHASED, flight__delay=delay)), [[0, 2]] * 2 * bool(delay)

    def at_the_wall(k, x):
        return [-2 * np.sin(x[1]), 2 * (9.5 - x[2])]

    results, path = flown(safety, _rover, [15, 0, 8], at_the_wall, 150, delay, under_way)
    assert all(result.guaranteed for result in results)
    assert 38 < path[:, 0].max() <= 40

    def loses_its_work(k, x):
        if k == 1:
            without_work(safety, monkeypatch)
        return [0, 0]

    safety.reset()
    results, _ = flown(safety, _rover, [15, 0, 8], loses_its_work, 26, delay, under_way)
    assert [result.u.tolist() for result in results[1:]] == [[0.4, 0]] * 20 + [[0, -6]] * 5
    assert all(result.guaranteed for result in results)


def test_an_arm_slides_along_a_wall(tmp_path):
    flights = safecert.simulate(case("arm_sticks_on_wall"), tmp_path)
    shoulder, elbow = flights.trajectories["x"].sel(filter="aggregate").values.T
    tip = 0.5 * np.exp(1j * shoulder) + 0.4 * np.exp(1j * (shoulder + elbow))
    assert tip[-1].imag > -0.395 + 0.95 * (0.39 + 0.395)
    assert 0.55 <= tip.real.min() <= tip[-1].real < 0.551
    run = flights.summary["aggregate"]
    assert (run["guaranteed"], run["guard_acted"]) == (run["decisions"], 0)


@pytest.mark.parametrize("late", [{}, {"delay": 0.05, "state_error": 0.01}])
def test_a_rover_slides_round_a_fence(late):
    safety = SafetyFilter(study(case("rover_frozen_outside"), flight={"period": 0.05} | late))

    def pilot(k, x):
        return np.array([[0.3, -0.6], [0.6, 0.3]]) @ x / 5

    under_way = late.get("delay", 0), [[0, 0]] * bool(late)
    results, path = flown(safety, lambda x, u, w: u, [4.9, 0], pilot, 400, *under_way)
    assert all(result.guaranteed for result in results)
    assert np.hypot(*path.T).max() <= 5
    assert 5 * np.unwrap(np.arctan2(path[:, 1], path[:, 0]))[-1] > 0.97 * 0.6 * 20


@pytest.mark.parametrize(
    ("outward", "changes"),
    [
        *((outward, {}) for outward in (-0.5, 0, 0.5)),
        (0.5, {"barrier__alpha": "19 * h"}),  # No input can meet the QP's row.
        (0.5, {"parameters__fence": 5}),  # It has broken the constraint already.
    ],
)
def test_a_rover_makes_its_way_back_into_its_yard_whatever_the_pilot_asks(outward, changes):
    safety = SafetyFilter(study(case("rover_frozen_outside"), **changes))
    results, path = flown(safety, lambda x, u, w: u, [3.06, 4.08], lambda k, x: outward * x / 5, 40)
    inside = np.hypot(*path[15::16].T) <= 5
    guaranteed = np.array([result.guaranteed for result in results])
    assert not (guaranteed & ~inside).any()
    assert not inside[0] and guaranteed[20:].all()


def test_an_angle_may_be_given_wrapped():
    turning = study(
        LINE,
        system={"states": ["x", "r"], "inputs": ["u"], "dynamics": ["r", "u"]},
        constraints={"rate": "1 - r^2"},
        backups=[{"set": "0.25 - r^2", "controller": "saturate(-r)", "horizon": 2}],
        flight={"period": 0.1, "delay": 0.3},
        grid={"x": {"min": "-pi", "max": "pi", "points": 20, "periodic": True}, "r": 0},
    )
    safety, results = SafetyFilter(turning), []

    def control(k, x):
        results.append(safety([np.angle(np.exp(1j * x[0])), x[1]], [1]))
        return results[-1].u, ()

    *_, last = fly(CART, np.zeros(2), 0.1, 0.3, [[0]] * 3, control, 60)
    assert last[-1][0] > np.pi
    assert all(result.guaranteed and not result.restarted for result in results)
