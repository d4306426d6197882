"""A certified node really recovers, and what is advised for a fragile one works."""

import re

import numpy as np
import pytest

import safecert
from safecert.core.flowpipe import recovery

from examples import LINE, PLANE, all_states, case, check, study, tables
from generator import distance, flows


def assert_right(run, slack, among=range(8)):
    slack, status = slack(all_states(run.study)), run.maps["status"].values.ravel()
    assert (slack[status == 5] > -1e-9).all()
    assert (status[(slack > 0) & np.isin(status, among)] == 5).mean() >= 0.9


def _braking(starts, horizon=6):
    return flows(lambda x: np.c_[x[:, 1], np.clip(-x[:, 1], -1, 1)], starts, horizon, samples=601)


@pytest.mark.parametrize(("w", "steps"), [(0.01, 20), (0.01, 80), (1e-9, 7)])
def test_thin_wall(w, steps, certify):
    def slack(starts):
        paths = _braking(starts)
        side = np.sign(starts[:, 0])
        x, v = paths[-1].T * side
        return np.min([(paths[..., 0] * side).min(0) - w, x - 0.05, x + v - 0.05], axis=0)

    wall = study(case("thin_wall"), parameters__w=w, backups__0__steps=steps)
    assert_right(certify(wall), slack)
    answers = safecert.query(wall, [-3, 2.4])
    assert answers.status[0] != "certified"


@pytest.mark.parametrize(("start", "size"), [(0, 0.5), (0.0012, 0.5), (1e4, 0.5), (0, 0.002)])
def test_ripple(start, size, certify):
    def slack(starts):  # in closed form, but for a wobble of under 1e-5
        x, v, t = starts.T
        v = v + size * np.sin(100 * np.pi * t) / (100 * np.pi)
        return np.minimum(-x - np.maximum(v, 0) ** 2 / 2, 8 - v) + 2e-5

    shaken = study(
        case("ripple"),
        system__dynamics=["v", "u - size * cos(2 * pi * 50 * t)", 1],
        parameters={"size": size},
        grid__t={"min": start, "max": start + 1, "points": 3},
    )
    # At this phase the aliased rows make many nodes incompatible, which is no matter of recovery.
    assert_right(certify(shaken), slack, among=(4, 5) if start == 0.0012 else range(8))


def test_query_uses_the_same_test_and_gives_the_cause(cli):
    result = cli("query", case("ripple"), "--state=-12.02,6,0")
    assert (result.status, result.out.split()[0]) == (1, "fragile")
    assert "breaks a constraint that the time samples miss" in result.out
    assert safecert.query(case("thin_wall"), [-3, 2.4]).status == ["fragile"]


def test_a_thin_post_in_three_states(certify):
    e = "[x, y, z]"
    posted = study(
        LINE,
        system={"states": list("xyz"), "inputs": ["u"], "dynamics": ["u - x + y", "-x - y", "-z"]},
        constraints={"post": f"norm({e} - [1, 0.2, 0.7]) - 0.05"},
        backups=[{"set": f"0.5 - {e} @ {e}", "controller": 0, "horizon": 3, "steps": 6}],
        barrier={"alpha": "1000 * h"},
        grid={name: {"min": -2, "max": 2.1, "points": 14} for name in "xyz"},
    )
    A, run = np.array([[-1, 1, 0], [-1, -1, 0], [0, 0, -1]]), certify(posted)
    assert run.summary["counts"]["fragile"] > 0
    assert_right(
        run, lambda x: distance(flows(lambda x: x @ A.T, x, 3, samples=901), [1, 0.2, 0.7]) - 0.05
    )


@pytest.mark.parametrize(("pulses", "size"), [("t - 1.13", 0.1), ("sin(t - 1.13)", 0.02)])
def test_gusts_far_below_the_grids_range_still_carry_a_coasting_cart(pulses, size):
    def force(t):
        away = t - 1.13 if pulses[0] == "t" else np.sin(t - 1.13)
        return size * np.exp(-((away / 0.02) ** 2)) - 0.45 * (1 + np.tanh(8 * (t - 18)))

    coasting = study(
        case("ripple"),
        system__dynamics=["v", f"u + {size} * exp(-(({pulses}) / 0.02)**2)", 1],
        backups=[{"set": "-v", "controller": "-0.45 * (1 + tanh(8 * (t - 18)))", "horizon": 20}],
        grid__v={"min": -100, "max": 0, "points": 2},
    )
    path = flows(lambda x: np.c_[x[:, 1], force(x[:, 2]), 1], np.zeros((1, 3)), 20, max_step=0.01)
    drift = path[..., 0].max()
    status = safecert.query(coasting, [[-drift * k, 0, 0] for k in (0.3, 0.7, 0.99, 1.2)]).status
    assert (status == "certified").tolist() == [False, False, False, True]


def test_an_input_that_leaves_u_between_the_samples():
    spike = study(LINE, backups__0__controller="-0.9 * tanh(9 * x) - exp(-1e8 * (x - 0.77)**2)")
    answers = safecert.query(spike, [[0.7], [1]])
    assert answers.status.tolist() == ["certified", "fragile"]
    assert "leaves U" in answers.explain(1)["reason"]


def test_errors_that_the_plant_amplifies_are_allowed_for():
    # x' = 3 x from 1e-3 ends at 8.103, which RK4's six steps put at 7.3.
    def status(level):
        backups = [{"set": f"{level} - x", "controller": 0, "horizon": 3, "steps": 6}]
        unstable = study(
            LINE,
            system__dynamics=["3 * x + u"],
            constraints={},
            backups=backups,
            barrier__alpha="1e9 * h",
        )
        return safecert.query(unstable, [1e-3]).status[0]

    end = 1e-3 * np.exp(9)
    assert (status(end * (1 - 1e-7)), status(end * (1 + 1e-4))) == ("fragile", "certified")


def test_a_state_on_a_constraint_is_certified_just_if_it_moves_away():
    states = [[0, 0], [0, -1], [-0.5, 1], [0, 1e-3]]
    coarse = study("double-integrator", backups__0__steps=4, flight=None)
    assert safecert.query(coarse, states).status.tolist() == ["certified"] * 3 + ["fragile"]
    # A held flow must not so much as touch the wall, unless it starts there.
    held = coarse.with_parameters({"period": 0.01})
    assert safecert.query(held, states).status.tolist() == ["certified"] * 2 + ["fragile"] * 2


def test_a_controller_that_rides_the_boundary_of_u():
    backups = [{"set": "0.25 - x**2 - y**2", "controller": "-[x, y] / norm([x, y])", "horizon": 1}]
    homing = study(PLANE, input_bounds={"norm": 1}, backups=backups)
    assert safecert.query(homing, [1, 0.7]).status == ["certified"]


def test_a_flow_that_cannot_be_followed_is_never_certified(monkeypatch, certify):
    monkeypatch.setattr(recovery, "_most_steps", lambda *_: 64)
    summary = certify(case("ripple")).summary
    assert (summary["counts"]["certified"], summary["fragile"]["causes"]) == (0, {"too_long": 1491})


@pytest.mark.parametrize("name", ["thin_wall", "ripple", "servo", "sliding_mode"])
def test_the_advice_works(name, certify):
    advice = check(certify(case(name)).summary, "fragile")["advice"]
    steps = int(re.search(r"steps = (\d+)", advice)[1])
    assert certify(study(case(name), backups__0__steps=steps)).summary["counts"]["fragile"] == 0
    clearance = float(re.search(r"clearance of (\S+)", advice)[1])
    cleared = {
        key: {"value": value, "clearance": clearance}
        for key, value in tables(case(name))["constraints"].items()
    }
    assert certify(study(case(name), constraints=cleared)).summary["counts"]["fragile"] == 0


def test_nodes_that_end_exactly_on_the_sets_edge_get_the_share_that_allows_for_them(certify):
    parked = {"constraints": {}, "grid__t": 0}
    summary = certify(study(case("late_disc"), **parked)).summary
    assert (summary["verdict"], list(summary["fragile"]["causes"])) == ("fail", ["doubtful"])
    share = float(re.search(r"share = (\S+)", check(summary, "fragile")["advice"])[1])
    allowed = study(case("late_disc"), requirements__certified_share=share, **parked)
    assert certify(allowed).verdict == "pass"
