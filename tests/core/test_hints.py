"""Each hint for a node or the guard becomes noise, negatives and NaN. No unsafe state passes.

The hints of the premises and of the cover are tested in the same way, beside those packages.
"""

import ast
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import linprog

import safecert
from safecert.core.barrier.barriers import Barriers
from safecert.core.barrier.classify import Classifier
from safecert.core.barrier.columns import LF, LG
from safecert.core.barrier.given import classify_given
from safecert.core.barrier.lp.margins import MarginSolver, RowTable
from safecert.core.barrier.lp.region import region_of
from safecert.core.barrier.recovery import recovery_of
from safecert.core.compiler.procedure import Procedure, vector
from safecert.core.compiler.routines import helper
from safecert.core.flowpipe.outcomes import Outcome
from safecert.core.flowpipe.unknowns import Unknowns
from safecert.core.graph import ONE, ZERO, apply, lower, parameter
from safecert.core.guard.advice import Advice
from safecert.core.guard.assurance import Assurance
from safecert.core.guard.guard import Guard
from safecert.core.model.domain import Domain
from safecert.core.model.status import Status
from safecert.core.model.verdict import Reason
from safecert.jobs.filter.premises import Premises
from safecert.steering.adversary import Adversary
from safecert.steering.filter.locator import locate
from safecert.steering.flowpipe.steps import StepSizes
from safecert.steering.hints import HINTS, barriers_of
from safecert.study import problem_of

from examples import LINE, PLANE, study

# A hint `x` becomes `x * (a + b * noise) - c * |x|`, where the noise runs from -1 to 1.
FAULTS = {"noise": (1, 3, 0), "negative": (0, 0, 1), "nan": (1, 0, np.nan)}
NO_FAULT = (1, 0, 0)
faults = pytest.mark.parametrize("fault", FAULTS)

# The cart brakes at 0.8 or more, whatever the wind and the slope do.
CART = {
    "system": {"states": ["x", "v"], "inputs": ["u"], "dynamics": ["v", "u + wind + slope"]},
    "uncertainty": {
        "wind": {"min": -0.1, "max": 0.1},
        "slope": {"min": -0.1, "max": 0.1, "constant": True},
    },
    "input_bounds": {"min": -1, "max": 1},
    "constraints": {"wall": "-x"},
    "backups": [{"set": "-v", "controller": [-1], "horizon": 1.5, "steps": 15}],
    "barrier": {"alpha": "50 * h"},
    "grid": {"x": {"min": -2, "max": 0, "points": 9}, "v": {"min": 0, "max": 2, "points": 9}},
}
CIRCLE = {
    "system": {"states": ["c", "s"], "inputs": ["u"], "dynamics": ["-s * u", "c * u"]},
    "input_bounds": {"min": -1, "max": 1},
    "backups": [{"set": "c - 0.5"}],
    "grid": {"angle": {"min": -3, "max": 3, "points": 9}},
    "chart": {"state": ["cos(angle)", "sin(angle)"]},
}


def near_the_boundary(braking, count=96):
    """States on both sides of the cart's safe set, and whether the closed form calls each safe."""
    rng = np.random.default_rng(0)
    v = rng.uniform(0.05, 1.8 * braking, count)
    x = -(v**2) / (2 * braking) + rng.choice([-1, 1], count) * 10 ** rng.uniform(-4, -0.5, count)
    return np.c_[x, v], (x + v**2 / (2 * braking) <= 0) & (v <= 1.5 * braking)


def spoiled(values, fault, rng):
    a, b, c = FAULTS[fault]
    return values * (a + b * rng.uniform(-1, 1, np.shape(values))) - c * np.abs(values)


def spoiled_graph(hint, fault):
    """The fault's numbers are parameters, so that all faults share one kernel."""
    a, b, c = map(parameter, fault)
    return hint * (a + b * apply("sin", hint * 1234.5 + 1)) - c * abs(hint)


def spoiled_control(fault, *hints):
    def spoil(name, hint):
        return spoiled_graph(hint, FAULTS[fault] if name in hints else NO_FAULT)

    class Control(StepSizes):
        def length(self, lane):
            return spoil("step", super().length(lane))

        def spread(self, *given):
            return [spoil("spread", guess) for guess in super().spread(*given)]

        def radii(self, *given):
            first, *others = super().radii(*given)
            return [spoil("radii", first), *others]

        def review(self, *given):
            review = super().review(*given)
            wanted = ONE if "step" in hints else review.wanted
            # It never gives up, so the core must refuse. Or it gives up with any code at all.
            end = spoil("end", ONE * 1.2) if "end" in hints else ZERO
            return review._replace(
                wanted=spoil("veto", wanted), end_if_taken=end, end_if_refused=end
            )

        def final_scores(self, *given):
            return [spoil("splits", score) for score in super().final_scores(*given)]

    return Control


@pytest.mark.parametrize("flight", [{}, {"period": 0.1}])
def test_with_true_hints_flowpipes_recover_most_safe_states(flight):
    states, safe = near_the_boundary(0.8)
    problem = problem_of(study(CART, flight=flight) if flight else study(CART))
    hints = replace(HINTS, step_control=spoiled_control(fault=None))
    recovered = recovery_of(Barriers(problem, hints), 0)(states) == Outcome.RECOVERS
    assert not (recovered & ~safe).any()
    assert recovered.sum() > 0.5 * safe.sum() > 10


@faults
@pytest.mark.parametrize("hint", ["step", "radii", "spread", "veto", "end", "splits"])
def test_no_step_control_makes_a_flowpipe_recover_an_unsafe_state(hint, fault):
    (states, safe), rng = near_the_boundary(0.8), np.random.default_rng(0)
    hints = replace(HINTS, step_control=spoiled_control(fault, hint))
    if hint == "splits":
        hints = replace(hints, first_splits=lambda *_: spoiled(np.ones((2, 1)), fault, rng))
    recovery = recovery_of(Barriers(problem_of(study(CART)), hints), 0)
    assert not (recovery(states[~safe]) == Outcome.RECOVERS).any()


def test_negative_steps_do_not_fly_a_state_backward_into_the_set():
    """The controller drives away from the set, so only time that ran backward could reach it."""
    away = study(
        LINE,
        system__dynamics=["u + wind"],
        uncertainty={"wind": {"min": -0.01, "max": 0.01}},
        backups__0__controller=1,
    )
    hints = replace(HINTS, step_control=spoiled_control("negative", "step", "spread"))
    recovery = recovery_of(Barriers(problem_of(away), hints), 0)
    assert (recovery(np.linspace(0.51, 0.9, 8)[:, None]) != Outcome.RECOVERS).all()


@faults
@pytest.mark.parametrize("width", [0, 0.2])
def test_the_halves_of_the_constants_cover_their_range_whatever_the_scores(fault, width):
    """The halves of a ball would not cover it, so it must stay whole even if it scores highest."""
    unknowns = {"gust": {"norm": 0.1, "size": 2}, "slope": {"min": 0, "max": width}}
    cart = study(
        CART,
        uncertainty={name: bounds | {"constant": True} for name, bounds in unknowns.items()},
        system__dynamics=["v + gust[0]", "u + gust[1] + slope"],
    )
    constants, rng = Unknowns(problem_of(cart).uncertainty), np.random.default_rng(0)
    pieces = constants.whole_range
    for _ in range(4):
        pieces = constants.halves(pieces, spoiled(np.tile([9, 9, 1], (len(pieces), 1)), fault, rng))
    middle, half = np.split(pieces, 2, axis=1)
    assert (middle[:, :2] == 0).all()
    assert (half[:, :2] >= 0.1).all()
    slopes = np.linspace(0, width, 65)[:, None]
    assert (np.abs(slopes - middle[:, 2]) <= half[:, 2]).any(axis=1).all()


@helper
def any_answer(region, a, b, count, space, witness, tags, weights):
    """A search that takes its witness and its dual solution from the noise in its workspace."""
    for k in range(len(tags)):
        witness[min(k, len(witness) - 1)] = space[(int(abs(b[0]) * 1e6) + k) % len(space)]
        tags[k], weights[k] = 7 * k - 5, space[k]
    return True


def solver_with(fault):
    noise = spoiled(np.linspace(0.1, 2, 97), fault, np.random.default_rng(0))
    return MarginSolver(any_answer, lambda inputs, rows: noise)


@faults
@pytest.mark.parametrize(
    "bounds",
    [{"min": -1, "max": [1, 0.5]}, {"A": [[1, 1], [-1, 0], [0, -1]], "b": [1, 1, 1]}, {"norm": 1}],
)
def test_no_answer_of_the_simplex_raises_a_margin(bounds, fault):
    inputs, rng = problem_of(study(PLANE, input_bounds=bounds)).input_set, np.random.default_rng(0)
    rows = np.zeros((20, 4, LG + 2))
    rows[..., LF:] = rng.normal(size=(20, 4, 3))
    found = solver_with(fault).solve(RowTable.whole(rows), region_of(inputs))
    assert np.isnan(found.margin).all() == (fault == "nan")
    solved = ~np.isnan(found.margin)
    for node, margin, u in zip(rows[solved], found.margin[solved], found.witness[solved]):
        assert (inputs.A @ u <= inputs.b).all()
        assert np.linalg.norm(u) <= inputs.radius
        assert margin == pytest.approx((node[:, LF] + node[:, LG:] @ u).min())
        # HiGHS gives the best margin over the box round U.
        limits = [*zip(inputs.lower, inputs.upper), (None, None)]
        best = linprog([0, 0, -1], np.c_[-node[:, LG:], np.ones(4)], node[:, LF], bounds=limits)
        assert margin <= -best.fun + 1e-6


@faults
def test_with_every_hint_spoiled_no_unsafe_state_is_certified(fault):
    class Search(Adversary):
        def then(self, carry=(), outputs=()):
            return super().then(carry, [spoiled_graph(node, FAULTS[fault]) for node in outputs])

    states, safe = near_the_boundary(0.8)
    problem = problem_of(study(CART))
    control = spoiled_control(fault, "step", "radii", "spread", "veto", "splits")
    everything = {"disturbance": Search, "margins": solver_with(fault), "step_control": control}
    for spoilt in ({"disturbance": Search}, everything):
        found = Classifier(Barriers(problem, replace(HINTS, **spoilt)))(states)
        assert not ((found.status == Status.CERTIFIED) & ~safe).any()
        assert not np.isnan(found.values.h_agg).any()


@pytest.fixture(scope="module")
def braking():
    """The exact cart's barriers and premises, with a period of 0.01."""
    problem = problem_of("double-integrator")
    return barriers_of(problem), Premises(problem).assurance


def guard_of(barriers, assurance):
    """A first call of a guard that is given its proposal, levels and stand-ins as they come."""
    advice = Advice.blank(barriers.problem, 0)
    guard = Guard(barriers, assurance, advice)
    hints = [*advice.proposal, *advice.levels, *advice.stand_ins]
    arguments = [*guard.plan.flat(), *guard.shares, *guard.estimate, *hints]
    procedure = Procedure(arguments, guard.body, [*guard.codes, *guard.u])

    def ruling(x, *hints):
        found = procedure(np.r_[guard.first_plan, np.inf, np.inf, x, *hints])
        return found[4:], guard.verdict(found[:4].tolist(), x)

    return ruling


@faults
def test_no_proposal_gets_an_unsafe_input_past_the_guard(fault, braking):
    """A proposal of -5 would stop the cart in time, but `U` ends at -1."""
    guard, rng = guard_of(*braking), np.random.default_rng(0)
    for (x, v), safe in zip(*near_the_boundary(1)):
        proposal, levels = spoiled(np.array([[5.0], [1.0]]), fault, rng)
        (u,), verdict = guard([x, v], proposal, levels)
        assert -1 <= u <= 1
        assert verdict.supported >= safe
        if verdict.supported:
            x, v = x + 0.01 * v + 5e-5 * u, v + 0.01 * u
            assert x + v**2 / 2 <= 0
            assert v <= 1.5


@faults
def test_the_input_for_a_set_with_no_controller_is_in_u(fault):
    problem, rng = problem_of(study(PLANE, flight__period=0.1)), np.random.default_rng(0)
    assurance = Assurance({}, Domain(problem.grid, *np.full((2, 2), [[-1], [1]]) * np.inf))
    guard = guard_of(barriers_of(problem), assurance)
    for x in rng.uniform(-2, 2, (20, 2)):
        u, verdict = guard(x, 9 * x, [0], spoiled(np.full(2, 9.0), fault, rng))
        assert (np.abs(u) <= 1).all()
        assert not verdict.supported


@faults
def test_no_search_puts_a_state_on_the_chart_that_is_off_it(fault):
    problem, rng = problem_of(study(CIRCLE)), np.random.default_rng(0)
    angles = rng.uniform(-0.5, 0.5, 20)
    on = np.c_[np.cos(angles), np.sin(angles)]
    off = on * rng.choice([0.99, 1.01], (20, 1))
    domain = Domain(problem.grid, np.array([-np.inf]), np.array([np.inf]))
    assurance, x = Assurance({}, domain), problem.plant.x
    uncovered = lower([assurance.uncovered(x, ZERO)], [*x, *assurance.coordinates])
    state, point = vector("state", 2), vector("point", 1)
    found = np.array([*map(Procedure(state, locate(assurance, state, point), point), on)])
    assert not uncovered(np.c_[on, found]).any()
    for points in (angles, spoiled(angles, fault, rng)):
        codes = uncovered(np.c_[off, points])[:, 0]
        assert {assurance.reason(*pair).cause for pair in zip(codes, off)} == {Reason.OFF_CHART}

    hints = replace(HINTS, nearest_on_chart=lambda *_: spoiled(angles[:, None], fault, rng))
    for given, states, certified in ((HINTS, on, True), (hints, off, False)):
        status = classify_given(Classifier(Barriers(problem, given)), states).found.status
        assert ((status == Status.CERTIFIED) == certified).all()


def test_only_the_core_says_proved():
    """Storage may read that verdict back from a summary."""
    package = Path(safecert.__file__).parent
    users = {
        path.relative_to(package).as_posix()
        for path in package.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if (isinstance(node, ast.alias) and node.name == "PROVED")
        or (isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Verdict")
    }
    assert {user for user in users if not user.startswith("core/")} == {"storage/checks.py"}
