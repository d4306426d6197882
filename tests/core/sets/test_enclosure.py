"""Every operation's enclosure holds the value that mpmath gives at 200 bits."""

import random

import mpmath
import numpy as np
import pytest

from safecert.core.compiler.scan import Scan, Stage
from safecert.core.graph import ONE, apply, evaluate, literal, outline, parameter, variables
from safecert.core.graph.operations import OPERATIONS
from safecert.core.graph.structure import wrap
from safecert.core.sets.affine import Ellipsotope
from safecert.core.sets.enclosure import enclose_cell
from safecert.core.sets.quadratic import Quadratic
from safecert.core.sets.terms import Polynomials, Terms

from examples import expression

mpmath.mp.prec = 200
CURVES = ("sqrt", "exp", "log", "sin", "cos", "tan", "asin", "acos", "atan")
CURVES += ("sinh", "cosh", "tanh", "atanh", "asinh", "acosh", "expm1", "log1p", "erf", "floor")
EXACT = {
    **{op: OPERATIONS[op] for op in ("add", "sub", "mul", "neg", "hold", "rescue")},
    **{op: getattr(mpmath, op) for op in (*CURVES, "atan2")},
    "div": lambda a, b: a / b,
    "pow": lambda a, b: a**b,
    "abs": abs,
    "mod": lambda a, b: a - b * mpmath.floor(a / b),
    "softplus": lambda x: mpmath.log1p(mpmath.exp(x)),
    "wrap": lambda value, x: x - 2 * np.pi * mpmath.ceil(x / (2 * np.pi) - 0.5),
    "interp": lambda value, x, y, table: _looked_up(x, y, flat=len(table.knots[1].numbers) == 1),
    "min": min,
    "max": max,
    "sontag": lambda gain, a, bb: (
        (a + mpmath.hypot(a, bb)) / bb if a >= 0 else bb / (mpmath.hypot(a, bb) - a)
    ),
}


XS, YS = np.cumsum(np.random.default_rng(0).uniform(0.01, 0.3, (2, 37)), axis=1) - 2.5
TABLE = np.sin(XS[:, None] * 2) * np.cos(YS[:11]) + np.random.default_rng(1).normal(
    0, 0.1, (37, 11)
)
TABLES = {"xs": XS, "ys": YS[:11], "table": TABLE, "column": TABLE[:, 0]}


def _looked_up(x, y, flat):
    """Return the exact interpolation of `TABLE`, or of its first column if `flat`."""

    def line(at, knots, value):
        at = min(max(at, mpmath.mpf(knots[0])), mpmath.mpf(knots[-1]))
        i = max(sum(knot < at for knot in knots) - 1, 0)
        share = (at - knots[i]) / (mpmath.mpf(knots[i + 1]) - knots[i])
        return value(i) * (1 - share) + value(i + 1) * share

    return line(x, XS, lambda i: TABLE[i, 0] if flat else line(y, YS[:11], lambda j: TABLE[i, j]))


def _exact(node, values):
    """Return the node's value at 200 bits, given the variables' `values`, or None if undefined."""
    for step in outline([node]):
        if step in values:
            continue
        args = [values.get(arg) for arg in step.args]
        if step.op in ("wrap", "interp"):  # These are computed afresh from their other arguments.
            args = [0, *args[1:3], *step.args[3:]]
        if step.constant:
            result = mpmath.mpf(step.value)
        elif step.op == "if_less":
            result = None if None in args[:2] else args[2] if args[0] < args[1] else args[3]
        else:
            try:
                result = None if None in args else EXACT[step.op](*args)
            except ZeroDivisionError:
                result = None
        values[step] = (
            result if isinstance(result, mpmath.mpf) and mpmath.isfinite(result) else None
        )
    return values[node]


def _check(node, x, seed, boxes=120):
    """Check the first-order form on random boxes, and return the share on which it is finite."""
    rng, corners = np.random.default_rng(seed), variables("cell", 4)
    (form,) = enclose_cell(x, corners)([node])
    kernel = Scan(
        Stage(
            corners,
            outputs=[form.low, form.high, form.centre, form.error, *form.slopes],
            fused=True,
        )
    )
    centre = rng.normal(size=(boxes, 2)) * 10 ** rng.choice([-9.0, -1, 0, 0, 0, 0.5, 2], (boxes, 1))
    radius = 10 ** rng.choice([-300.0, -15, -6, -2, -1, -0.5, 0.5], (boxes, 1)) * rng.random(
        (boxes, 2)
    )
    lower, upper, known = centre - radius, centre + radius, 0
    for low, high, row in zip(lower, upper, kernel(np.hstack([lower, upper]))):
        shares = [(0, 0), (0, 1), (1, 0), (1, 1), (0.5, 0.5), *rng.random((5, 2))]
        for point in [
            *(np.clip(low + (high - low) * share, low, high) for share in shares),
            np.clip(0, low, high),
        ]:
            if np.isnan(row[:2]).any():
                continue
            value = _exact(node, dict(zip(x, map(mpmath.mpf, point))))
            assert value is not None, (low, high)
            assert row[0] <= value <= row[1], (low, high)
            if np.isfinite(row).all():
                offsets = [mpmath.mpf(p) - c for p, c in zip(point, (low + high) * 0.5)]
                line = row[2] + sum(slope * offset for slope, offset in zip(row[4:], offsets))
                assert abs(value - line) <= row[3], (low, high)
        known += np.isfinite(row).all()
    return known / boxes


def _check_second_order(node, x, seed, sets=100):
    """Check the second-order form on random curved sets, and return the share that are finite."""
    rng, pairs = np.random.default_rng(seed), [(0, 0), (0, 1), (1, 1)]
    terms = Terms(2, [], [1, 1], pairs[: 3 - seed % 2], mixed=[0, 1][: 2 - seed % 3])
    given = np.reshape(variables("the set", 14), (2, 7))
    domain = Polynomials(terms, Ellipsotope([], list(given[:, 6])))
    places = [*terms.symbols, *terms.pairs.values()]
    forms = [domain.form(r[0], dict(zip(places, r[1:])) | {i: ONE}) for i, r in enumerate(given)]
    (form,) = Quadratic(domain, dict(zip(x, forms)))([node])
    outputs = [form.low, form.high, form.centre, form.error, *form.slopes]
    numbers = rng.normal(size=(sets, 2, 7)) * 10 ** rng.choice(
        [-9.0, -1, 0, 0, 0, 0.5, 2], (sets, 1, 1)
    )
    numbers[..., 1:] *= 10 ** rng.choice([-15, -6, -2, -1, -1, -0.5, 0.5], (sets, 1, 1))
    numbers[..., 3:] *= 10 ** rng.choice([-9.0, -2, -1, 0], (sets, 1, 4))
    numbers[..., 6] = np.abs(numbers[..., 6])
    found = Scan(Stage(list(given.flat), outputs=outputs, fused=True))(numbers.reshape(sets, -1))
    for coefficients, row in zip(numbers, found):
        for shares in rng.uniform(-1.5, 1.5, (0 if np.isnan(row[:2]).any() else 10, 4)).clip(-1, 1):
            a = list(map(mpmath.mpf, shares[:2]))
            offsets = [mpmath.mpf(share) * r for share, r in zip(shares[2:], coefficients[:, 6])]
            monomials = [
                *a,
                *(2 * a[i] ** 2 - 1 if i == j else a[i] * a[j] for i, j in terms.pairs),
            ]
            point = [
                r[0] + mpmath.fdot(r[1:], monomials) + y for r, y in zip(coefficients, offsets)
            ]
            value = _exact(node, dict(zip(x, point)))
            assert value is not None
            assert row[0] <= value <= row[1]
            if np.isfinite(row).all():
                every = [*offsets, *monomials, *(a[k] * y for k in terms.mixed for y in offsets)]
                assert (
                    abs(value - row[2] - mpmath.fdot(row[4:], every)) <= row[3] + abs(value) * 1e-50
                )
    return np.isfinite(found).all(axis=1).mean()


TEXTS = [
    *(f"{name}(x + y / 3)" for name in (*CURVES, "abs", "sign", "softplus") if name != "acosh"),
    "acosh(1 + x * x)",
    "acosh(x + 2)",
    "hypot(x, y)",
    "wrap(3 * x + y + 3)",
    "mod(x + y, 0.7)",
    "mod(x, -1.3)",
    "mod(x, y)",
    "interp(mod(3 * x, 5) - 2.5, xs, column) - y",
    "interp2(mod(x, 1.3), mod(y, -2), xs, ys, table)",
    "wrap(x + pi)**2 + abs(wrap(y - pi)) * mod(x, 0.9)",
    "cos(wrap(x + pi) + wrap(y + pi)) * wrap(x + pi)",
    "wrap(atan2(y, x - 1) - mod(x, 2))",
    "sqrt(mod(x, 2)) / (1 + mod(x, 2))",
    "where(mod(x, 2) < 1, y, mod(x, 2))",
    "where(y > 0.1, mod(x, y), mod(x, 1))",
    "softmin([mod(x, 1), mod(y, 1)], 5) * norm([mod(x, 1), y])",
    "sin(atan2(y, x - 1)) * y",
    "interp(x + y / 3, xs, column)",
    "interp2(x, y - 1, xs, ys, table)",
    "interp2(0.3, y - 1, xs, ys, table)",
    "x * y",
    "x / y",
    "0.7 / x",
    "x / 0.3 - y * -0.1",
    "x**2",
    "x**7",
    "x**-2",
    "x**1.5",
    "x**0.3",
    "x**-0.7",
    "x**2.2",
    "x**y",
    "2**x",
    "x**3.5",
    "2 / sqrt(x)",
    "atan2(y, x)",
    "min(x, y)",
    "max(x, 0.1)",
    "clip(x - y, -0.5, 0.5)",
    "where(x < y, x * y, 1 - x)",
    "where(x > 0, sqrt(x), y)",
    "norm([x, y])",
    "norm([x, y], 100)",
    "norm([x, y], 2.5)",
    "softmin([x, y], 5)",
    "saturate([3 * x, y])",
    "(x + 1e8) - 1e8",
    "x * (1 / x)",
    "1 / where(x < 0.3, -1, 2)",
    "sontag(x**2 + x * y + y**2)",
]


@pytest.mark.parametrize("text", TEXTS)
def test_each_operation_is_enclosed(text):
    node, x = expression(text, input_bounds={"norm": 1}, parameters=TABLES)
    assert _check(node, x, 0, boxes=200) > 0.2
    assert _check_second_order(node, x, 0) > 0.15


@pytest.mark.parametrize("text", ["x * y * y", "sin(x) / y", "sqrt(x + y)", "tanh(x) * exp(y)"])
def test_the_second_order_errs_by_the_cube_of_the_width(text):
    node, x = expression(text)
    (width,) = variables("a width", 1)
    domain = Polynomials(Terms(0, [], [1, 1], [(0, 0), (0, 1), (1, 1)]), Ellipsotope([], []))
    forms = {v: domain.form(ONE, {i: width}) for i, v in enumerate(x)}
    wide, narrow = evaluate([Quadratic(domain, forms)([node])[0].error], [width], [[0.02], [0.01]])
    assert wide / narrow == pytest.approx(8, rel=0.1)


def _at_a_seam(text, order):
    """Return the form and `continuous` over a square of half-width 0.01 about (0.003, 0.003)."""
    node, x = expression(text)
    centre, width = variables("a square", 2)
    if order == 1:
        enclose = enclose_cell(x, [centre - width] * 2 + [centre + width] * 2)
    else:
        domain = Polynomials(Terms(0, [], [1, 1], [(0, 0), (0, 1), (1, 1)]), Ellipsotope([], []))
        enclose = Quadratic(domain, {v: domain.form(centre, {i: width}) for i, v in enumerate(x)})
    (form,) = enclose([node])
    outputs = [form.low, form.high, form.error, enclose.continuous]
    return evaluate(outputs, [centre, width], [[0.003, 0.01]])[0]


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(
    ("text", "low", "high", "error"),
    [
        ("interp(mod(x, 10), [0, 3, 5, 7, 10], [3, 3, 1, 3, 3]) - y", 2.987, 3.007, 1e-9),
        ("interp(mod(x, 4), [0, 1, 3, 4], [0, 1, -1, 0])", -0.007, 0.013, 0.007),
        ("sin(wrap(x + pi))", -0.013, 0.007, 1e-5),
        ("abs(wrap(x + pi)) - pi", -0.013, 0, 0.007),
        ("(mod(x, 2) - 1)**2 + (mod(y, -2) + 1)**2", 2 * 0.987**2, 2, 0.03),
        ("wrap(mod(x, 2 * pi) - 1)", -1.007, -0.987, 1e-9),
        ("wrap(mod(x + 1, 5) + pi - 1)**2 - pi**2", 0.013**2 - 0.026 * np.pi, 0, 0.05),
        ("cos(wrap(x + pi) + wrap(y + 1))", -np.cos(0.986), -np.cos(1.026), 2e-4),
        ("cos(wrap(x + 1) + wrap(y + pi))", -np.cos(0.986), -np.cos(1.026), 2e-4),
        ("sin(atan2(y, -1))", -0.007, 0.013, 1e-5),
    ],
)
def test_a_continuous_function_of_a_jump_is_tight_across_it(text, low, high, error, order):
    found = _at_a_seam(text, order)
    assert found[:2] == pytest.approx([low, high], abs=2e-4)
    assert found[2] < error
    assert not found[3]  # Nothing shows that the two sides meet.


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(
    ("text", "continuous"),
    [
        ("where(mod(x + 1, 2) < 1.5, y, 1)", 1),
        ("where(mod(x + 1, 2) < 1, y, 1)", 0),
        ("wrap(mod(x + 1, 2))", 1),
        ("mod(mod(x + 1, 2), 1)", 0),
        ("atan2(y + 1, -1)", 1),
    ],
)
def test_a_switch_after_a_sawtooth_is_still_found(text, continuous, order):
    assert _at_a_seam(text, order)[3] == continuous


def test_sontags_gain_is_enclosed():
    x = variables("x", 2)
    assert _check(apply("sontag", x[0], x[0], x[1] * x[1]), x, 0, boxes=600) > 0.5
    assert _check_second_order(apply("sontag", x[0], x[0], x[1] * x[1]), x, 0, sets=600) > 0.5


BINARY = ("add", "sub", "mul", "mul", "min", "max", "div")
UNARY = ("sin", "cos", "tanh", "abs", "atan")


@pytest.mark.parametrize("seed", range(40))
def test_random_compositions_are_enclosed(seed):
    rng, x = random.Random(seed), variables("x", 2)
    nodes = list(x)
    for _ in range(9):
        if seed >= 25 and rng.random() < 0.3:  # Both of these jump at 0, where many sets lie.
            at = rng.choice(nodes)
            jump = rng.choice([apply("mod", at, 1.5), wrap(at + np.pi)])
            nodes.append(jump if at is nodes[-1] else jump * nodes[-1])
        op = rng.choice([*BINARY, *UNARY, "if_less"])
        count = 4 if op == "if_less" else 2 if op in BINARY else 1
        pool = [*nodes, literal(0.3), parameter(-1.7)]
        nodes.append(apply(op, nodes[-1], *rng.choices(pool, k=count - 1)))
    assert _check(nodes[-1], x, seed, boxes=50) > 0.1
    assert _check_second_order(nodes[-1], x, seed, sets=50) > 0.1
