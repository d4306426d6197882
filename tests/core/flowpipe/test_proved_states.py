"""States that fool an estimate of the error are refused, and those that are merely awkward pass."""

import numpy as np
import pytest
from scipy.linalg import expm

import safecert
from safecert import SafetyFilter
from safecert.core.barrier.recovery import recovery_of
from safecert.core.flowpipe import system as systems
from safecert.core.flowpipe.outcomes import Outcome
from safecert.steering.flowpipe.steps import StepSizes
from safecert.steering.hints import barriers_of, classifier_of
from safecert.study import problem_of

from examples import LINE, all_states, case, study, tables
from flown import assert_recoverable
from generator import flows

CART = {
    "system": {"states": ["x", "v"], "inputs": ["u"], "dynamics": ["v", "u"]},
    "input_bounds": {"min": -1, "max": 1},
    "constraints": {"wall": "1 - x"},
    "backups": [{"set": "0.1 - v**2", "controller": "saturate(-2 * v)", "horizon": 3}],
    "barrier": {"alpha": "100 * h"},
    "grid": {"x": {"min": -2, "max": 1, "points": 4}, "v": {"min": -1, "max": 1, "points": 3}},
}
both_timings = pytest.mark.parametrize("flight", [None, {"period": 0.05}])


@pytest.mark.parametrize(("forcing", "unsafe"), [(1e-3, [20.5, 21.5]), (1e-9, [24.5])])
def test_a_mode_that_grows_from_below_any_tolerance(forcing, unsafe):
    """The mode is linear once the speed is known, so a millisecond of it has a closed form."""
    dynamics = ["u", "growth*a + 20*b", f"growth*b - 20*a + {forcing}"]
    wing = study(case("flutter"), system__dynamics=dynamics)
    states = all_states(wing)
    states = states[(states[:, 2] == states[3, 2]) & (states[:, 1] >= states[21, 1])]
    v, mode, peak = states[:, 0].copy(), states[:, 1] + 1j * states[:, 2], np.zeros(len(states))
    for _ in range(200):
        u = np.clip(3 - v, -1, 1)
        for _ in range(100):
            rate = 0.2 * (v + u * 5e-4 - 10) - 20j
            mode = (mode + 1j * forcing / rate) * np.exp(rate * 1e-3) - 1j * forcing / rate
            v, peak = v + u * 1e-3, np.maximum(peak, np.abs(mode.real))
    found = safecert.query(wing, states)
    certified, inside = found.status == "certified", found.h_agg >= 0
    assert peak[certified].max() <= 1
    assert certified[inside & (peak < 1) & (states[:, 0] < 23)].mean() >= 0.9
    safety = SafetyFilter(wing)
    for speed in unsafe:
        assert safecert.query(wing, [speed, 0, 0]).status != ["certified"]
        assert not safety([speed, 0, 0], [0]).guaranteed


def test_nodes_beside_a_separatrix(certify):
    def well(x):
        return np.c_[x[:, 1], x[:, 0] - x[:, 0] ** 3 - x[:, 1] / 2]

    run = certify(case("wrong_well"))
    states, status = all_states(run.study), run.maps["status"].values.ravel()
    right = flows(well, states, 30, samples=2)[-1, :, 0] > 0.5
    assert right[status == 5].all()
    assert (status[right & (status > 2)] == 5).mean() >= 0.99
    across = np.c_[np.full(9, -0.78), 0.89 + 1.2e-5 + np.linspace(-1e-5, 1e-5, 9)]
    right = flows(well, across, 30, samples=2)[-1, :, 0] > 0.5
    certified = safecert.query(run.study, across).status == "certified"
    assert 0 < right.sum() < 9
    assert not (certified & ~right).any()
    assert certified.sum() >= right.sum() - 1


def test_a_quadrotor_on_its_planes_of_symmetry():
    quadrotor = safecert.load(case("quadrotor16"))
    given = np.loadtxt(
        case("quadrotor16").with_name("quadrotor16_states.csv"), delimiter=",", skiprows=1
    )
    classify = classifier_of(problem := problem_of(quadrotor))
    assert (classify(given).status == 5).all()
    status = classify(all_states(quadrotor)).status
    assert (status == 5).sum() == (status > 2).sum() == 483
    assert_recoverable(problem, problem.backups[0], given)


@both_timings
def test_a_start_on_a_boundary(flight):
    """The cart is at rest on the wall, leaves it, or creeps into it."""
    cart = study(CART, flight=flight)
    states = [[1, 0], [1, -1], [1, -1e-9], [1, 1e-4], [1 - 1e-6, 0.1]]
    certified = safecert.query(cart, states).status == "certified"
    assert certified.tolist() == [True, True, True, False, False]


@both_timings
def test_a_flow_that_runs_along_a_boundary(flight):
    """The cart rests against the wall while another state settles, with errors of its own."""
    beside = study(
        CART,
        system={"states": ["x", "v", "y"], "inputs": ["u"], "dynamics": ["v", "u", "-sin(y)"]},
        backups__0__set="0.1 - v**2 - y**2",
        grid__y={"min": -2, "max": 2, "points": 3},
        flight=flight,
    )
    assert safecert.query(beside, [[1, 0, 2], [1, 0, -1]]).status.tolist() == ["certified"] * 2


def test_the_guard_lets_a_pilot_leave_a_wall_but_never_creep_into_it():
    braking = {"set": "-v", "controller": -1, "horizon": 2}
    safety = SafetyFilter(study(CART, backups=[braking], flight={"period": 0.05}))
    away = safety([1, 0], [-0.5])
    assert (away.guaranteed, away.guard_acted, away.u[0]) == (True, False, pytest.approx(-0.5))
    for push in (1e-12, 1e-9, 1e-6, 1):
        x = np.array([1.0, 0.0])
        for _ in range(20):
            result = safety(x, [push])
            x = x + 0.05 * np.array([x[1] + 0.025 * result.u[0], result.u[0]])
            assert result.guaranteed
            assert x[0] <= 1


@both_timings
@pytest.mark.parametrize("order", [1, 2])
def test_a_start_on_a_switch_goes_the_way_that_the_study_says(order, flight):
    """At 0 the law steers right, and on the left it runs into the wall."""
    law = "where(x < 0, -1, saturate(2 - 2 * x - 2 * v))"
    fork = tables(
        CART,
        system__dynamics=["u", "-v"] if order == 1 else ["v", "u"],
        constraints={"wall": "x + 0.5"},
        backups=[{"set": "0.04 - (x - 1)**2", "controller": law, "horizon": 6}],
        flight=flight,
    )
    assert safecert.query(study(fork), [[0, 0], [-1e-12, 0]]).status.tolist() == [
        "certified",
        "outside",
    ]
    mirrored = study(fork, backups__0__controller=law.replace("x < 0", "x <= 0"))
    assert safecert.query(mirrored, [0, 0]).status != ["certified"]


@both_timings
def test_dry_friction_in_the_plant(flight):
    """The cart coasts against friction of 0.5, stops after v**2, and then sticks."""
    rough = study(
        CART,
        system__dynamics=["v", "u - 0.5 * sign(v)"],
        backups=[{"set": "1e-3 - v**2", "controller": 0, "horizon": 3, "steps": 300}],
        barrier__alpha="1e4 * h",
        flight=flight,
    )
    v = np.linspace(0.2, 1.2, 6)
    states = np.r_[np.c_[1 - v**2 - 0.01, v], np.c_[1 - v**2 + 0.003, v]]
    assert (safecert.query(rough, states).status == "certified").tolist() == [True] * 6 + [
        False
    ] * 6


@pytest.mark.parametrize(("count", "most"), [(30, 40), (12, 0)])
def test_a_long_chain(count, most, monkeypatch):
    """Heat spreads along a rod. Beyond `most` states, the remainder is only a box."""
    monkeypatch.setattr(systems, "_MOST_COORDINATES", most)
    names = [f"t{i}" for i in range(count)]
    sides = zip(["u", *names], names, [*names[1:], "0"])
    rod = study(
        LINE,
        system={
            "states": names,
            "inputs": ["u"],
            "dynamics": [f"{a} - 3 * {b} + {c}" for a, b, c in sides],
        },
        constraints={"hot": "0.2 - t1"},
        backups=[
            {"set": f"1e-2 - {' - '.join(f'{t}**2' for t in names)}", "controller": 0, "horizon": 4}
        ],
        barrier__alpha="1e3 * h",
        grid={"heat": {"min": 0, "max": 2, "points": 41}},
        chart={"state": ["heat", *[0] * (count - 1)]},
    )
    A = np.eye(count, k=1) + np.eye(count, k=-1) - 3 * np.eye(count)
    peak = max(expm(A * t)[1, 0] for t in np.linspace(0.3, 0.4, 101))
    states = np.zeros((3, count))
    states[:, 0] = np.array([0.5, 0.999, 1.0001]) * 0.2 / peak
    assert (classifier_of(problem_of(rod))(states).status == 5).tolist() == [True, True, False]


def drifting(dynamics, constraint, **changes):
    """The second state is a clock, and the backup only waits for it."""
    return study(
        LINE,
        system={"states": ["x", "y"], "inputs": ["u"], "dynamics": dynamics},
        constraints={"wall": constraint},
        backups=[{"set": "y - 1.5", "controller": 0, "horizon": 2, "steps": 1}],
        barrier__alpha="1e4 * h",
        grid={"x": {"min": 0, "max": 1, "points": 2}, "y": {"min": -10, "max": 10, "points": 2}},
        **changes,
    )


def outcomes(of, states):
    return recovery_of(barriers_of(problem_of(of)), 0)(np.array(states, dtype=float)).tolist()


def test_a_start_on_a_slanting_switch_is_not_moved_to_its_other_side():
    slanting = drifting(["where(x < y, 0, 2) + u", 1], "abs(x - 0.77) - 0.01")
    assert Outcome.RECOVERS not in outcomes(slanting, [[0, 0], [1e-6, 0]])
    assert outcomes(slanting, [[-1e-6, 0]]) == [Outcome.RECOVERS]


@pytest.mark.parametrize("coarse", [1, 0])
@pytest.mark.parametrize(
    ("steep", "x"),
    [("sqrt(abs(x))", 1e-20), ("where(x < 0.5, 0.01, 0)", 0.5), ("tanh(1e15 * x) / 20", 0)],
)
def test_a_steep_constraint_gets_no_more_tolerance_than_a_shift_gives(
    steep, x, coarse, monkeypatch
):
    usual = StepSizes.coarse
    monkeypatch.setattr(StepSizes, "coarse", lambda *given: [coarse * c for c in usual(*given)])
    wall = drifting([0, "1 + u"], f"{steep} + abs(y - 0.77) - 0.1")
    assert outcomes(wall, [[x, 0]]) != [Outcome.RECOVERS]
    assert outcomes(wall, [[x, 1]]) == [Outcome.RECOVERS]


def test_translated_copies_share_a_first_input_that_is_outside_u():
    law = {"set": "x - 0.3", "controller": "where(x <= 0, 5, 0.5)", "horizon": 1}
    leaping = drifting(["u", 1], "y + 100", flight={"period": 0.1}, backups__0=law)
    found = outcomes(leaping, [[0, 0], [0, 1], [0.1, 0], [0.1, 1]])
    assert [outcome == Outcome.RECOVERS for outcome in found] == [False, False, True, True]
