"""Tables, angles, rates and obstacles as engineers write them; and refusals that show a way."""

import gc
import pickle

import casadi
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.interpolate import RegularGridInterpolator

import safecert
from safecert import InputError
from safecert.core.compiler.scan import compiled
from safecert.core.graph import evaluate
from safecert.study import problem_of
from safecert.study.casadi import _TEMPLATES

from examples import LINE, PLANE, expression, study

RNG = np.random.default_rng(0)
SPEEDS = np.linspace(-3, 3, 301)
DRAG = 0.1 * SPEEDS * np.abs(SPEEDS) + 0.02 * np.sin(9 * SPEEDS)
CAR = {
    "parameters": {"speeds": SPEEDS, "drag": DRAG},
    "system": {
        "states": ["x", "v"],
        "inputs": ["u"],
        "dynamics": ["v", "u - interp(v, speeds, drag)"],
    },
    "input_bounds": {"min": -1, "max": 1},
    "constraints": {"wall": "4 - x**2"},
    "backups": [
        {
            "set": "0.1 - x**2 - x * v - v**2",
            "controller": "saturate(-x - 1.5 * v)",
            "horizon": 6,
            "steps": 120,
        }
    ],
    "grid": {
        "x": {"min": -2.1, "max": 2.1, "points": 21},
        "v": {"min": -3, "max": 3, "points": 21},
    },
    "requirements": {"certified_share": 0.9},
}


@pytest.mark.parametrize("count", [2, 3, 4, 7, 8, 9, 700])
def test_a_table_is_numpys(count):
    xs, ys = np.sort(RNG.normal(size=count)), RNG.normal(size=count)
    node, x = expression("interp(x, xs, ys)", parameters={"xs": xs, "ys": ys})
    kernel = compiled([node], x)
    del node
    gc.collect()  # The kernel must keep its table alive.
    at = np.r_[xs, RNG.normal(0, 2, 500), -1e300, 1e300, np.nan]
    found = kernel(np.c_[at, at])[:, 0]
    np.testing.assert_allclose(found, np.interp(at, xs, ys), atol=1e-12)
    np.testing.assert_array_equal(found[:count], ys)


def test_a_table_of_two_dimensions_is_scipys_and_held_at_its_edges():
    xs, ys = np.sort(RNG.normal(size=40)), np.sort(RNG.normal(size=13))
    given = {"xs": xs, "ys": ys, "table": RNG.normal(size=(40, 13))}
    node, x = expression("interp2(x, y, xs, ys, table)", parameters=given)
    points = RNG.normal(0, 1.5, (2000, 2))
    held = np.clip(points, [xs[0], ys[0]], [xs[-1], ys[-1]])
    expected = RegularGridInterpolator((xs, ys), given["table"])(held)
    for found in (compiled([node], x)(points), evaluate([node], x, points)):
        np.testing.assert_allclose(found[:, 0], expected, atol=1e-11)


def test_a_plant_with_a_table_is_mapped_audited_and_proved(certify):
    def recovers(state):
        def rate(t, s):
            return s[1], np.clip(-s[0] - 1.5 * s[1], -1, 1) - np.interp(s[1], SPEEDS, DRAG)

        x, v = solve_ivp(rate, (0, 6), state, rtol=1e-7, atol=1e-9, max_step=0.05).y
        return (x**2).max() <= 4 and (x**2 + x * v + v**2)[-1] <= 0.1

    car = pickle.loads(pickle.dumps(study(CAR, flight={"period": 0.02})))
    run = certify(car)
    assert run.verdict == "pass"
    assert set(*map(dict.values, run.summary["premises"].values())) == {"proved"}
    inside = run.maps.h_agg.isel(x=slice(None, None, 4), v=slice(None, None, 2)).to_series() >= 0
    assert 0 < inside.sum() < len(inside)
    assert inside.tolist() == list(map(recovers, inside.index))
    assert safecert.prove(car, run.path, work=30).summary["proved_share"] > 0.1


def test_cells_that_are_proved_across_jumps_and_tables_recover():
    """A rotor on a ratchet, which may turn through the cut of its angle."""
    jumpy = study(
        CAR,
        system__dynamics=["v", "u - interp(v, speeds, drag) + 0.05 * (mod(x + 0.5, 1) - 0.5)"],
        constraints={"speed": "2 - abs(v)"},
        backups__0__set="0.1 - wrap(x)**2 - wrap(x) * v - v**2",
        backups__0__controller="saturate(-wrap(x) - 1.5 * v)",
        grid__x={"min": 1, "max": 5, "points": 21},
    )
    cells = safecert.prove(jumpy, "run", work=30).cells
    lower, upper = cells.lower.values, cells.upper.values
    shares = np.random.default_rng(0).uniform(-1, 2, (4, *lower.shape)).clip(0, 1)
    x, v = (lower + shares * (upper - lower)).reshape(-1, 2)[:4000].T.copy()
    assert ((x < np.pi) & (v > 1)).any()
    arrived, h = np.zeros(len(x), dtype=bool), 1e-3
    for _ in range(6000):
        angle = (x + np.pi) % (2 * np.pi) - np.pi
        arrived |= angle**2 + angle * v + v**2 <= 0.1 + 2e-3
        assert (np.abs(v) <= 2 + 1e-3).all()
        push = np.clip(-angle - 1.5 * v, -1, 1) + 0.05 * ((x + 0.5) % 1 - 0.5)
        x, v = x + h * v, v + h * (push - np.interp(v, SPEEDS, DRAG))
    assert arrived.all()


def test_a_spike_in_a_table_is_not_missed():
    xs = np.r_[-3, 0.2, 0.2 + 1e-7, 0.2 + 2e-7, 3]
    spiked = study(
        LINE,
        parameters={"xs": xs, "ground": [0, 0, 2, 0, 0]},
        constraints={"terrain": "1 - interp(x, xs, ground)"},
    )
    assert safecert.audit(spiked).summary["premises"]["home"]["containment"] == "false"


def test_wrap_is_half_open_and_exact_within():
    node, x = expression("wrap(x)")
    at = np.array([np.pi, -np.pi, 3 * np.pi, 1e-20, -3.0, np.nextafter(np.pi, 4)])
    found = compiled([node], x)(np.c_[at, at])[:, 0]
    assert found[:5].tolist() == [np.pi, np.pi, np.pi, 1e-20, -3.0]
    assert -np.pi < found[5] <= np.pi


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize(
    "angle", ["wrap(x)", "(mod(x + pi, 2 * pi) - pi)", "atan2(sin(x), cos(x))"]
)
def test_the_audit_sees_a_set_left_through_a_jump(angle, periodic):
    def audit(level, push):
        axis = {"min": "-pi", "max": "pi", "points": 40, "periodic": periodic}
        changes = {"backups__0__set": level, "backups__0__controller": push}
        summary = safecert.audit(study(LINE, constraints={}, grid__x=axis, **changes)).summary
        return {check["name"]: check for check in summary["checks"]}

    left = audit(f"{angle} - 2", "1")["invariance"]
    assert left["result"] == "fail"
    assert "jumps" in left["message"]
    sound = audit(f"0.25 - {angle}**2", f"saturate(-{angle})")
    assert sound["invariance"]["result"] == "pass"
    assert sound["continuity"]["result"] == "warn"


def test_lyap_and_expm_have_their_closed_forms():
    A = np.array([[0, 1], [-2, -3.0]])
    given = {"A": A, "P": "lyap(A, diag([1, 2]))", "turn": "expm([[0, -1], [1, 0]] * 0.3)"}
    found = study(LINE, parameters=given).parameters
    P, (c, s) = np.array(found["P"]), (np.cos(0.3), np.sin(0.3))
    np.testing.assert_allclose(A.T @ P + P @ A, -np.diag([1, 2]), atol=1e-14)
    np.testing.assert_allclose(found["turn"], [[c, -s], [s, c]], atol=1e-15)


def test_rate_follows_the_dynamics():
    problem = problem_of(study(CAR, constraints={"soon": "rate(4 - x**2) + 3 * (4 - x**2)"}))
    x, v = (points := RNG.normal(size=(20, 2))).T
    (found,) = evaluate(problem.psi, problem.plant.x, points).T
    np.testing.assert_allclose(found, -2 * x * v + 3 * (4 - x**2))


def test_a_matrix_of_obstacles_gives_a_constraint_for_each():
    posts = study(
        PLANE,
        parameters={"posts": [[2, 0, 0.5], [0, -3, 1], [4, 4, 2]]},
        constraints={"clear": "norm([x, y] - posts[:, :2], axis=1) - posts[:, 2]"},
    )
    problem = problem_of(posts)
    found = evaluate(problem.psi, problem.plant.x, [[0, 0]])
    np.testing.assert_allclose(found, [[1.5, 2, 32**0.5 - 2]])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (
            {"system__dynamics": ["v", "sin(u)"]},
            "dynamics.*rate of v is not affine.*Make u a state",
        ),
        ({"input_bounds": {"values": [-1, 0, 1]}}, "input_bounds.values.*no finite set.*box"),
        ({"input_bounds": [-1, 0, 1]}, "no finite set"),
        ({"system__dt": 0.1}, "system.dt.*no discrete-time map.*period"),
        ({"system__dynamics": ["x + dt * v", "u"]}, "no discrete-time map"),
        ({"system__dynamics": ["v[k]", "u"]}, "no discrete-time map"),
        ({"system__dynamics": ["v", "u + sin(t)"]}, "add 't' to system.states"),
        ({"constraints__wall": "np.sin(x)"}, r"wall.*no module. Write sin\(...\)"),
        ({"constraints__wall": "np.arctan2(x, v) + math.pi"}, r"Write atan2\(y, x\)"),
        ({"constraints__wall": "x if v > 0 else -x"}, r"where\(c, a, b\)"),
        ({"constraints__wall": "x % 2"}, r"mod\(a, b\)"),
        ({"constraints__wall": "rate(rate(x))"}, "the input u moves this"),
        ({"system__dynamics": ["v", "u + rate(x)"]}, "circular"),
        ({"constraints__wall": "interp(x, [0, 2, 1], [0, 0, 0])"}, r"xs\[2\] = 1 follows 2"),
        ({"constraints__wall": "interp(x, [0, 1], [0, 0, 0])"}, "xs has 2 entries, but ys has 3"),
        ({"constraints__wall": "interp(x, [0, 1], [0, v])"}, "ys"),
        ({"constraints__wall": "interp(x, [0, 1], [0, inf])"}, "not finite"),
        (
            {"constraints__wall": "interp2(x, v, [0, 1, 2], [0, 1], [[0, 0, 0], [1, 1, 1]])"},
            r"transpose\(table\)",
        ),
        ({"constraints__wall": "mod(x, 0)"}, "divides by zero"),
        ({"parameters__P": "lyap([[0, 1], [0, 0]], eye(2))"}, "eigenvalues of A sum to 0"),
        ({"parameters__P": "expm([[1, 2, 3], [4, 5, 6]])"}, "square"),
    ],
)
def test_a_refusal_shows_the_way(changes, words):
    with pytest.raises(InputError, match=f"(?s){words}"):
        study(CAR, **changes)


_SIZES = np.r_[0, 1e-300, 1e-18, 1e-9, 0.25, 0.5, 0.75, 1, 1.5, 2, 2.5, 3, 7.3, 40, 1e9]
_PAIRS = np.reshape(np.meshgrid(*[np.r_[_SIZES, -_SIZES[1:]]] * 2), (2, -1)).T


@pytest.mark.parametrize("name", sorted(set(_TEMPLATES) - {"ASSIGN"}))
def test_each_casadi_operation_is_casadis_in_the_kernels(name):
    x, u, code = casadi.SX.sym("x", 2), casadi.SX.sym("u", 2), getattr(casadi, f"OP_{name}")
    binary = "{1}" in _TEMPLATES[name]
    term = casadi.SX.binary(code, x[0], x[1]) if binary else casadi.SX.unary(code, x[0])
    function = casadi.Function("f", [x, u], [casadi.vertcat(term, u[0] + u[1])])
    plant = problem_of(study(PLANE, system__dynamics=function)).plant
    found = compiled(plant.dynamics[:1], plant.x)(_PAIRS)[:, 0]
    expected = np.array(function(_PAIRS.T, np.zeros(2)))[0]
    defined = np.isfinite(expected)
    assert defined.mean() > 0.2
    np.testing.assert_allclose(found[defined], expected[defined], rtol=2e-13, atol=0)
    assert not np.isfinite(found[~defined]).any()


def test_a_casadi_table_points_to_interp():
    x, u = casadi.MX.sym("x"), casadi.MX.sym("u")
    table = casadi.interpolant("table", "linear", [[0, 1, 2]], [0, 1, 4])
    with pytest.raises(InputError, match=r"interp\(x, xs, ys\)"):
        study(LINE, system__dynamics=casadi.Function("f", [x, u], [u + table(x)]))
