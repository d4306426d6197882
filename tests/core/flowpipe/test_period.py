"""What a period does to a certificate."""

import json

import numpy as np
import pytest

import safecert
from safecert.study import earlier_edition

from examples import LINE, PLANE, all_states, case, check, study


def _held_pendulum(states, period):
    """The least slack of each held flow, or a negative number if it does not arrive in time."""

    def field(x, u):
        return np.array([x[1], 9.81 * np.sin(x[0]) - 0.1 * x[1] + u])

    def level(x):
        e = np.arctan2(np.sin(x[0]), np.cos(x[0]))
        return 0.1 - (10 * e**2 + 2 * e * x[1] + 0.4 * x[1] ** 2)

    x, h = states.T, period / 40
    slack = np.minimum(np.cos(x[0]) - 0.3, 9 - x[1] ** 2)
    best = np.minimum(slack, level(x))
    for _ in range(round(2 / period)):
        u = np.clip(-25 * np.arctan2(np.sin(x[0]), np.cos(x[0])) - 7 * x[1], -5, 5)
        for _ in range(40):
            a = field(x, u)
            b = field(x + h / 2 * a, u)
            c = field(x + h / 2 * b, u)
            x = x + h / 6 * (a + 2 * b + 2 * c + field(x + h * c, u))
            slack = np.minimum(slack, np.minimum(np.cos(x[0]) - 0.3, 9 - x[1] ** 2))
        best = np.maximum(best, np.minimum(slack, level(x)))
    return best


def test_just_the_nodes_that_held_flows_recover_stay_certified(certify):
    plain = safecert.load(case("pendulum"))
    before, run = certify(plain), certify(plain.with_parameters({"period": 0.25}))
    np.testing.assert_array_equal(run.maps["h_agg"], before.maps["h_agg"])
    np.testing.assert_array_equal(run.maps["margin"], before.maps["margin"])
    was, now = (r.maps["status"].values.ravel() == 5 for r in (before, run))
    np.testing.assert_array_equal(now, was & (_held_pendulum(all_states(plain), 0.25) >= 0))
    assert now.sum() > 300


def test_a_node_that_the_period_excludes_is_fragile_and_says_so(certify):
    """From 0.3 to 0.5, a period of full input overshoots the set, or the wall behind it."""
    tight = study(
        LINE,
        constraints={"wall": "x + 0.06"},
        backups__0__set="0.05**2 - x**2",
        backups__0__controller="saturate(-8 * x - 40 * max(x - 0.1, 0))",
        flight__period=0.2,
        grid__x={"min": 0, "max": 0.7, "points": 141},
    )
    run = certify(tight)
    assert run.summary["fragile"]["causes"] == {"period": run.summary["counts"]["fragile"]}
    assert run.summary["fragile"]["shorter_period"] == {"period": 0.05, "share": 1}
    answer = safecert.query(tight, [0.125])
    assert answer.status == "fragile"
    assert "input held" in json.dumps(answer.summary)
    assert safecert.query(tight, [0.2]).status == "certified"


def test_a_set_with_no_controller_certifies_nothing_in_flight(certify):
    run = certify(study(PLANE, flight__period=0.1))
    assert run.summary["counts"]["certified"] == 0
    assert list(run.summary["fragile"]["causes"]) == ["no_controller"]
    assert "controller" in check(run.summary, "no_controller")["advice"]


@pytest.mark.parametrize("period", [None, 0.1])
def test_the_terminal_and_the_report_say_which_time_it_is_for(period, cli, tmp_path):
    path = tmp_path / "line.toml"
    path.write_text(study(LINE, **({"flight__period": period} if period else {})).text)
    out = " ".join(cli("certify", path, "--out", "run").out.split())
    top = (tmp_path / "run/report.html").read_text().split("<h2")[0]
    for text, held in ((out, "held for 0.1"), (top.replace("<code>", ""), "runs every 0.1")):
        assert ("continuous time only" in text and "add [flight]" in text) == (not period)
        assert (held in text) == bool(period)


# As SafeCert 0.1.1 gave them.
EARLIER = {
    "attitude": "c4c405799b9029b3",
    "cart-pole": "2f456e32738ed3be",
    "double-integrator": "cdd56f6fbd48df48",
    "pendulum-flawed": "7f9e89420a683e74",
    "starter": "21651c55f2d1faf0",
    "station-keeping": "b7cc1d949ce5af7a",
    "station-keeping-tuned": "295733263aed7ea8",
    "two-of-three": "0029b0e1d3b247d9",
}


def test_every_shipped_study_has_a_period_and_knows_its_earlier_self():
    assert {name: earlier_edition(safecert.load(name)).hash[:16] for name in EARLIER} == EARLIER


def test_an_earlier_folder_of_a_shipped_name_keeps_working(cli, tmp_path):
    earlier = earlier_edition(safecert.load("double-integrator"))
    safecert.certify(earlier, "run", report=False)
    safecert.prove(earlier, "run", budget=1)
    (tmp_path / "run/notes.txt").write_text("mine")
    kept = [tmp_path / "run" / name for name in ("notes.txt", "study.toml", "proof.zarr/zarr.json")]
    stored = [path.read_bytes() for path in kept]
    asked = cli("query", "double-integrator", "--state", "-2,0.5", "--run", "run")
    assert (asked.status, "proved cell" in asked.out) == (0, True)
    again = cli("certify", "double-integrator", "--out", "run", "--no-report")
    assert again.status == 0
    assert "before it had a period" in " ".join(again.err.split())
    assert "continuous time only" in " ".join(again.out.split())
    assert [path.read_bytes() for path in kept] == stored
    assert safecert.certify("double-integrator", "run", overwrite=True, report=False).summary[
        "period"
    ]
