"""Studies whose premises are easy to get wrong, and variations on them."""

import numpy as np
import pytest

import safecert
from safecert.core.premises.deciding import Decider
from safecert.steering.falsification.inspection import Inspection
from safecert.steering.falsification.space import SearchSpace
from safecert.steering.hints import barriers_of
from safecert.study import problem_of

from examples import LINE, PLANE, case, check, results, small_ball, study

PROVED = dict.fromkeys(("invariance", "containment", "input_bounds"), "proved")


def audit(base, **changes):
    return safecert.audit(study(case(base) if isinstance(base, str) else base, **changes)).summary


def outcomes(summary):
    (premises,) = summary["premises"].values()
    return premises


@pytest.fixture(params=["enclosures", "samples alone"])
def either_way(request, monkeypatch):
    """Samples must find these faults by themselves too, as for a model that is too large."""
    if request.param == "samples alone":
        monkeypatch.setattr(Decider, "too_large", lambda self, functions: True)


@pytest.mark.parametrize(
    "name",
    [
        "starter",
        "double-integrator",
        "cart-pole",
        "station-keeping-tuned",
        "station-keeping-robust",
        "attitude",
        "rendezvous",
    ],
)
def test_shipped_studies_have_every_premise_proved(name):
    answers = safecert.query(study(name, requirements__premises="proved"), _a_state(name))
    assert all(
        found == PROVED | {"held": "proved"} for found in answers.summary["premises"].values()
    )
    assert not answers.failed_premises


def _a_state(name):
    grid = problem_of(name).grid
    return grid.states((grid.lower + grid.upper) / 2)


@pytest.mark.parametrize(
    ("changes", "ahead"),
    [
        ({}, 500),
        ({"parameters__ahead": 3e6}, 3e6),
        ({"grid__s": -70}, 500),
        ({"grid__s": {"min": 0, "max": 1, "points": 2}}, 500),
        ({"system__dynamics": ["20 * cos(vy)", "vy", "u"]}, 500),
        ({"chart": {"state": "[0, y, vy]"}, "grid__s": None}, 500),
        ({"chart": {"state": "[s, y + vy, vy]"}}, 500),
    ],
    ids=range(7),
)
def test_road_ends(changes, ahead, either_way):
    found = check(audit("road_ends", **changes), "containment")
    s, y, vy = found["state"]
    assert (found["result"], found["outcome"], s) == ("fail", "false", pytest.approx(ahead))
    assert 1.5 * y**2 + y * vy + vy**2 <= 0.03


def test_road_ends_fails_certify_and_prove_and_says_when(certify):
    run = certify(case("road_ends"))
    assert run.verdict == safecert.prove(case("road_ends"), "proof", budget=0.1).verdict == "fail"
    assert "25 time units after s = 0" in check(run.summary, "containment")["message"]


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"backups__0__set": ["1 - x - y", "1 - x + y", "1 + x - y", "1 + x + y"]},
        {"backups__0__controller": "where(x > 0, -2, 1)"},
        {"backups__0__controller": 0, "system__dynamics": ["u - sign(x)", "0.5 * y"]},
        {
            "backups__0__set": "1 - abs(x - 0.3) - abs(y)",
            "backups__0__controller": "-sign(x - 0.3)",
        },
    ],
    ids=range(5),
)
def test_slide(changes, either_way):
    found = check(audit("slide", **changes), "invariance")
    assert (found["outcome"], abs(found["state"][1])) == ("false", pytest.approx(1, abs=2e-3))
    assert float(found["message"].split("h' = ")[1].split()[0]) == pytest.approx(-0.5, abs=0.15)


def test_a_sliding_mode_that_stays_in_its_set_passes():
    assert audit("slide", system__dynamics=["u", "-0.5 * y"])["verdict"] == "pass"
    assert outcomes(audit("sliding_mode")) == PROVED


@pytest.mark.parametrize("strain", ["1e-6 * (3 - x)", "3 - x", "1e6 * (3 - x)"])
@pytest.mark.parametrize("order", [1, -1])
def test_post(strain, order, either_way):
    constraints = [("strain", strain), ("post", "norm([x + 0.5, y - 0.3]) - r")][::order]
    found = check(audit("post", constraints=dict(constraints)), "containment")
    x, y = np.array(found["state"]) - [-0.5, 0.3]
    assert (found["outcome"], np.hypot(x, y)) == ("false", pytest.approx(0.01))
    assert np.dot([x, y], found["state"]) > 0  # The flow, -[x, y], points into the post.
    assert "'post'" in found["message"]


def test_a_post_that_no_search_descends_to_is_found_and_the_advised_level_passes():
    hidden = "min(1e12 * ((x + 0.5)**2 + (y - 0.3)**2) - 1, 1)"
    summary = audit("post", constraints__post=hidden)
    assert check(summary, "containment")["state"] == pytest.approx([-0.5, 0.3], abs=2e-6)
    smaller = f"1 - x**2 - y**2 + {summary['levels']['backup0']['offset']}"
    assert outcomes(audit("post", constraints__post=hidden, backups__0__set=smaller)) == PROVED


def test_a_second_piece_of_the_set_far_from_the_grid_counts():
    pieces = "max(1 - x**2 - y**2, 1e-4 - (x - 700)**2 - (y + 90)**2)"
    backups = [{"set": pieces, "controller": "saturate(-[x, y])"}]
    found = check(audit(PLANE, constraints={}, backups=backups), "invariance")
    assert (found["outcome"], found["state"]) == ("false", pytest.approx([700, -90], abs=0.011))


def test_servo_reaches_past_its_current_limit_and_is_invariant_within_it():
    summary = audit("servo")
    assert outcomes(summary) == PROVED
    assert "reaches past 'amps', but" in check(summary, "containment")["message"]
    loaded = safecert.load(case("servo"))
    extent = np.sqrt(0.0005 * np.diag(np.linalg.inv(loaded.parameters["P"])))
    samples = Inspection(SearchSpace.of(barriers_of(problem_of(loaded))), 0).samples
    assert (np.ptp(samples, axis=0) > 0.85 * 2 * extent).all()


@pytest.mark.parametrize(("start", "outcome"), [(0, "false"), (-300, "false"), (42, "proved")])
def test_late_disc(start, outcome, either_way):
    summary = audit("late_disc", grid__t={"min": start, "max": start + 4, "points": 5})
    found = check(summary, "containment")
    if outcome == "proved":  # The disc has gone by, and time does not run back.
        assert (found["result"], "42 <= t" in found["scope"]) == ("pass", True)
        return
    x, y, t = found["state"]
    assert (found["outcome"], np.hypot(x - (t / 2 - 20), y)) == ("false", pytest.approx(0.3))
    assert "'disc'" in found["message"]
    assert f"t = {t:.4g}" in found["message"]
    assert "no bound on it can help" in found["advice"]


def test_a_mass_keeps_the_values_that_the_grid_gives_it():
    def heavy(mass):
        system = {"states": ["x", "m"], "inputs": ["u"], "dynamics": ["0.5 * x + u / m", 0]}
        return outcomes(audit(LINE, system=system, grid__m=mass))["invariance"]

    assert [heavy(m) for m in (1, {"min": 1, "max": 1.9, "points": 2}, 2.1)] == [
        "proved",
        "proved",
        "false",
    ]


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("quadrant", {}),
        ("heading_at_pi", {}),
        ("heading_at_pi", {"constraints": {}}),  # Then the set's own jump is in play.
        ("heading_at_pi", {"grid__psi": {"min": 0, "max": 6, "points": 9}}),
        ("pendulum", {}),
        ("cable", {}),
        ("mixed_units", {}),
    ],
)
def test_sound_sets_are_proved(name, changes):
    assert outcomes(audit(name, **changes)) == PROVED


@pytest.mark.parametrize("name", ["quadrant", "heading_at_pi"])
def test_prove_assumes_nothing_of_them(name):
    summary = safecert.prove(case(name), "run", budget=0.2).summary
    assert (summary["backups"][0]["premises"], summary["assumptions"]) == (PROVED, [])


def test_an_orthant_in_five_states_is_proved():
    names = list("pqrst")
    orthant = audit(
        LINE,
        system={
            "states": names,
            "inputs": ["u"],
            "dynamics": ["u - p", *(f"-{n}" for n in "qrst")],
        },
        constraints={"far": "2 - p"},
        backups=[{"set": [f"1 - {name}" for name in names], "controller": 0}],
        grid={name: {"min": -3, "max": 3, "points": 3} for name in names},
    )
    assert outcomes(orthant) == PROVED


def test_a_high_order_barrier_is_proved_though_its_rate_touches_zero():
    barrier = [{"set": ["-x", "-v - 0.3 * x", "1 - v"], "controller": "clip(-1 - v, -1, 1)"}]
    assert outcomes(audit("docking", backups=barrier)) == PROVED


def test_quaternion_names_the_chart_and_not_the_constraint(certify):
    summary = certify(case("quaternion")).summary
    assert "the chart is undefined at rx = 0, ry = 0, rz = 0" in check(summary, "chart")["message"]
    assert "reaches past" not in check(summary, "containment")["message"]
    assert (summary["verdict"], results(summary, "input_bounds")) == ("pass", {"level": "pass"})


def test_aircraft_has_no_input_that_moves_its_constraint_at_once():
    summary = audit("aircraft")
    assert (results(summary, "first_step"), outcomes(summary)["invariance"]) == ({}, "false")
    assert results(audit("aircraft", constraints__apart="norm([x - 1, y]) - 1"), "first_step")


@pytest.mark.parametrize("name", ["pendulum", "heading_seam"])
def test_a_wrapped_error_is_periodic(name):
    assert not results(audit(name), "periodic")


def charted(dynamics, constraint, state, **grid):
    axis = {"min": -0.7, "max": 0.7, "points": 5}
    return audit(
        LINE,
        system={"states": ["p", "q", "x"], "inputs": ["u"], "dynamics": [*dynamics, "u"]},
        constraints={"wall": constraint},
        backups__0__horizon=0.5,
        grid={"a": axis, "b": axis} | grid,
        chart={"state": f"[{state}, b]"},
    )


@pytest.mark.parametrize(
    ("dynamics", "constraint", "state"),
    [
        (
            ["10 + x", "0.1 * max(0, p - 50)"],
            "1 - q**2",
            "a, 0",
        ),  # It is tangent near the grid only.
        (["-q", "p"], "p + 0.5", "1 / sqrt(1 + a**2), a / sqrt(1 + a**2)"),  # Half a circle.
        (["-q", "p"], "p + 0.5", "sqrt(1 - a**2), a"),
        (["-0.1 - 0.01 * p", 0], "p + 0.5", "exp(a), 1"),
    ],
)
def test_a_flow_that_leaves_the_chart_is_followed_off_it(dynamics, constraint, state):
    found = check(charted(dynamics, constraint, state), "containment")
    assert (found["outcome"], "off the chart" in found["scope"]) == ("false", True)


def test_a_set_that_keeps_to_its_chart_is_proved_on_it():
    found = check(charted(["-q", "p"], "1.1 - p", "cos(a), sin(a)"), "containment")
    assert (found["outcome"], "on the chart's surface" in found["scope"]) == ("proved", True)


@pytest.mark.parametrize("state", ["a, 2", "0.1 * a - 0.3, 2"])
def test_a_mass_keeps_its_range_through_a_chart(state):
    assert outcomes(charted([0, 0], "p + x + 1.3", state)) == PROVED


def test_a_pole_is_a_jump():
    turning = {"system__dynamics": [1, "b"], "grid__x": {"min": 0, "max": 1, "points": 3}}
    backups = [{"set": "1 - y**2", "controller": [0, "-y"]}]
    found = check(
        audit(PLANE, backups=backups, constraints__field="tan(x) + 1", **turning), "containment"
    )
    assert (found["result"], np.cos(found["state"][0])) == ("fail", pytest.approx(0, abs=1e-9))


def test_the_premises_speak_for_required_states_too():
    system = {"states": ["x", "m"], "inputs": ["u"], "dynamics": ["u + m", 0]}
    verdicts = [
        audit(LINE, system=system, grid__m=0, requirements__contains=[[0, m]])["verdict"]
        for m in (0.2, 1.5)
    ]
    assert verdicts == ["pass", "fail"]


def test_undefined_dynamics_in_the_set_fail():
    hole = "a + 0 * sqrt(min(1, 1e10 * ((x - 0.3)**2 + y**2) - 1))"
    backups = [{"set": "1 - x**2 - y**2", "controller": "-[x, y] / 2"}]
    found = check(audit(PLANE, system__dynamics=[hole, "b"], backups=backups), "invariance")
    assert (found["outcome"], found["state"]) == ("false", pytest.approx([0.3, 0], abs=1e-5))


CIRCLING = [{"set": "1 - x**2 - y**2", "controller": ["-y / 2", "x / 2"], "horizon": 1}]


def test_a_rate_of_exactly_zero_is_only_sampled_and_everything_says_so(cli, tmp_path):
    (tmp_path / "s.toml").write_text(study(PLANE, backups=CIRCLING).text)
    for command in (["audit"], ["certify", "--out", "run"], ["query", "--state", "0,0"]):
        result = cli(*command, "s.toml")
        assert (result.status, "Only sampled: invariance of backup0" in result.out) == (0, True)
    assert outcomes(safecert.open_run("run").summary) == PROVED | {"invariance": "sampled"}
    assert "The invariance of backup0. Samples can" in (tmp_path / "run/report.html").read_text()


def test_requiring_proofs_fails_anything_less_in_every_job(certify):
    strict = study(PLANE, backups=CIRCLING, requirements__premises="proved", parameters={"k": 1})
    assert results(safecert.audit(strict).summary, "premises") == {"backup0": "fail"}
    assert certify(strict).verdict == safecert.query(strict, [0, 0]).verdict == "fail"
    assert safecert.sweep(strict, {"k": [1]}).verdict == "fail"
    with pytest.raises(safecert.InputError, match=r"backup0 \(premises\)"):
        safecert.select(strict, 1)
    with pytest.raises(safecert.InputError, match=r"requirements.premises: .* mean 'proved'"):
        study(PLANE, requirements__premises="prove")


def test_designs_are_handed_over_only_after_the_full_audit():
    hidden = "min(1e12 * ((x + 0.5)**2 + (y - 0.3)**2) - 1, 1)"
    backup = {"set": "level - x**2 - y**2", "controller": "saturate(-[x, y] / 2)", "horizon": 1}
    posted = study(
        PLANE,
        parameters={"level": 0.2},
        constraints={"post": hidden},
        backups=[backup, backup | {"set": "1 - x**2 - y**2"}],
    )
    assert safecert.select(posted, 1).summary["rejected"] == {"backup1": "containment"}
    single = safecert.select(posted, 1).study
    rows = safecert.sweep(single, {"level": [0.3, 0.4]}).summary["rows"]
    assert [row["audit"] for row in rows] == ["pass", "fail"]
    tuned = safecert.tune(single, {"level": (0.1, 1)}, evaluations=20)
    assert 0.2 <= tuned.study.parameters["level"] < 0.34


def test_the_clock_plays_no_part(monkeypatch):
    ball = small_ball(0.01, 3, 5)
    usual = safecert.audit(ball).summary
    for clock in ("monotonic", "perf_counter", "time"):
        ticks = iter(range(0, 10**12, 1000))
        monkeypatch.setattr(f"time.{clock}", lambda ticks=ticks: float(next(ticks)))
    assert safecert.audit(ball).summary == usual


@pytest.mark.parametrize(
    ("changes", "sloping"),
    [
        ({}, lambda x: x > 30),
        ({"definitions__slope": "0.5 * clip(x - 1e5, 0, 1)"}, lambda x: x > 1e5),
        ({"definitions__slope": "0.5 * clip(2 - abs(x + 370), 0, 1)"}, lambda x: abs(x + 370) < 2),
        # These stations are not evenly spaced.
        ({"definitions__e": "mod(x + 2 * tanh(x / 50) + 5, 10) - 5"}, lambda x: x > 30),
    ],
)
def test_a_distant_part_of_a_set_counts(changes, sloping):
    found = check(safecert.audit(study(case("far_stations"), **changes)).summary, "invariance")
    assert found["outcome"] == "false"
    assert sloping(found["state"][0])


def test_a_set_that_repeats_on_level_ground_passes():
    assert safecert.audit(study(case("far_stations"), definitions__slope=0)).verdict == "pass"
