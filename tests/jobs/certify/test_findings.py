import numpy as np
import pytest

import safecert
from safecert.core.barrier.compatibility import active_rows
from safecert.core.flowpipe.outcomes import Outcome
from safecert.jobs.certify.fragility import Fragility, ShorterPeriod, fragile_check
from safecert.steering.hints import barriers_of
from safecert.study import problem_of
from safecert.support.results import jsonable

from examples import LINE, PLANE, all_states, check, discs, study


def quantities(stored, key):
    """Return the name and value of each quantity in one of a stored check's texts."""
    parts = [part for part in stored["parts"][key] if isinstance(part, dict)]
    return [(part["name"], part["value"]) for part in parts if part["role"] != "label"]


def test_the_edges_that_the_safe_set_reaches_are_named(shipped_run):
    edges = check(shipped_run("double_integrator").summary, "grid_edge")
    assert edges["message"].endswith("x = -3.003, v = -1.005")
    assert quantities(edges, "message") == [("x", -3.003), ("v", -1.005)]


def test_an_advised_period_is_stored_as_a_time():
    fragile = Fragility(0, None, None, ShorterPeriod(0.025, 0.5), {Outcome.PERIOD: 3})
    warning = jsonable(fragile_check(problem_of(study(LINE)), fragile, share=1))
    assert warning["advice"].startswith("With [flight] period = 0.025, 50% of those")
    assert quantities(warning, "advice") == [("time", 0.025)]


def test_a_required_box_stores_its_counterexample_as_quantities(certify):
    required = {"contains": [[1.2]], "within": 1}
    box = check(certify(study(LINE, requirements=required)).summary, "within")
    assert box["message"].endswith(f", x = {box['state'][0]:.4g}")
    assert quantities(box, "message") == [("x", box["state"][0])]


@pytest.fixture
def thin_wall():
    """A wall at x = 1.25 that slips between steps of 0.2."""
    return study(
        LINE,
        constraints__wall="abs(x - 1.25) - 0.04",
        backups__0__horizon=2,
        grid__x={"min": -0.4, "max": 2.2, "points": 14},
    )


def test_fragile_nodes_and_their_remedies(thin_wall, certify):
    run = certify(thin_wall)
    assert run.maps["x"].values[run.maps["status"] == 4] == pytest.approx([1.4, 1.6, 1.8, 2.0, 2.2])
    assert run.verdict == "fail"
    remedy = run.summary["fragile"]
    finer = thin_wall.with_parameters({"steps": 10 * remedy["steps_factor"]})
    cleared = safecert.Study(
        thin_wall.text.replace(
            '"abs(x - 1.25) - 0.04"',
            f'{{ value = "abs(x - 1.25) - 0.04", clearance = {remedy["extra_clearance"]} }}',
        )
    )
    assert remedy["extra_clearance"] == pytest.approx(0.01, rel=0.02)
    assert [certify(fixed).summary["counts"]["fragile"] for fixed in (finer, cleared)] == [0, 0]


def test_alpha_factor_is_the_least_that_restores_compatibility(shipped_run):
    run = shipped_run("two_of_three")
    bad = run.maps["status"].values.ravel() == 3
    factors = run.maps["alpha_factor"].values.ravel()
    assert np.isnan(factors[~bad]).all()
    states, factors = all_states("two-of-three")[bad], factors[bad]
    for factor in (1.5, 4, 40):
        scaled = study("two-of-three", barrier__alpha=f"{factor} * 0.5 * h")
        np.testing.assert_array_equal(safecert.query(scaled, states).margin > 0, factors < factor)


def test_causes_tell_own_rows_from_conflicts(shipped_run):
    causes = shipped_run("two_of_three").summary["incompatible"]
    assert sum(cause["nodes"] for cause in causes) == 112
    assert {cause["kind"] for cause in causes} == {"own", "conflict"}
    places = dict(zip(("beacon-0", "beacon-1", "beacon-2"), ([-0.7, 0], [0.7, 0], [0, 1.1])))

    def margin(names, state):
        each = {"place": [places[name] for name in names]}
        return safecert.query(
            study("two-of-three", backups__0__each=each, barrier__choose=1), state
        ).margin[0]

    for cause in causes:
        assert {row["backup"] for row in cause["rows"]} == set(cause["backups"])
        assert margin(cause["backups"], cause["state"]) <= 0
        if cause["kind"] == "conflict":
            assert all(margin([name], cause["state"]) > 0 for name in cause["backups"])


def test_a_seam_fails_where_no_node_does(certify):
    # One input moves the point sideways, and each disc wants it the other way at their crossing.
    clash = study(
        PLANE,
        system__dynamics=["a", "0.05 * y"],
        backups=discs([-0.6, 0.6]),
        barrier={"alpha": "500 * h"},
    )
    summary = certify(clash).summary
    seam = check(summary, "seams")
    assert (summary["counts"]["incompatible"], seam["result"]) == (0, "warn")
    np.testing.assert_allclose(np.abs(seam["state"]), [0, 0.8], atol=1e-5)


def test_requirements(certify):
    assert certify(study(LINE, requirements__contains=[[0], [1.2]])).verdict == "pass"
    summary = certify(study(LINE, requirements__contains=[[0], [1.9]])).summary
    assert (summary["verdict"], check(summary, "contains")["state"]) == ("fail", [1.9])
    assert certify(study(LINE, backups__0__set="-1 - x**2")).verdict == "fail"


def test_tight_rows_serve_an_empty_batch():
    barriers = barriers_of(problem_of(study("starter", barrier__active="tight")))
    for count in (0, 1):
        states = np.zeros((count, 2))
        rows = active_rows(barriers, states, barriers.values(states))
        assert (barriers.solve(rows).margin > 0).sum() == count
