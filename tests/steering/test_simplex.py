"""The LP against HiGHS, and the ball against its dual."""

import numpy as np
import pytest
from scipy.optimize import linprog

from safecert.core import graph
from safecert.core.barrier.columns import ALPHA, LF, LG, VALUE
from safecert.core.barrier.lp.region import region_of
from safecert.core.barrier.values import kth_largest
from safecert.core.compiler.procedure import Buffer, Procedure
from safecert.steering.filter.pivot import Pivot
from safecert.steering.hints import barriers_of, classifier_of
from safecert.steering.simplex.dual import solve_plain
from safecert.study import problem_of

from examples import LINE, PLANE, all_states, study

KINDS = ("random", "integer", "duplicate", "zero", "parallel", "concurrent", "scaled")


def _inputs(m, bounds):
    system = {"states": ["x"], "inputs": [f"u{i}" for i in range(m)], "dynamics": ["u0"]}
    return problem_of(
        study(LINE, system=system, input_bounds=bounds, backups=[{"set": 1}])
    ).input_set


def _rows(kind, m, rng):
    count = rng.integers(1, 60)
    a, b = rng.normal(size=(count, m)), rng.normal(size=count)
    if kind == "integer":
        a, b = a.round(), b.round()
    elif kind == "duplicate":
        again = rng.integers(max(1, count // 4), size=count)
        a, b = a[again], b[again]
    elif kind == "zero":
        a[rng.random(a.shape) < 0.6] = 0
        a[::3] = 0
    elif kind == "parallel":
        a = rng.normal(size=(count, 1)) * a[:1] + 1e-9 * a
    elif kind == "concurrent":
        b = 1 - a @ rng.uniform(-0.3, 0.3, m)
    elif kind == "scaled":
        scale = 10 ** rng.uniform(-4, 5, count)
        a, b = a * scale[:, None], (b + 1) * scale
    return a, b


def _highs(a, b, A, bound):
    m = a.shape[1]
    rows = np.block([[-a, np.ones((len(a), 1))], [A, np.zeros((len(A), 1))]])
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    for method in ("highs-ds", "highs-ipm"):  # some versions' simplex gives up on a degenerate case
        problem = -np.eye(m + 1)[-1], rows, np.r_[b, bound]
        result = linprog(*problem, bounds=(None, None), method=method, options=tight)
        if result.success:
            break
    return -result.fun


@pytest.mark.parametrize("shape", ["box", "polytope"])
@pytest.mark.parametrize("m", range(1, 7))
def test_matches_highs(m, shape):
    rng = np.random.default_rng(m)
    lower = rng.uniform(-2, 0.3, m)
    A, bound = np.vstack([np.eye(m), -np.eye(m)]), np.r_[lower + rng.uniform(0.5, 3, m), -lower]
    bounds = {"min": lower, "max": bound[:m]}
    if shape == "polytope":
        cuts = rng.normal(size=(2 * m, m))
        A, bound = (
            np.vstack([A, cuts]),
            np.r_[bound, cuts @ (lower + 0.25) + rng.uniform(0.1, 1, 2 * m)],
        )
        bounds = {"A": A, "b": bound}
    region = region_of(_inputs(m, bounds))
    for kind in KINDS * 36:
        a, b = _rows(kind, m, rng)
        found = solve_plain(region, b[None], a[None])
        margin, u = found.margin[0], found.witness[0]
        assert (A @ u <= bound).all()
        assert margin == pytest.approx((b + a @ u).min(), rel=1e-9, abs=1e-9)
        assert margin == pytest.approx(_highs(a, b, A, bound), rel=1e-7, abs=1e-7), kind
        # The dual's rows alone are as bad as all of them.
        blamed = found.rows[0][found.rows[0] >= 0]
        assert solve_plain(region, b[None, blamed], a[None, blamed]).margin == pytest.approx(
            margin, rel=1e-7, abs=1e-7
        )


@pytest.mark.parametrize("m", range(1, 7))
def test_ball_closes_the_duality_gap(m):
    """Any weights that sum to 1 bound the optimum by weights @ b + radius |weights @ a|."""
    rng, radius = np.random.default_rng(m), 0.7
    region = region_of(_inputs(m, {"norm": radius}))
    for kind in KINDS * 100:
        a, b = _rows(kind, m, rng)
        found = solve_plain(region, b[None], a[None])
        u, rows, weights = (
            found.witness[0],
            found.rows[0],
            found.weights[0] / found.weights[0].sum(),
        )
        ceiling = weights @ b[rows] + radius * np.linalg.norm(weights @ a[rows])
        assert np.linalg.norm(u) <= radius
        assert (b + a @ u).min() == pytest.approx(found.margin[0], rel=1e-9, abs=1e-9)
        assert found.margin[0] == pytest.approx(ceiling, rel=1e-7, abs=1e-7), kind


@pytest.mark.parametrize("scale", [1e-150, 1e-12, 1e12, 1e150])
def test_the_margin_scales_with_the_rows(scale):
    rng = np.random.default_rng(0)
    region = region_of(_inputs(3, {"min": -1, "max": 2}))
    a, b = rng.normal(size=(200, 30, 3)), rng.normal(size=(200, 30))
    np.testing.assert_allclose(
        solve_plain(region, b * scale, a * scale).margin / scale,
        solve_plain(region, b, a).margin,
        atol=1e-10,
    )


@pytest.mark.parametrize("steepness", [1e8, 1e20, 1e49])
def test_one_very_steep_row_acts_as_a_bound(steepness):
    region = region_of(_inputs(2, {"min": -1, "max": 1}))
    found = solve_plain(
        region,
        np.array([[-0.3 * steepness, 1, 2]]),
        np.array([[[steepness, 0], [-1, 0.5], [0, -1]]]),
    )
    assert found.margin[0] == pytest.approx(17 / 15, abs=1e-6)


def test_doubt_is_never_a_positive_margin():
    region = region_of(_inputs(1, {"min": -1, "max": 1}))
    offsets = np.array([[np.nan, 1], [1, 1], [np.inf, 1], [0.1 + 0.2, 5], [-0.1, 0.1]])
    slopes = np.array([[1, 1], [np.inf, 1], [1, 1], [0, 0], [1 / 3, -1 / 3]])[..., None]
    margin = solve_plain(region, offsets, slopes).margin
    assert np.isnan(margin[:3]).all()
    assert margin[3] == 0.1 + 0.2
    assert -1e-12 < margin[4] <= 0


@pytest.mark.parametrize("rule", ["sets", "rows", "tight"])
def test_active_rules_and_choose_at_both_levels(rule):
    backups = [
        {"name": "vote", "set": ["1 - x", "1 - y", "x + y"], "choose": 2},
        {"name": "disc", "set": "2 - (x - 0.5)**2 - y**2"},
        {
            "name": "flow",
            "set": "0.3 - x**2 - y**2",
            "controller": "saturate([-x, -y])",
            "horizon": 1,
            "steps": 4,
        },
    ]
    barrier = {"choose": 2, "active": rule, "band": 0.2}
    mixed = study(
        PLANE, backups=backups, barrier=barrier, system__dynamics=["a + 0.8 * y", "b"]
    ).scaled(0.5)
    states = all_states(mixed)
    found = classifier_of(problem_of(mixed))(states)
    faces, bound = np.vstack([np.eye(2), -np.eye(2)]), np.ones(4)
    for state, rows, h, margin in zip(
        states, barriers_of(problem_of(mixed)).rows(states), found.values.h_agg, found.margin
    ):
        c, owner = rows[:, VALUE], np.array([0, 0, 0, 1, 2, 2, 2, 2, 2])
        levels = np.array([np.median(c[:3]), c[3], c[4:].min()])
        assert h == pytest.approx(min(np.median(levels), 9 - state @ state))
        active = {
            "sets": (c >= 0) & (levels[owner] >= 0),
            "rows": c >= 0,
            "tight": abs(c - np.median(levels)) <= 0.2,
        }[rule]
        if h >= 0:
            assert margin == pytest.approx(
                _highs(rows[active, LG:], rows[active, LF] + rows[active, ALPHA], faces, bound)
            )
        else:
            assert np.isnan(margin)


@pytest.mark.parametrize("k", range(1, 6))
def test_the_three_forms_of_the_kth_largest_agree(k):
    """In graphs, in arrays and in the filter. A NaN counts as -inf, for the whole."""
    values = np.random.default_rng(k).choice([-np.inf, -1, 0, 0, 2, 3, np.inf, np.nan], (300, 5))
    expected = np.where(np.isnan(values).any(axis=1), -np.inf, np.sort(values, axis=1)[:, -k])
    x = graph.variables("x", 5)
    by_graph = graph.evaluate([graph.kth_largest(x, k)], x, values)[:, 0]
    np.testing.assert_array_equal(np.fmax(by_graph, -np.inf), expected)
    known = ~np.isnan(values).any(axis=1)  # `Values` holds no NaN
    np.testing.assert_array_equal(kth_largest(values[known].T, k), expected[known])
    table, five = Buffer("values", 5), [{"set": ["x"] * 5, "choose": k}]
    pivot = Pivot(problem_of(study(LINE, backups=five)), table)
    by_filter = Procedure(table.part(0, 5), [pivot.find], [pivot.h])
    assert [by_filter(row)[0] for row in values] == expected.tolist()
