import numpy as np
import pytest
from scipy.integrate import solve_ivp

import safecert
from safecert.core.barrier.columns import LF, VALUE
from safecert.core.barrier.flows import end_scan
from safecert.core.graph import evaluate
from safecert.core.model.status import Status
from safecert.steering.hints import barriers_of, classifier_of
from safecert.study import problem_of

from examples import LINE, PLANE, all_states, centre_pendulum, random_states, study


def test_double_integrator_matches_its_closed_form():
    states = all_states("double-integrator")
    x, v = states.T
    inside = barriers_of(problem_of("double-integrator")).values(states).h_agg >= 0
    furthest = x + np.maximum(v, 0) ** 2 / 2
    exact = (furthest <= 0) & (v <= 1.5)
    # The time samples miss the turning point by at most half a step.
    clear = np.abs(furthest) > 0.01**2 / 2
    np.testing.assert_array_equal(inside[clear], exact[clear])
    assert clear.mean() > 0.999


def test_flows_converge_to_scipy_at_fourth_order():
    def field(t, x):
        return [x[1], np.sin(x[0]) + 1.5 * np.tanh(-2 * (x[0] + x[1]))]

    starts = np.array([[1.0, 0.3], [-2.0, 0.5]])
    exact = [solve_ivp(field, (0, 5), x, "DOP853", rtol=1e-13, atol=1e-14).y[:, -1] for x in starts]
    errors = []
    for steps in (100, 200, 400):
        problem = problem_of(centre_pendulum().with_parameters({"steps": steps}))
        errors.append(np.abs(end_scan(problem, problem.backups[0])(starts) - exact).max())
    assert errors[-1] < 1e-9
    np.testing.assert_allclose(np.log2(np.divide(errors[:-1], errors[1:])), 4, atol=0.2)


@pytest.mark.parametrize(
    "name", ["station-keeping", "attitude", "pendulum-flawed", "two-of-three", "cart-pole"]
)
def test_rates_match_finite_differences(name):
    problem = problem_of(name)
    barriers, states = barriers_of(problem), random_states(name, 2000)
    states = states[barriers.values(states).h_agg >= 0][:20]
    assert len(states)
    rows = barriers.rows(states)
    for column, direction in enumerate(problem.plant.directions, LF):
        step = 1e-7 * evaluate(direction, problem.plant.x, states)
        slope = (barriers.rows(states + step) - barriers.rows(states - step))[..., VALUE] / 2e-7
        np.testing.assert_allclose(rows[..., column], slope, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    "changes",
    [
        {"constraints__wall": "min(1, sqrt(x))"},
        {"backups__0__set": "max(1, log(x))"},
        {"backups__0__controller": "saturate(-1 + 0 * sqrt(x))", "backups__0__set": 1},
        {
            "system__dynamics": ["u + clip(sqrt(x), 0, 0.1)"],
            "backups__0__set": 1,
            "constraints": {},
        },
    ],
)
def test_nan_is_never_inside(changes):
    found = classifier_of(problem_of(study(LINE, **changes)))(np.array([[-1.0], [-0.2], [np.nan]]))
    assert (found.values.h_agg == -np.inf).all()
    assert (found.status <= Status.OUTSIDE).all()


def test_a_nan_in_mid_flow_counts_even_if_the_flow_recovers():
    gap = "sqrt((x - 1) * (x - 1.2))"
    found = safecert.query(
        study(LINE, constraints__wall=gap, backups__0__horizon=3, backups__0__steps=60),
        [[1.5], [0.9]],
    )
    assert found.h_agg[0] == -np.inf
    assert found.status[1] == "certified"


def test_an_overflow_in_a_state_that_no_row_reads_counts():
    blows_up = study(
        PLANE,
        system__dynamics=["a", "y**3"],
        constraints={},
        backups=[{"set": "1 - x**2", "controller": ["-x", 0], "horizon": 5, "steps": 50}],
    )
    h = barriers_of(problem_of(blows_up)).values(np.array([[0, 3.0], [0, 0.1]])).h_agg
    assert h.tolist() == [-np.inf, 1]


def test_a_rate_that_is_not_finite_is_undefined():
    found = classifier_of(problem_of(study(PLANE, backups__0__set="1 - sqrt(x**2 + y**2)")))
    assert found(np.array([[0.0, 0], [0.1, 0]])).status.tolist() == [
        Status.UNDEFINED,
        Status.CERTIFIED,
    ]
