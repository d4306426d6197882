"""The filter's QP solver, against DAQP, SLSQP and HiGHS."""

import functools

import daqp
import numpy as np
import pytest
from scipy.optimize import linprog, minimize

from safecert.core.barrier.columns import LF, LG
from safecert.core.compiler.procedure import Buffer, Procedure, for_each, vector
from safecert.core.guard.decision import FallbackCause
from safecert.steering.filter.active_set import ActiveSet
from safecert.steering.filter.proposal import Proposer
from safecert.steering.filter.qp import FilterProgram
from safecert.steering.hints import barriers_of
from safecert.study import problem_of

from examples import LINE, study

ROWS = 40
INFEASIBLE, FAILED = FallbackCause.INFEASIBLE.code, FallbackCause.SOLVER_FAILED.code


@functools.cache
def solver(size, solves=1, repeats=1):
    table = Buffer("rows", ROWS, size + 1)
    qp = ActiveSet([table], solves)
    arguments = [*qp.target, *qp.scales, *table.part(0, table.size)]
    return Procedure(arguments, for_each(repeats, lambda _: [qp.solve]), [qp.failure, *qp.z])


def random_rows(kind, size, rng):
    """Unit normals and their limits. Most kinds are degenerate, as the rows of a flow are."""
    normals, inside = rng.normal(size=(ROWS, size)), rng.normal(size=size)
    slack = rng.uniform(-0.1, 1, ROWS)
    if kind == "integer":
        normals, inside, slack = np.sign(normals.round()), inside.round(), slack.round()
        normals[:, 0] += ~normals.any(axis=1)
    elif kind == "repeated":
        normals, slack = np.tile(normals[:8], (5, 1)), np.tile(slack[:8], 5)
    elif kind == "one vertex":
        slack = np.where(normals[:, 0] > 0, 0, 9)
    elif kind == "fan":
        normals = np.cumsum(normals * 10 ** rng.uniform(-7, -1), axis=0) + rng.normal(size=size)
        slack = np.linspace(-1, 1, ROWS) ** 2 * 10 ** rng.uniform(-9, 0)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    return normals, normals @ inside - slack


@pytest.mark.parametrize("size", [2, 3, 5, 9])
@pytest.mark.parametrize("kind", ["random", "integer", "repeated", "one vertex", "fan"])
def test_it_agrees_with_daqp(kind, size):
    rng, solved = np.random.default_rng(size), 0
    for _ in range(200):
        normals, limits = random_rows(kind, size, rng)
        target, scales = 3 * rng.normal(size=size), 10 ** rng.uniform(-1, 1, size)
        failure, *z = solver(size)(np.r_[target, scales, np.c_[normals, limits].ravel()])
        cost, upper = np.diag(scales**2), np.full(ROWS, 1e30)
        theirs, _, flag, _ = daqp.solve(
            cost, -cost @ target, normals, upper, limits, primal_tol=1e-11
        )
        if failure:
            assert failure == INFEASIBLE
            assert linprog(np.zeros(size), -normals, -limits, bounds=(None, None)).status == 2
            continue
        assert (normals @ z - limits).min() > -2e-10
        if flag > 0:
            ours, best = (np.linalg.norm(scales * (found - target)) for found in (z, theirs))
            assert ours == pytest.approx(best, rel=1e-6, abs=1e-8)
            solved += 1
    assert solved > 20


@pytest.mark.parametrize("far", [1e3, 1e12, 1e100])
def test_a_far_target_ends_on_the_nearest_corner(far):
    rows = np.zeros((ROWS, 3))
    rows[:4] = [[1, 0, -1], [-1, 0, -1], [0, 1, -1], [0, -1, -1]]
    assert solver(2)(np.r_[far, -3 * far, 1, 1, rows.ravel()]).tolist() == [0, 1, -1]


def test_a_solver_that_cannot_finish_says_so_and_not_infeasible():
    rows = np.zeros((ROWS, 3))
    rows[0] = [1, 0, 1]
    task = np.r_[0, 0, 1, 1, rows.ravel()]
    assert solver(2, 1, repeats=32)(task).tolist() == [0, 1, 0]
    assert solver(2, 1, repeats=33)(task)[0] == FAILED
    for target in (np.nan, np.inf, -np.inf):
        assert solver(2)(np.r_[target, task[1:]])[0] == FAILED


BOUNDS = {
    "box": {"min": [-1, 0.5, -3], "max": [2, 1, 3]},
    "ball": {"norm": 2},
    "polytope": {"A": [[1, 1, 1], [-1, 0, 0], [0, -1, 0], [0, 0, -1]], "b": [2, 1, 0.5, 1]},
}


def three_inputs(kind):
    system = {"states": ["x"], "inputs": ["a", "b", "c"], "dynamics": ["a"]}
    backups = [{"set": ["x"] * 6}]
    return problem_of(study(LINE, system=system, input_bounds=BOUNDS[kind], backups=backups))


def by_slsqp(bounds, cost, rows, start):
    """The least cost over `U` and a last unknown, where `rows` of them is not negative."""
    radius = min(bounds.radius, 1e3)
    within = lambda z: np.r_[bounds.b - bounds.A @ z[:3], radius - np.linalg.norm(z[:3])]  # noqa: E731
    conditions = [{"type": "ineq", "fun": one} for one in (rows, within)]
    options = {"ftol": 1e-13, "maxiter": 500}
    found = minimize(cost, start, constraints=conditions, method="SLSQP", options=options)
    return found.fun, min(rows(found.x).min(), within(found.x).min()) > -1e-7


@pytest.mark.parametrize("kind", BOUNDS)
def test_each_kind_of_bound_with_omega(kind):
    bounds, rng = three_inputs(kind).input_set, np.random.default_rng(0)
    qp, table, nominal = FilterProgram(bounds, 4, 6), Buffer("rows", 6, 5), vector("nominal", 3)

    def condition(i):
        drift, *gains, relief = table.row(i)
        return [qp.condition(i, qp.offset(drift, gains), gains, relief * qp.omega_unit)]

    body = [*for_each(6, condition), *qp.solved(nominal)]
    solve = Procedure([*nominal, *table.part(0, 30)], body, [qp.failure, qp.omega, *qp.u])
    outcomes = set()
    for _ in range(60):
        rows, wanted = rng.normal(size=(6, 5)), 3 * rng.normal(size=3)
        rows[:, 4] = np.maximum(rows[:, 4], 0)
        failure, omega, *u = solve(np.r_[wanted, rows.ravel()])
        least, feasible = by_slsqp(
            bounds,
            lambda z, wanted=wanted: np.sum((z[:3] - wanted) ** 2) + 4 * z[3] ** 2,
            lambda z, rows=rows: np.r_[rows @ np.r_[1, z], z[3]],
            np.r_[bounds.centre + 0.01, 1],
        )
        outcomes.add(failure)
        assert failure == INFEASIBLE * (not feasible)
        if feasible:
            assert np.sum((u - wanted) ** 2) + 4 * omega**2 == pytest.approx(least, rel=1e-6)
            assert (bounds.A @ u <= bounds.b).all() and np.linalg.norm(u) <= bounds.radius
    assert outcomes == {0, INFEASIBLE}


@pytest.mark.parametrize("kind", BOUNDS)
def test_the_input_that_serves_rows_has_the_largest_margin(kind):
    problem, table, rng = three_inputs(kind), Buffer("rows", 6, LG + 3), np.random.default_rng(1)
    proposer = Proposer(barriers_of(problem), True, table, vector("x", 1), vector("nominal", 3))
    serve = Procedure(table.part(0, table.size), [proposer.serve], proposer.u)
    for _ in range(30):
        rows = np.c_[np.zeros((6, LF)), rng.normal(size=(6, 4))]
        least, _ = by_slsqp(
            problem.input_set,
            lambda z: -z[3],
            lambda z, rows=rows: rows[:, LF:] @ np.r_[1, z[:3]] - z[3],
            np.r_[problem.input_set.centre + 0.01, -20],
        )
        u = serve(rows.ravel() * 10 ** rng.uniform(-9, 9))
        assert (rows[:, LF:] @ np.r_[1, u]).min() == pytest.approx(-least, abs=1e-4)
