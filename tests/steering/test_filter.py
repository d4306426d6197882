import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import minimize

import safecert
from safecert import InputError, SafetyFilter
from safecert.core.barrier.columns import ALPHA, LF, LG, VALUE
from safecert.core.model.problem import METHODS
from safecert.steering.hints import barriers_of
from safecert.study import problem_of

from examples import LINE, PLANE, case, random_states, study


def _independent(problem, rows, nominal, relaxed=True):
    """The same QP by SciPy's SLSQP, from the maps' rows."""
    c, bounds, weight = rows[:, VALUE], problem.input_set, problem.barrier.omega_weight
    counts = np.cumsum(problem.row_counts)[:-1]
    h = sorted(part.min() for part in np.split(c, counts))[-problem.barrier.choose]
    alpha = rows[:, ALPHA] if relaxed else (h + abs(c - h)) * rows[:, ALPHA] / c
    matrix = np.c_[rows[:, LG:], relaxed * abs(c - h) / np.sqrt(weight)]
    length = np.linalg.norm(matrix, axis=1) + 1e-12
    conditions = [
        lambda z: (rows[:, LF] + alpha + matrix @ z) / length,
        lambda z: np.r_[
            z[-1], bounds.b - bounds.A @ z[:-1], min(bounds.radius, 1e3) ** 2 - z[:-1] @ z[:-1]
        ],
    ]
    target = np.append(nominal, 0)
    result = minimize(
        lambda z: (z - target) @ (z - target),
        np.append(bounds.centre, 1),
        jac=lambda z: 2 * (z - target),
        constraints=[{"type": "ineq", "fun": condition} for condition in conditions],
        method="SLSQP",
        options={"ftol": 1e-13, "maxiter": 300},
    )
    feasible = min(condition(result.x).min() for condition in conditions) > -1e-7
    return h, result.x[:-1], result.x[-1] / np.sqrt(weight), feasible


@pytest.mark.parametrize(
    ("name", "method", "relaxed"),
    [
        *((name, "aggregate", True) for name in ("station-keeping", "attitude", "two-of-three")),
        *(("starter", method, True) for method in METHODS),
        ("starter", "aggregate", False),
        ("two-of-three", "aggregate", False),
    ],
)
def test_matches_an_independent_solver(name, method, relaxed):
    problem, rng = problem_of(name).under(method), np.random.default_rng(0)
    barriers, states = barriers_of(problem), random_states(name, 4000)
    values = barriers.values(states)
    calm = np.flatnonzero((values.h_agg >= 0) & (values.h_backup.min(axis=0) > -20))
    states = states[calm[np.argsort(values.h_agg[calm])[:60:2]]]
    safety, solved, changed = SafetyFilter(study(name, flight=None), method, relaxed=relaxed), 0, 0
    for state, rows in zip(states, barriers.rows(states)):
        nominal = rng.normal(size=len(problem.plant.inputs)) * problem.input_set.upper
        found = safety(state, nominal)
        h, u, omega, feasible = _independent(problem, rows, nominal, relaxed)
        assert found.h == pytest.approx(h, abs=1e-9)
        assert (found.status == "ok") == feasible
        if feasible:
            np.testing.assert_allclose(found.u, u, atol=2e-5)
            assert found.omega == pytest.approx(omega, rel=1e-4, abs=2e-3)
            solved, changed = solved + 1, changed + (np.abs(found.u - nominal).max() > 1e-3)
    assert solved >= 10
    assert changed >= 5


def test_the_input_is_continuous_across_a_hand_over():
    def discs(places):
        return SafetyFilter(
            study(PLANE, backups=[{"each": {"c": places}, "set": "1 - (x - c)**2 - y**2"}])
        )

    both = discs([-0.5, 0.5])
    jumps = []
    for count in (400, 3200):
        path = [both([x, 0.85], [0.2, 1]) for x in np.linspace(-0.3, 0.3, count)]
        assert len({result.backup for result in path}) == 2
        assert {result.status for result in path} == {"ok"}
        jumps.append(np.abs(np.diff([result.u for result in path], axis=0)).max())
    assert jumps[1] < jumps[0] / 4
    # Switching between the two sets' own filters would jump.
    left, right = (discs([place])([0, 0.85], [0.2, 1]).u for place in (-0.5, 0.5))
    assert np.abs(left - right).max() > 10 * jumps[1]


@pytest.mark.parametrize("size", [1e3, 1e7, 1e12])
def test_a_huge_nominal_is_brought_onto_a_ball(size):
    home = {"set": "1 - x**2 - y**2", "controller": "saturate([-x, -y])", "horizon": 1, "steps": 5}
    safety = SafetyFilter(study(PLANE, input_bounds={"norm": 1}, backups=[home]))
    rng = np.random.default_rng(0)
    for x, way in zip(rng.uniform(-1.3, 1.3, (300, 2)), rng.normal(size=(300, 2))):
        near, far = safety(x, 100 * way), safety(x, size * way)
        assert near.status == far.status == "ok"
        assert way @ far.u >= way @ near.u - 1e-3


def test_a_safe_nominal_is_left_alone():
    assert SafetyFilter("double-integrator")([-2, 0], [0.3]).u == pytest.approx([0.3], abs=1e-12)


@pytest.mark.parametrize(
    ("state", "nominal", "reason", "u"),
    [
        ([0.5, 1.9], [1], "infeasible", -1),
        ([-2, 0], [np.nan], "nominal", -1),
        ([np.nan, 0], [1], "not finite", -1),
    ],
)
def test_falls_back_on_the_backup_controller(state, nominal, reason, u):
    result = SafetyFilter("double-integrator")(state, nominal)
    assert (result.status, result.u.tolist(), result.backup) == ("fallback", [u], "brake")
    assert reason in result.reason


def test_a_needed_row_without_a_rate_falls_back_within_u():
    cone = study(
        PLANE, backups__0__set="1 - sqrt(x**2 + y**2)", input_bounds={"min": 0.5, "max": 1}
    )
    result = SafetyFilter(cone)([0, 0], [9, 9])
    assert (result.status, result.u.tolist()) == ("fallback", [0.75, 0.75])


def test_an_unsaturated_fallback_is_brought_into_u():
    result = SafetyFilter(study(LINE, backups__0__controller="-30 * x"))([2.5], [np.nan])
    assert result.u.tolist() == [-1]


@pytest.mark.parametrize("law", ["100 * x**3", "sqrt(-x)", "30 * x"])
def test_a_far_backup_that_diverges_does_not_disable_it(law):
    wild = {"name": "wild", "set": "0.25 - x**2", "controller": law, "horizon": 1, "steps": 10}
    result = SafetyFilter(study(LINE, backups=[*LINE["backups"], wild]))([1.25], [1])
    alone = SafetyFilter(study(LINE))([1.25], [1])
    assert (result.status, result.h) == ("ok", alone.h)
    assert result.u <= alone.u + 1e-9 < 1


def test_wrong_arguments():
    with pytest.raises(InputError, match=r"2 numbers \(x, v\)"):
        SafetyFilter("double-integrator")([1], [0])
    with pytest.raises(InputError, match="Did you mean 'aggregate'"):
        safecert.SafetyFilter("double-integrator", "agregate")


def test_a_flow_that_leaves_u_counts_for_nothing():
    """No input recovers `x + v > 2`, which grows by `x + v + u`."""
    safety, state = SafetyFilter(case("unsaturated")), np.zeros(2)
    result = safety([3, 4.24], [2])
    assert (result.status, result.h, result.u.tolist()) == ("fallback", -np.inf, [-2])
    assert "leave U" in result.reason
    step = expm(0.01 * np.array([[0, 1, 0], [1, 0, 1], [0, 0, 0]]))[:2]
    for _ in range(1500):
        state = step @ np.r_[state, safety(state, [2]).u]
        assert state.sum() < 2


def test_each_input_has_its_own_scale():
    result = SafetyFilter(case("mixed_units"))([320, 1.99], [0, 1e-6])
    assert result.status == "ok"
    assert result.u == pytest.approx([0, 1.1e-7], abs=1e-15)


@pytest.mark.parametrize("seed", range(6))
def test_the_rows_hold_in_any_units(seed):
    """Each input drives one state, so each row alone limits that input."""
    rng = np.random.default_rng(seed)
    ranges, sizes = (10 ** rng.uniform(-9, 9, 2) for _ in range(2))
    scaled = study(
        PLANE,
        parameters={"r": ranges.tolist(), "s": sizes.tolist()},
        system__dynamics=["a / r[0]", "b / r[1]"],
        input_bounds={"min": "-r", "max": "r"},
        backups=[{"set": ["s[0] * (1 - x)", "s[1] * (1 - y)"]}],
        barrier={"alpha": "h", "omega_weight": 1e60},
    )
    result = SafetyFilter(scaled, relaxed=True)([0.75, 0.5], ranges)
    assert result.status == "ok"
    assert result.u / ranges == pytest.approx([0.25, 0.5], rel=1e-8)


def _unaligned(values):
    return np.frombuffer(bytearray(b"\0" + values.tobytes()), offset=1).reshape(values.shape)


@pytest.mark.parametrize(
    "stored",
    [
        lambda values: values.astype(np.dtype(float).newbyteorder("<")),  # as Zarr gives them
        lambda values: values.astype(">f8"),
        lambda values: values.astype(np.float32),
        lambda values: np.frombuffer(values.tobytes()).reshape(values.shape),  # read-only
        lambda values: np.repeat(values, 2, axis=-1)[..., ::2],
        np.asfortranarray,
        _unaligned,
    ],
)
def test_numbers_mean_the_same_however_an_array_holds_them(stored):
    plant = safecert.load("double-integrator")
    states, nominal = np.array([[0.25, 0.5], [-0.5, 0.75], [0.875, 1.5]]), np.array([1.0])
    decide = SafetyFilter(plant)
    for x in states:
        assert decide(stored(x), stored(nominal)).u == decide(x.tolist(), nominal.tolist()).u
    found, expected = (safecert.query(plant, given) for given in (stored(states), states.tolist()))
    np.testing.assert_array_equal(found.status, expected.status)
    np.testing.assert_array_equal(found.h_agg, expected.h_agg)
