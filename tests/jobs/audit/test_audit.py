"""The findings of the audit, and their wording."""

import numpy as np
import pytest

import safecert

from examples import LINE, PLANE, check, results, study


def audit(base, **changes):
    return safecert.audit(study(base, **changes)).summary


@pytest.mark.parametrize("name", ["station-keeping", "attitude", "double-integrator"])
def test_sound_studies_pass_with_no_warning(name):
    assert {c["result"] for c in safecert.audit(name).summary["checks"]} == {"pass"}


def test_counterexamples_are_real_and_worst():
    summary = safecert.audit("pendulum-flawed").summary
    assert results(summary, "invariance") == {"hold-0": "pass", "hold-1": "fail", "hold-2": "fail"}
    assert "at least 0.535" in check(summary, "invariance", "hold-0")["message"]
    angle, rate = check(summary, "invariance", "hold-1")["state"]
    e, P = np.array([angle - np.pi / 2, rate]), np.array([[24, 4], [4, 5.6]])
    torque = 1.5 * np.tanh((-0.716634 - 3 * e.sum()) / 1.5)
    assert e @ P @ e == pytest.approx(1)
    assert -2 * e @ P @ [rate, np.sin(angle) + torque] == pytest.approx(-1.00, abs=0.005)


def test_a_large_level_fails_containment_and_the_advised_one_passes():
    large = study("station-keeping", parameters__gamma=0.15, flight=None)
    summary = safecert.audit(large).summary
    assert results(summary, "containment")["orbit-0"] == "fail"
    r, _, r_dot, _ = check(summary, "containment", "orbit-0")["state"]
    assert r == pytest.approx(1225 / 245.03)
    assert r_dot > 0
    # The set's part under the ceiling is invariant until it holds the ceiling at rest.
    limit = np.sqrt(3) * (1225 / 245.03 - 4.75) ** 2
    gamma = 0.15 + summary["levels"]["orbit-0"]["offset"]
    assert 0.97 * limit < gamma <= limit
    assert safecert.audit(large.with_parameters({"gamma": gamma})).verdict == "pass"


def test_the_largest_level_matches_the_closed_form():
    # -x stays within U up to |x| = 1.
    level = audit(LINE, backups__0__controller="-x")["levels"]["home"]
    assert level["peak"] == pytest.approx(0.25, rel=1e-3)
    assert 0.97 < 0.25 + level["offset"] <= 1


def test_a_strong_controller_fails_input_bounds_on_the_set():
    found = check(audit(LINE, backups__0__controller="-3 * x"), "input_bounds")
    assert found["result"] == "fail"
    assert abs(found["state"][0]) == pytest.approx(0.5, rel=1e-3)


def test_a_flow_that_leaves_u_is_never_certified(certify):
    strong = study(LINE, backups__0__controller="-1.6 * x")
    assert safecert.audit(strong).verdict == "pass"
    run = certify(strong)
    assert results(run.summary, "input_bounds") == {"home": "fail"}
    x, status = run.maps["x"].values, run.maps["status"].values
    np.testing.assert_array_equal(status == 5, abs(x) <= 1 / 1.6)
    np.testing.assert_array_equal(status == 7, (abs(x) > 1 / 1.6) & (run.maps["h_agg"] >= 0))


def disc(set_="1 - x**2 - y**2", controller="saturate([-x, -y])", **more):
    return [{"name": "disc", "set": set_, "controller": controller, **more}]


@pytest.mark.parametrize(
    "changes",
    [
        {"backups": disc("1e-8 - (x - 0.31)**2 - (y + 0.7)**2")},  # far smaller than a cell
        {"backups": disc("0.01 - (x - 2.5)**2 - y**2")},  # beyond the grid
        {"backups": disc(controller=["-x", "y / 2"]), "grid__y": 0},  # off the slice
        {"backups": disc("1 - x", ["0.5 * (y > 1.9) - 0.1", 0])},  # unbounded
        {
            "backups": disc(
                controller="saturate((3 * exp(-3000 * ((x - 0.6)**2 + (y - 0.8)**2)) - 1) * [x, y])"
            )
        },
        {"backups": disc("(1 - x**2 - y**2)**3", ["x / 2", "y / 2"])},  # no slope at the boundary
        {"backups": disc("where(x**2 + y**2 < 1, 1, -1)", ["x / 2", "y / 2"])},
        {"backups": disc("max(1 - x**2 - y**2, 0.04 - (x - 1.7)**2 - y**2)")},  # a second piece
        {"system__dynamics": ["a + 1.2 * x", "b"]},  # no controller, and no input will do
        {"system__dynamics": ["1", "2 * b"], "backups__0__set": ["1 - x - abs(y)", "x + 1"]},
        {
            "system__dynamics": ["1", "2 * b"],
            "backups__0__set": ["1 - x - y", "1 - x + y", "x + 1", -5],
            "backups__0__choose": 3,
        },
        {
            "system__dynamics": ["0.5 * x + a", "1e9"],
            "backups": disc("0.25 - x**2", [0, 0]),
        },  # beside a fast state
        {  # Some input serves each side, but none serves the corner.
            "system__dynamics": ["a + 0.6", "b + 0.6"],
            "input_bounds": {"A": [[-1, -1], [1, 0], [0, 1]], "b": [1, 1, 1]},
            "backups__0__set": ["1 - x", "1 - y", "1 + x", "1 + y"],
        },
    ],
    ids=range(13),
)
def test_invariance_faults_are_found(changes):
    summary = audit(PLANE, **changes)
    assert results(summary, "invariance") == {"disc": "fail"}
    assert len(check(summary, "invariance")["state"]) == 2


@pytest.mark.parametrize(
    "changes",
    [
        {"backups": disc(controller=["-y / 2", "x / 2"])},  # along the boundary, exactly
        {"backups": disc(["1 - x", "1 - y", "1 + x", "1 + y"])},
        {"backups": disc("1 - norm([x, y], 1)")},
        {"backups": disc("1e-8 - x**2 - y**2")},
        {"backups": disc("9 - x**2 - y**2")},  # the constraint itself
        {"backups__0__set": ["1 - x", "1 - y", "1 + x", "1 + y"]},
        {"grid": {"x": 0, "y": 0.5}},
        {"backups__0__set": "1 - abs(x) - abs(y)"},
        {
            "system__dynamics": ["a", "-0.1"],
            "backups__0__set": ["y + x", "y - x"],
            "backups__0__choose": 1,
            "constraints": {},
        },
    ],
    ids=range(9),
)
def test_sound_sets_are_not_failed(changes):
    assert audit(PLANE, **changes)["verdict"] == "pass"


@pytest.mark.parametrize(
    ("backups", "constraint", "expected"),
    [
        (disc(horizon=1), "0.9 - x", "pass"),
        (disc(horizon=1), "x - 0.5", "fail"),
        (disc(horizon=1), "(x - 0.5)**2 + y**2 - 1e-4", "fail"),
        (disc(horizon=1), "x - 1.5", "fail"),
        (disc(), "0.9 - x", "warn"),
        (disc(controller=None), "0.9 - x", "fail"),
    ],
)
def test_containment(backups, constraint, expected):
    assert results(audit(PLANE, backups=backups, constraints__field=constraint), "containment") == {
        "disc": expected
    }


@pytest.mark.parametrize(
    ("changes", "name"),
    [
        ({"backups": disc(controller="saturate(-3 * [x, y])")}, "saturation"),
        ({"backups": disc(controller="clip(-3 * [x, y], -1, 1)")}, "saturation"),
        ({"backups": disc(controller=["-sign(x) / 2", "-y / 2"])}, "continuity"),
        ({"backups": disc(controller=["-x / 2", "where(x > 1.5, 0.01, 0) - y / 2"])}, "continuity"),
        ({"backups": disc("-1 - x**2")}, "empty_set"),
        ({"system__dynamics": ["-x", "b"], "backups": disc("1 - x**2")}, "relative_degree"),
    ],
)
def test_warnings(changes, name):
    summary = audit(PLANE, **changes)
    assert summary["verdict"] == "pass"
    assert results(summary, name) == {"disc": "warn"}
    assert check(summary, name)["advice"]


def test_a_continuous_where_is_no_jump():
    assert not results(
        audit(PLANE, backups=disc(controller=["where(x > 0, -x / 2, -x / 3)", "-y / 2"])),
        "continuity",
    )


@pytest.mark.parametrize("chart", [None, {"state": "[x, y]"}])
def test_a_drift_into_a_far_constraint_is_found(chart):
    drift = {"system__dynamics": ["a", 1], "backups": disc("0.25 - x**2", ["-x / 3", 0], horizon=2)}
    assert results(
        audit(PLANE, constraints__field="40 - y", chart=chart, **drift), "containment"
    ) == {"disc": "fail"}


def drifting(rate, constraint, **changes):
    """Return a study whose controller keeps x near 0, while y moves at `rate` regardless."""
    backups = disc("0.25 - x**2", ["-x / 3", 0], horizon=2)
    changes = {"system__dynamics": ["a", rate], "constraints__field": constraint, **changes}
    return study(PLANE, **({"backups": backups} | changes))


@pytest.mark.parametrize(
    ("rate", "constraint", "expected"),
    [
        (0.01, "40 - y", "fail"),
        (-1, "y + 1e5", "fail"),
        (0.01, "sqrt(400 - y)", "fail"),
        (1e-4, "norm([x, y - 500]) - 30", "fail"),
        ("0.01 * (1 + 0.01 * sin(y))", "1e3 - y", "fail"),
        ("0.001 * (41 - y)", "40 - y", "fail"),  # it settles just past the constraint
        ("0.001 * (39 - y)", "40 - y", "pass"),  # and just short of it
        (-0.01, "40 - y", "pass"),
        ("0.001 * (y - 20)", "40 - y", "fail"),  # though only states beyond the grid go that way
    ],
)
def test_a_slow_drift_fails_just_if_it_arrives(rate, constraint, expected):
    summary = safecert.audit(drifting(rate, constraint)).summary
    assert results(summary, "containment") == {"disc": expected}


@pytest.mark.parametrize("rate", ["3 * y", "20 * y"])
def test_an_overflow_does_not_hide_the_constraint_before_it(rate):
    summary = safecert.audit(drifting(rate, "1e60 - y")).summary
    assert results(summary, "containment") == {"disc": "fail"}


def test_a_slow_drift_out_of_the_set_or_of_u_fails():
    ends = drifting(0.01, 1, backups=disc(["0.25 - x**2", "900 - y"], ["-x / 3", 0], horizon=2))
    assert results(safecert.audit(ends).summary, "invariance") == {"disc": "fail"}
    greedy = drifting(0.01, 1, backups=disc("0.25 - x**2", ["-x / 3", "y / 900"], horizon=2))
    assert results(safecert.audit(greedy).summary, "input_bounds") == {"disc": "fail"}


@pytest.mark.parametrize("set_", ["0.25 - x**2", "1e9 * (0.25 - x**2)"])
@pytest.mark.parametrize("horizon", [None, 2])
def test_a_drift_into_an_obstacle_fails_however_the_set_is_written(set_, horizon):
    backups = disc(set_, ["-x / 3", 0], horizon=horizon)
    doomed = drifting(0.01, "norm([x, y - 500]) - 30", backups=backups)
    assert results(safecert.audit(doomed).summary, "containment") == {"disc": "fail"}


@pytest.mark.parametrize(("turn", "wind"), [(0.5, 0.05), (0.5, 0)])
def test_a_loiter_that_may_be_anywhere_reaches_past_a_far_fence(turn, wind):
    # With no wind, flows from the grid stay near it. But the set holds states at the fence too.
    rates = [f"v * cos(heading) + {wind}", "v * sin(heading)", turn, "u"]
    field = {"min": -10, "max": 10, "points": 5}
    loiter = audit(
        LINE,
        system={"states": ["x", "y", "heading", "v"], "inputs": ["u"], "dynamics": rates},
        constraints={"fence": "20000 - x"},
        backups=[{"set": "0.01 - (v - 1)**2", "controller": "1 - v", "horizon": 2, "steps": 10}],
        grid={
            "x": field,
            "y": field,
            "heading": {"min": "-pi", "max": "pi", "points": 6, "periodic": True},
            "v": {"min": 0.5, "max": 1.5, "points": 5},
        },
    )
    found = check(loiter, "containment")
    x, _, heading, v = found["state"]
    assert (found["outcome"], x) == ("false", pytest.approx(20000))
    assert v * np.cos(heading) + wind > 0
    assert "Bound the set along x" in found["advice"]


def test_a_push_that_grows_far_out_fails():
    gust = drifting(1, 1, system__dynamics=["a + max(y - 9000, 0)", 1])
    assert results(safecert.audit(gust).summary, "invariance") == {"disc": "fail"}


def test_a_distant_constraint_across_an_explicit_set():
    def containment(rate, controller):
        explicit = drifting(rate, "5000 - y", backups=disc("0.25 - x**2", controller))
        return check(safecert.audit(explicit).summary, "containment")

    unflown = containment(1, None)
    assert (unflown["result"], unflown["state"][1]) == ("fail", pytest.approx(5000))
    assert containment(1e-3, ["-x / 3", 0])["result"] == "fail"
    assert containment("1e-3 * (y - 20)", ["-x / 3", 0])["result"] == "fail"
    assert containment("1e-3 * (20 - y)", ["-x / 3", 0])["outcome"] == "proved"


def test_steps_too_long_for_a_stiff_plant_are_named():
    # RK4 is stable up to a rate of 2.79 a step.
    stiff = {"system__dynamics": ["u - 100 * x"]}
    summary = audit(LINE, **stiff)
    assert check(summary, "steps")["advice"] == "Use steps = 40."
    assert not results(summary, "relative_degree")
    assert not results(audit(LINE, backups__0__steps=40, **stiff), "steps")


def test_an_omega_weight_that_drowns_small_inputs_is_a_warning_whose_advice_works():
    def tiny(weight):
        return study(
            LINE,
            system__dynamics=["1e6 * u"],
            input_bounds={"min": -1e-6, "max": 1e-6},
            backups=[{"each": {"c": [0, 1]}, "set": "0.36 - (x - c)**2"}],
            barrier={"omega_weight": weight},
        )

    advice = check(safecert.audit(tiny(1e-4)).summary, "omega_weight")["advice"]
    advised = tiny(float(advice.split()[3]))
    assert not results(safecert.audit(advised).summary, "omega_weight")
    assert safecert.SafetyFilter(tiny(1e-4))([0], [-5e-7]).u > 0
    assert safecert.SafetyFilter(advised)([0], [-5e-7]).u == pytest.approx(-5e-7, rel=0.3)


def test_a_fault_beyond_the_grid_fails():
    summary = audit(PLANE, constraints={}, backups=disc("1 - x", ["clip(y - 5, -1, 1)", 0]))
    assert results(summary, "invariance") == {"disc": "fail"}
    assert check(summary, "invariance")["state"][1] > 5


def test_a_constraint_that_an_input_moves_at_once_needs_a_step_of_clearance():
    # The backup recovers 0.1 in one step.
    found = check(audit(LINE, constraints__wall="1 - x"), "first_step")
    assert found["state"] == pytest.approx([1.1], abs=1e-3)
    assert not results(
        audit(LINE, constraints__wall={"value": "1 - x", "clearance": 0.11}), "first_step"
    )


def test_a_wrong_period_is_a_warning():
    degrees = {"min": -180, "max": 180, "points": 24, "periodic": True}
    summary = audit("cart-pole", grid__angle=degrees)
    assert check(summary, "periodic")["message"].endswith("in the dynamics")
    summary = audit(PLANE, grid__x__periodic=True, constraints={})
    assert check(summary, "periodic")["message"].endswith("in the set of disc")


def _quantities(parts):
    return [(part["name"], part["role"]) for part in parts if isinstance(part, dict)]


def test_times_and_values_are_stored_as_quantities():
    summary = audit(LINE, backups__0__controller="-3 * x", flight__period=1)
    asked, held = (check(summary, name)["parts"] for name in ("input_bounds", "held"))
    assert _quantities(asked["message"]) == [("u", "label"), ("u", "value")]
    assert _quantities(held["message"]) == [("time", "value")]
    assert _quantities(held["advice"]) == [("time", "setting")]
    longest = summary["periods"]["home"]
    assert [part["value"] for part in longest["parts"]["note"]] == [longest["period"]]
