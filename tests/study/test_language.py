"""Every function of the expression language against NumPy and SciPy, as compiled code."""

import numpy as np
import pytest
from scipy.linalg import solve_continuous_are
from scipy.special import erf, logsumexp

from safecert.core.compiler.scan import compiled
from safecert.core.graph import evaluate, gradient
from safecert.study import problem_of

from examples import PLANE, expression, study

CASES = {
    **{
        f"{f}(x)": (lambda x, y, f=f: getattr(np, f)(x))
        for f in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "abs", "sign", "radians")
    },
    **{
        f"a{f}(x)": (lambda x, y, f=f: getattr(np, f"arc{f}")(x))
        for f in ("sin", "cos", "tan", "tanh")
    },
    **{
        f"{f}(x)": (lambda x, y, f=f: getattr(np, f)(x))
        for f in ("expm1", "log1p", "floor", "ceil")
    },
    "asinh(x)": lambda x, y: np.arcsinh(x),
    "acosh(x)": lambda x, y: np.arccosh(x),
    "erf(x)": lambda x, y: erf(x),
    "hypot(x, y)": np.hypot,
    "softplus(x) + softplus(y, 5)": lambda x, y: np.log1p(np.exp(x)) + np.log1p(np.exp(5 * y)) / 5,
    "wrap(9 * x)": lambda x, y: np.angle(np.exp(9j * x)),
    "mod(3 * x, y + 3) + mod(y, -0.7)": lambda x, y: (3 * x) % (y + 3) + y % -0.7,
    "interp(x, [-1, 0.2, 0.3, 1.5], [4, -1, 2, 3])": lambda x, y: np.interp(
        x, [-1, 0.2, 0.3, 1.5], [4, -1, 2, 3]
    ),
    "norm([x, y] - [[1, 2], [3, 5], [0, 1]], axis=1) @ [1, 10, 100]": lambda x, y: (
        np.hypot(x - 1, y - 2) + 10 * np.hypot(x - 3, y - 5) + 100 * np.hypot(x, y - 1)
    ),
    "sum([[x, 1], [y, 2]], axis=0) @ [1, 10]": lambda x, y: x + y + 30,
    "log(x)": lambda x, y: np.log(x),
    "sqrt(x)": lambda x, y: np.sqrt(x),
    "atan2(y, x)": lambda x, y: np.arctan2(y, x),
    "min(x, y, 0.5)": lambda x, y: np.minimum(np.minimum(x, y), 0.5),
    "max([x, y])": np.maximum,
    "clip(x, -0.5, 1)": lambda x, y: np.clip(x, -0.5, 1),
    "clip(x, 0, inf)": lambda x, y: np.clip(x, 0, None),
    "where(x < y, x * y, y)": lambda x, y: np.where(x < y, x * y, y),
    "where(-1 <= x <= 1 and y != 0 or y > 1, x, y)": lambda x, y: np.where(
        (abs(x) <= 1) | (y > 1), x, y
    ),
    "x**3 - x^2 / y**-2": lambda x, y: x**3 - x**2 * y**2,
    "-x^2": lambda x, y: -(x**2),
    "2^x^2": lambda x, y: 2 ** (x**2),
    "x**1.5 + x**0.3": lambda x, y: x**1.5 + x**0.3,
    "abs(x)**y": lambda x, y: abs(x) ** y,
    "norm([x, y])": np.hypot,
    "norm([x, y], 1) + norm([x, y], p=inf)": lambda x, y: (
        abs(x) + abs(y) + np.maximum(abs(x), abs(y))
    ),
    "norm([x, y], 3.5)": lambda x, y: np.linalg.norm([x, y], 3.5, axis=0),
    "softmin([x, y, 1], 3)": lambda x, y: -logsumexp([-3 * x, -3 * y, -3 + 0 * x], axis=0) / 3,
    "softmax([x, y], 3)": lambda x, y: logsumexp([3 * x, 3 * y], axis=0) / 3,
    "cross([x, y, 1], [2, x, y]) @ [1, 10, 100]": lambda x, y: (
        [1, 10, 100] @ np.cross([x, y, 1 + 0 * x], [2 + 0 * x, x, y], axis=0)
    ),
    "concat(x, [y, 2])[1:] @ linspace(1, x, 3)[:-1]": lambda x, y: y + (1 + x),
    "(transpose([[x, 1], [y, 2]]) @ [1, 3])[0]": lambda x, y: x + 3 * y,
    "(diag([x, y]) + eye(2))[1, 1]": lambda x, y: y + 1,
    "inv([[5, x, 0], [y, 5, 1], [0, 2, 7]])[0][1]": lambda x, y: np.linalg.inv(
        [[[5, a, 0], [b, 5, 1], [0, 2, 7]] for a, b in zip(x, y)]
    )[:, 0, 1],
    "inv([[1, 2], [3, 4]])[1] @ [x, y]": lambda x, y: 1.5 * x - 0.5 * y,
    "saturate([x, y]) @ [1, 10]": lambda x, y: np.clip(x, -1, 1) + 10 * np.clip(y, -1, 1),
    "pi * (x # a comment\n + y)": lambda x, y: np.pi * (x + y),
}
POINTS = np.random.default_rng(0).uniform(-2, 2, (500, 2))


@pytest.mark.parametrize("text", CASES)
def test_value_and_derivative(text):
    node, x = expression(text)
    with np.errstate(all="ignore"):
        expected = CASES[text](*POINTS.T)
        slopes = [
            (CASES[text](*(POINTS + step).T) - CASES[text](*(POINTS - step).T)) / 2e-7
            for step in np.eye(2) * 1e-7
        ]
    graphs = [node, *gradient(node, x)]
    for found in (compiled(graphs, x)(POINTS), evaluate(graphs, x, POINTS)):
        np.testing.assert_allclose(found[:, 0], expected, rtol=1e-12, atol=1e-13)
        defined = ~np.isnan(expected)
        np.testing.assert_allclose(
            found[defined, 1:], np.transpose(slopes)[defined], rtol=1e-4, atol=1e-6
        )


@pytest.mark.parametrize("text", CASES)
def test_nan_passes_through(text):
    node, x = expression(text)
    assert np.isnan(compiled([node], x)([[np.nan, np.nan]])).all()


@pytest.mark.parametrize(
    "text",
    [
        "min(1, N)",
        "min(N, y)",
        "max(y, N)",
        "max(N, -1)",
        "clip(N, 0, 1)",
        "clip(y, N, 5)",
        "0 * N",
        "N - N",
        "N**2",
        "N**0",
        "1**N",
        "sign(N)",
        "where(N > 0, 1, 2)",
        "where(N, y, 2)",
        "norm([y, N])",
        "norm([N, y], 9)",
        "softmin([y, N], 2)",
        "saturate([N, y])",
        "[0, 1] @ [N, y]",
        "N * (y < 0)",
    ],
)
def test_no_rewrite_hides_a_nan(text):
    node, x = expression(text.replace("N", "sqrt(x)"))
    assert np.isnan(compiled([node], x)([[-1.0, 0.5]])).all()
    assert np.isnan(evaluate([node], x, [-1.0, 0.5])).all()


@pytest.mark.parametrize(
    ("text", "point", "value", "slopes"),
    [
        ("abs(x)", (0, 0), 0, (0, 0)),
        ("min(x, y)", (1, 1), 1, (0.5, 0.5)),
        ("max(2 * x, y)", (1, 2), 2, (1, 0.5)),
        ("clip(x, -1, 1)", (1, 0), 1, (0.5, 0)),
        ("sign(x)", (0, 0), 0, (0, 0)),
        ("norm([x, y])", (0, 0), 0, (0, 0)),
        ("norm([x, y], 100)", (0, 0), 0, (0, 0)),
        ("where(x > 0, sqrt(x), y)", (-1, 3), 3, (0, 1)),
        ("where(x > 0, sqrt(x), y)", (0, 3), 3, (0, 1)),
        ("x**2", (0, 0), 0, (0, 0)),
        ("norm([x, y])", (3e200, 4e200), 5e200, (0.6, 0.8)),
        ("norm([x, y])", (3e-200, 4e-200), 5e-200, (0.6, 0.8)),
        ("norm([x, y], 100)", (1e10, 0), 1e10, (1, 0)),
        ("softmin([x, y], 1000)", (-50, 50), -50, (1, 0)),
        ("softmax([x, y], 1000)", (-50, 50), 50, (0, 1)),
    ],
)
def test_kinks_and_extremes(text, point, value, slopes):
    node, x = expression(text)
    found = compiled([node, *gradient(node, x)], x)([point])[0]
    np.testing.assert_allclose(found, [value, *slopes], rtol=1e-13)


def test_any_identifier_is_a_name():
    names = ("lambda", "I", "θ", "ϕ", "φ", "sin", "__import__", "pi")
    node, x = expression(
        "lambda + 2 * I + 3 * θ + 4 * ϕ + 5 * φ + sin(sin) + __import__ * pi", names
    )
    assert evaluate([node], x, [1, 10, 100, 1e3, 1e4, 0, 2, 3]) == 54327


def test_names_resolve_in_any_order_and_at_any_depth():
    chain = {f"p{i}": f"p{i + 1} + 1" for i in range(3000)} | {"p3000": 0}
    assert study(PLANE, parameters=chain).parameters["p0"] == 3000
    node, x = expression(" + ".join(["x"] * 3000))
    assert evaluate([node], x, [2, 0]) == 6000


def test_riccati_matches_scipy():
    A, B, Q, R = np.array([[0, 1], [2, -1]]), np.array([[0], [1]]), np.diag([3, 1]), 0.5
    given = {"A": A, "B": B, "Q": Q, "R": R, "P": "care(A, B, Q, R)", "K": "lqr(A, B, Q, R)"}
    found = study(PLANE, parameters=given).parameters
    P = solve_continuous_are(A, B, Q, R)
    np.testing.assert_allclose(found["P"], P)
    np.testing.assert_allclose(found["K"], B.T @ P / R)


@pytest.mark.parametrize(
    ("bounds", "given", "expected"),
    [
        (
            {"norm": 2},
            [(3, 4), (0.3, 0.4), (0, 0), (3e200, 4e200)],
            [(1.2, 1.6), (0.3, 0.4), (0, 0), (1.2, 1.6)],
        ),
        (
            {"A": [[-1, 0], [0, -1], [1, 1]], "b": [1, 1, 1]},
            [(3, 1), (-4, 2), (0.1, 0.2)],
            [(0.75, 0.25), (-1, 0.5), (0.1, 0.2)],
        ),
    ],
)
def test_saturate_scales_radially(bounds, given, expected):
    problem = problem_of(
        study(PLANE, input_bounds=bounds, backups__0__controller="saturate([x, y])")
    )
    found = compiled(problem.backups[0].controller, problem.plant.x)(given)
    np.testing.assert_allclose(found, expected, rtol=1e-14)


def test_saturate_stays_in_a_polytope_that_lacks_the_origin():
    A, b = np.array([[-1, 0], [0, -1], [1, 1]]), np.array([-1, -1, 4])
    problem = problem_of(
        study(PLANE, input_bounds={"A": A, "b": b}, backups__0__controller="saturate([x, y])")
    )
    u = evaluate(problem.backups[0].controller, problem.plant.x, 3 * POINTS)
    assert (u @ A.T <= b + 1e-12).all()


def test_sontag_matches_its_formula_and_is_calm_at_the_target():
    changes = {
        "system__dynamics": ["y + a", "x * y + 2 * b"],
        "backups__0__controller": "sontag(x**2 + y**2)",
    }
    problem = problem_of(study(PLANE, **changes))
    controller, variables = problem.backups[0].controller, problem.plant.x
    x, y = POINTS.T
    a, b = 2 * x * y + 2 * x * y * y, np.array([2 * x, 4 * y])
    bb = (b * b).sum(axis=0)
    expected = -b * (a + np.sqrt(a * a + bb * bb)) / bb
    np.testing.assert_allclose(compiled(controller, variables)(POINTS), expected.T, rtol=1e-11)
    near = compiled([*controller, *gradient(controller[0], variables)], variables)(
        [[0, 0], [1e-17, -1e-17]]
    )
    assert (near[0] == 0).all()
    assert np.abs(near[1]).max() < 10
