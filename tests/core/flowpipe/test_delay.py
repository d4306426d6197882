"""Nodes, boxes, cells and reach sets with a delay and a state error."""

import numpy as np
import pytest

import safecert
from safecert import SafetyFilter
from safecert.core.barrier.recovery import recovery_of
from safecert.steering.hints import barriers_of
from safecert.study import problem_of

from examples import LINE, all_states, case, study
from vehicles import fly, held


def room(states, delay=0.05, errors=(0.01, 0.02)):
    """How far short of the wall the late cart stops, at the worst."""
    x, v = (states + errors).T
    stop = x + v * delay + delay**2 / 2 + (v + delay) ** 2 / 2
    return -np.maximum(x, np.where(v + delay > 0, stop, x))


@pytest.mark.parametrize(
    ("delay", "errors"), [(0.05, [0.01, 0.02]), (0.02, [0, 0]), (0, [0.03, 0]), (0.201, [0, 0.05])]
)
def test_the_late_cart_has_its_closed_form(delay, errors, certify):
    late = study(
        case("late_brake"), flight__delay=delay, flight__state_error=errors, requirements={}
    )
    run = certify(late)
    certified = run.maps["status"].values.ravel() == 5
    slack = room(all_states(late), delay, errors)
    assert (slack[certified] >= 0).all()
    assert certified.sum() >= 0.97 * (slack >= 0).sum()
    assert set(run.summary["premises"]["backup0"].values()) == {"proved"}
    assert (run.summary["delay"], run.summary["state_error"]) == (delay, errors * any(errors))


def test_a_node_says_whether_the_delay_or_the_error_cost_it():
    """From v = 1 the cart needs 0.5 to stop, 0.6025 with the delay, and 0.6347 with both."""
    answers = safecert.query(case("late_brake"), [[-0.55, 1], [-0.62, 1], [-0.65, 1]])
    assert answers.status.tolist() == ["fragile", "fragile", "certified"]
    assert "after the delay" in answers.explain(0)["reason"]
    assert "state error" in answers.explain(1)["reason"]


def test_boxes_and_cells_allow_for_both(tmp_path):
    answers = safecert.query(case("late_brake"), [[-0.7, 1], [-0.65, 1]], within=0.02)
    assert room(answers.states + 0.02).round(2).tolist() == [0.02, -0.03]
    assert answers.within.tolist() == ["proved", "undecided"]
    proof = safecert.prove(case("late_brake"), tmp_path, work=2)
    assert "delayed by 0.05, for any state error within its bounds" in proof.summary["claim"]
    assert proof.summary["proved_share"] > 0.8
    assert room(proof.cells["upper"].values).min() >= 0
    assert safecert.verify(tmp_path).verdict == "pass"


def test_an_explicit_set_loses_what_the_unknown_input_and_the_error_can_take():
    walled = [{"set": "4 - x**2", "controller": "saturate(-x)"}]
    late = study(LINE, backups=walled, flight={"period": 0.1, "delay": 0.25, "state_error": 0.05})
    assert safecert.query(late, [[1.69], [1.71]]).status.tolist() == ["certified", "fragile"]


SWING = {
    "system": {"states": ["x", "v"], "inputs": ["u"], "dynamics": ["v", "a * sin(x) + u + wind"]},
    "input_bounds": {"min": -3, "max": 2},
    "constraints": {"far": "1e3 - x"},
    "backups": [
        {
            "phases": [{"duration": 0.12, "controller": "tanh(x)"}],
            "controller": "saturate(-4 * x - 3 * v)",
            "horizon": 1,
            "horizon_only": True,
        }
    ],
    "uncertainty": {"wind": {"min": -0.02, "max": 0.02}},
    "grid": {name: {"min": -1, "max": 1, "points": 3} for name in "xv"},
}


@pytest.mark.parametrize("seed", range(6))
def test_every_flight_is_within_the_reach_set_at_each_call(seed):
    """The controller sees an exact prediction from each estimate. The phase lasts three periods."""
    rng, period, flights = np.random.default_rng(seed), 0.05, 400
    a, delay, error = rng.uniform(0.5, 2), [0.05, 0.03, 0.125][seed % 3], rng.uniform(0, 0.01, 2)
    timing = {"period": period, "delay": delay, "state_error": error}
    problem = problem_of(study(SWING, parameters={"a": a}, flight=timing))
    flowpipe, start = recovery_of(barriers_of(problem), 0).flowpipe, rng.uniform(-0.7, 0.7, 2)
    jobs = flowpipe.jobs(np.tile(start, (18, 1)), np.empty((1, 0)), [1, 1e-2][seed // 3], True)
    jobs[:, flowpipe.job.places()["duration"]] = np.arange(1, 19)
    reach, pending = flowpipe(jobs), problem.timing.pending
    assert reach.complete.all()

    def field(x, u, w):
        return [x[1], a * np.sin(x[0]) + u[0] + w]

    def signs(steady):
        """Half of the flights keep their signs throughout, and the others draw new ones."""
        return np.where(np.arange(flights) % 2, steady, rng.choice([-1, 1], steady.shape))

    steady, believed = rng.choice([-1, 1], (4, flights)), [np.full((1, flights), -0.5)] * pending
    first_error = error[:, None] * rng.choice([-1, 1], (2, flights))

    def control(k, x):
        seen = x + (error[:, None] * signs(steady[:2]) if k else first_error)
        for i, u in enumerate(believed[-pending:]):
            seen = held(field, seen, u, 0, period if i else delay - (pending - 1) * period)[-1]
        u = np.tanh(seen[0]) if k < 3 else np.clip(-4 * seen[0] - 3 * seen[1], -3, 2)
        believed.append(u[None])
        return u[None], 0.02 * signs(steady[2])

    first = [2.5 * signs(steady[3:]) - 0.5 for _ in range(pending)]
    paths = fly(field, start[:, None] - first_error, period, delay, first, control, 18)
    shares = [
        np.abs(path[-1].T - centre).max(axis=0) / radii
        for path, centre, radii in zip(paths, reach.centre, reach.radii)
    ]
    assert 0.9 < np.max(shares) <= 1 + 1e-6
    assert np.min(shares) > 0.1


TWINS = {
    "system": {
        "states": ["p", "a", "b"],
        "inputs": ["w", "u"],
        "dynamics": ["w", "u + (a - b) / 2", "u + (b - a) / 2"],
    },
    "input_bounds": {"min": -1, "max": 1},
    "constraints": {"travel": ["1 - a^2", "1 - b^2", "1 - p^2"]},
    "backups": [
        {
            "set": ["0.25 - ((a + b) / 2)^2", "0.25 - p^2"],
            "controller": "saturate([-p, -(a + b)])",
            "horizon": 2,
        }
    ],
    "flight": {"period": 0.1, "state_error": [0.1, 0.01, 0]},
    "chart": {"state": ["q", "s", "s"]},
    "grid": {name: {"min": -1.2, "max": 1.2, "points": 13} for name in "qs"},
}


def test_only_a_states_own_error_excuses_its_offset_from_the_surface():
    """The plant keeps to `a = b`, and any true offset from that grows without bound."""
    states, safety = [[0, 0.009, 0], [0, 0.011, 0], [0, 0.04, -0.04]], SafetyFilter(study(TWINS))
    assert safecert.query(study(TWINS), states).status.tolist() == ["certified", *["undefined"] * 2]
    for state, guaranteed in zip(states, (True, False, False)):
        safety.reset()
        assert safety(state, [0, 0]).guaranteed == guaranteed
    safety.reset()
    assert all(safety([0, error, 0], [0, 0]).guaranteed for error in (0, 0.01, -0.01, 0.01))
    assert safecert.query(study(TWINS), [0.1, 0.1, 0.1], within=0).within == ["proved"]


@pytest.mark.parametrize("error", [0, [0.2, 0.2, 0.1]])
def test_a_state_is_judged_alike_beside_a_translated_copy(error):
    """The true state (1.7, 0.6, 1.1) is on the surface, and its `q` peaks at 1.205."""
    sliding = study(
        LINE,
        system={"states": ["p", "q", "v"], "inputs": ["u"], "dynamics": ["v + u", "v", "u"]},
        constraints={"wall": "1 - q"},
        backups=[{"set": "-v - 0.1", "controller": -1, "horizon": 3}],
        flight={"period": 0.1, "state_error": error},
        chart={"state": ["s + r", "s", "r"]},
        grid={name: {"min": -2, "max": 2, "points": 13} for name in "sr"},
    )
    status = safecert.query(sliding, [[-3, 0, 1], [1.4, 0.4, 1]]).status[1]
    assert status == ("fragile" if error else "certified")
