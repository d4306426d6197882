"""With a period, boxes and cells are about the held flow, and a stored proof says so."""

import shutil

import numpy as np
import pytest
import zarr
from scipy.integrate import solve_ivp

import safecert
from safecert.study import problem_of

from examples import LINE, case, study
from flown import assert_recoverable, points_of


def overshoot(x, v, period):
    """Return how far the held cart of `within_ignores_period` gets, by its exact motion."""
    t, furthest = np.linspace(0, period, 201), -np.inf
    for _ in range(round(8 / period)):
        u = np.clip(-4 * x - 2 * v, -6, 6)
        path = x + v * t + u * t**2 / 2
        x, v, furthest = path[-1], v + u * period, max(furthest, path.max())
    return furthest


def test_a_box_that_only_the_continuous_flow_recovers(cli):
    cart, box = case("within_ignores_period"), {"states": [-0.9, 0], "within": [0.5, 0.1]}
    held = safecert.query(cart, **box)
    assert (held.verdict, held.within.tolist()) == ("fail", ["refuted"])
    assert overshoot(*held.explain(0)["within"]["counterexample"], 0.25) > 0.3
    assert safecert.query(study(cart, flight=None), **box).within == ["proved"]
    assert overshoot(-1.4, -0.1, 0.05) < 0.3
    quick = safecert.query(study(cart, flight__period=0.05), **box).explain(0)["within"]
    assert quick["reason"] == "every state of it is recoverable with each input held for 0.05"
    required = study(cart, requirements={"contains": [[-0.9, 0]], "within": [0.5, 0.1]})
    assert "within" in [
        check["name"]
        for check in safecert.certify(required, "run", report=False).summary["checks"]
        if check["result"] == "fail"
    ]


@pytest.mark.parametrize("handover", [120, 200])
def test_a_box_is_proved_across_a_switch_of_gains(handover):
    approach = study(case("rendezvous_small_box"), parameters__handover=handover)
    found = safecert.query(approach, [-800, -300, 0, 0], within=[1, 1, 0.01, 0.01], budget=600)
    assert found.within == ["proved"]


@pytest.mark.parametrize("flight", [None, {"period": 0.1}])
def test_a_box_is_refuted_by_a_flow_that_escapes(flight):
    vessel = study(case("runaway_box"), flight=flight)
    found = safecert.query(vessel, [1.3, 0], within=[0.5, 0.05]).explain(0)["within"]
    assert found["result"] == "refuted"

    # The heat only rises, so it can stand for the time, which is then the first entry.
    def by_heat(heat, y):
        return np.array([1, -y[1]]) / (np.exp(heat) - 3 * (heat - y[1]))

    heat, jacket = found["counterexample"]
    assert 0 < solve_ivp(by_heat, (heat, 51), [0, jacket], rtol=1e-9).y[0, -1] < 5
    assert safecert.query(vessel, [0.5, 0], within=[0.05, 0.05]).within == ["proved"]


def test_a_proof_is_of_the_held_flow_and_says_so(cli):
    cart = safecert.load(case("within_ignores_period"))
    proof = safecert.prove(cart, "run", work=3)
    assert (proof.summary["flow"], proof.summary["period"]) == ("held", 0.25)
    assert "with each input held for 0.25" in proof.summary["claim"]
    assert "held" in proof.summary["backups"][0]["premises"]
    assert proof.summary["proved_share"] > 0.6
    points = points_of(
        proof.cells.lower.values, proof.cells.upper.values, 400, np.random.default_rng(0)
    )
    assert_recoverable(problem := problem_of(cart), problem.backups[0], points)
    assert "with each input held for 0.25" in cli("verify", "run").out
    assert "for the held flow" in cli("query", "run", "--state=-0.5,0", "--run", "run").out


def test_a_proof_that_gives_no_period_is_for_continuous_time(cli, tmp_path):
    """Such a proof is made here by moving one of the study without its period into its folder."""
    cart = safecert.load(case("within_ignores_period"))
    safecert.prove(study(case("within_ignores_period"), flight=None), "other", work=3)
    safecert.prove(cart, "run", work=0.1)
    shutil.rmtree("run/proof.zarr")
    shutil.move("other/proof.zarr", "run")
    group = zarr.open_group(tmp_path / "run/proof.zarr", mode="r+")
    summary = {k: v for k, v in group.attrs["summary"].items() if k not in ("period", "flow")}
    group.attrs.update(study=cart.text, study_hash=cart.hash, summary=summary)
    assert (safecert.verify("run").verdict, safecert.verify("run").summary["period"]) == (
        "pass",
        None,
    )
    entry = safecert.query(cart, [-1.4, -0.1], run="run").explain(0)
    assert (entry["proved"], entry["proof_flow"], entry["status"]) == (
        True,
        "continuous",
        "fragile",
    )

    # Its cells do not pass for the held flow, and a new proof does not take them over.
    group.attrs.update(summary=summary | {"period": 0.25})
    assert safecert.verify("run").verdict == "fail"
    group.attrs.update(summary=summary)
    assert safecert.prove(cart, "run", work=1).summary["flow"] == "held"
    assert not safecert.query(cart, [-1.4, -0.1], run="run").proved[0]


def test_a_set_with_no_controller_has_no_held_flow():
    bare = study(LINE, backups=[{"set": "0.25 - x**2"}], flight={"period": 0.1})
    found = safecert.query(bare, [0], within=0.1).explain(0)["within"]
    assert (found["result"], "controller" in found["reason"]) == ("undecided", True)
    assert safecert.prove(bare, "run", work=1).summary["cells"] == 0
