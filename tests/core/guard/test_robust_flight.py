import json

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import safecert
from safecert import InputError, SafetyFilter

from disturbed import PLANTS
from examples import LINE, all_states, case, study, without_work


@pytest.mark.parametrize("name", PLANTS)
def test_no_pilot_and_no_disturbance_breaks_a_constraint(name):
    """The signals switch within the periods too."""
    plant, rng = PLANTS[name], np.random.default_rng(0)
    own = study(plant.tables, flight__period=0.05)
    found, safety, closest = safecert.query(own, all_states(own)), SafetyFilter(own), 1
    good = np.flatnonzero(found.status == "certified")
    for x in found.states[good[np.argsort(found.h_agg[good])[:4]]]:
        w = np.where(rng.random(len(plant.low)) < 0.5, plant.low, plant.high)
        for k in range(120):
            result = safety(x, [4 * np.sign(x[1] + 1e-9) if k % 60 < 40 else 4])
            assert result.guaranteed
            for _ in range(2):
                fresh = rng.uniform(-1, 2, len(w)).clip(0, 1) * np.subtract(plant.high, plant.low)
                w = np.where(plant.constant | (rng.random(len(w)) < 0.9), w, plant.low + fresh)
                path = solve_ivp(
                    lambda t, x, u=result.u[0], w=w: plant.field(x, u, w),
                    *((0, 0.025), x, "DOP853", np.linspace(0, 0.025, 5)),
                    rtol=1e-11,
                    atol=1e-12,
                ).y
                x, closest = path[:, -1], min(closest, plant.slack(path).min())
    assert 0 <= closest < 0.2


def test_the_qp_alone_meets_the_worst_rate():
    """Its row is `-(u + wind) >= -(1 - x)`, with the weakest brake or the strongest push."""
    loose = study(
        LINE,
        system__dynamics=["k * u + wind"],
        uncertainty={"wind": {"min": -0.1, "max": 0.2}, "k": {"min": 0.5, "max": 2}},
        backups=[{"set": "1 - x"}],
        barrier={},
    )
    assert SafetyFilter(loose)([0.9], [1]).u == pytest.approx([-0.1 / 0.5])
    assert SafetyFilter(loose)([0.5], [1]).u == pytest.approx([0.3 / 2])


def test_the_guard_remembers_across_a_disturbance_but_not_a_jump(monkeypatch):
    safety = SafetyFilter(case("double_integrator_gusty"))
    for gust, guaranteed in ((0.08, True), (0.1, False)):
        monkeypatch.undo()
        assert safety([-2, 0.5], [0]).u == pytest.approx([0])
        without_work(safety, monkeypatch, to_agree=4)
        after = [-1.99 + 2e-4 * gust, 0.5 + 0.02 * gust]
        assert safety(after, [0]).guaranteed == guaranteed


def test_the_guard_stops_its_claim_once_too_large_a_gust_breaks_a_constraint():
    """This one is outside the ball, but inside its box."""
    safety, x = SafetyFilter(case("double_integrator_gusty")), np.array([-1.0, 0.5])
    claims = []
    for _ in range(300):
        result = safety(x, [1.0])
        claims.append((x[0] > 0, result.guaranteed))
        push = result.u[0] + 0.07
        x = x + np.array([(x[1] + 0.07) * 0.02 + push * 2e-4, push * 0.02])
    assert (True, False) in claims
    assert (True, True) not in claims


def test_trials_add_disturbances_and_a_replay_keeps_them(tmp_path):
    gusty = case("double_integrator_gusty")
    trials = safecert.simulate(gusty, "run", trials=9).summary["trials"]
    assert 0 <= trials["min_constraint"] < 1e-3
    assert trials["guaranteed"] == trials["decisions"]
    stored = json.loads((tmp_path / "run/trials.json").read_text())["worst"]["disturbance"]
    assert np.hypot(stored["gust[0]"], stored["gust[1]"]).max() == pytest.approx(0.08)
    again = safecert.simulate(gusty, replay="run/trials.json").summary["replay"]
    assert (again["min_constraint"], again["checks"]) == (trials["min_constraint"], [])
    trusting = study(gusty, uncertainty__gust__norm=0)
    flown = safecert.simulate(trusting, replay="run/trials.json")
    assert "beyond this study's bounds" in flown.summary["replay"]["checks"][-1]["message"]
    with pytest.raises(InputError, match=r"its disturbance is of gust\[0\]"):
        safecert.simulate("double-integrator", replay="run/trials.json")
