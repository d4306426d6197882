import csv
import json

import numpy as np
import pandas
import pytest

import safecert
from safecert import InputError

from examples import LINE, PLANE, check, study


def test_query_explains_a_state():
    answers = safecert.query("double-integrator", [[-1, 1], [-0.3, 1], [0.2, 0], [-3, 1.8]])
    assert answers.status.tolist() == ["certified", "outside", "unsafe", "outside"]
    assert answers.h_agg == pytest.approx([0.5, -0.2, -0.2, -0.3])
    limits = [tuple(entry["limit"].values()) for entry in answers.summary["states"]]
    assert limits[1:] == [("brake", "wall", 1.0), (None, "wall", 0.0), ("brake", "set", 1.5)]
    assert (answers.witness[0], answers.omega[0], answers.first_exit) == (-1, 0, 1)


def test_least_omega_in_closed_form():
    # At x = 0.1 the near set allows u <= 1. The far one has c = -8 and the rate 6 u.
    sets = [{"set": "1 - (x - 0.1)**2"}, {"set": "1 - (x - 3.1)**2"}]
    assert safecert.query(study(LINE, backups=sets), [0.1]).omega[0] == pytest.approx(
        (5 * 8 - 6) / 9
    )


def test_query_does_not_pass_a_study_whose_premise_fails():
    answers = safecert.query("pendulum-flawed", [0, 0])
    assert (answers.status[0], answers.verdict) == ("certified", "fail")


def test_query_of_a_plan(tmp_path, cli):
    (tmp_path / "plan.csv").write_text("t;V;X\n0;0;-2\n\n1;1;-1,5\n2;1,4;-0,5\n3;0;-1\n")
    result = cli("query", "double-integrator", "--states", "plan.csv", "--out", "rows.csv")
    assert result.status == 1
    assert "first leaves the certified set at index 2 (line 5)" in result.out
    with (tmp_path / "rows.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["status"] for row in rows] == ["certified", "certified", "outside", "certified"]
    assert [float(row["time"]) for row in rows] == [0, 1, 2, 3]
    assert float(rows[2]["h_agg"]) == pytest.approx(-0.48)
    assert (
        cli(
            "query", "double-integrator", "--states", "plan.csv", "--out", "plan.csv", "--overwrite"
        ).status
        == 2
    )
    result = cli("query", "double-integrator", "--state", "-1,0", "--json")
    assert (result.status, json.loads(result.out)["states"][0]["h_agg"]) == (0, pytest.approx(1))


def test_a_state_may_be_given_by_name(cli):
    result = cli("query", "double-integrator", "--state", "v=1, x=-1", "--json")
    assert json.loads(result.out)["states"][0]["state"] == [-1, 1]


MISSING = np.ma.masked_array([-2.0, 0.0], [False, True])  # Without the mask, this state is safe.


@pytest.mark.parametrize(
    "state", [MISSING, [MISSING], {"x": MISSING[:1], "v": MISSING[1:]}, np.array([-2, 5j])]
)
def test_a_masked_or_complex_state_is_never_read_as_a_safe_one(state):
    with pytest.raises(InputError, match=r"v is nan|real numbers"):
        safecert.query("double-integrator", state)


def test_the_filter_falls_back_on_a_masked_state():
    assert safecert.SafetyFilter("double-integrator")(MISSING, [1]).status == "fallback"


def test_labelled_columns_are_matched_by_name():
    frame = pandas.DataFrame({"v": [0.5], "x": [-2.0]})
    assert safecert.query("double-integrator", frame).states.tolist() == [[-2, 0.5]]
    assert safecert.SafetyFilter("double-integrator")(
        frame.iloc[0], {"u": 0.25}
    ).h == pytest.approx(1)
    with pytest.raises(InputError, match="no entry is named 'x'"):
        safecert.query("double-integrator", frame.rename(columns={"x": "position"}))


def test_premises_are_checked_for_states_before_the_grids_time(cli, tmp_path):
    # A rock passes through the set at y = -30, which is time.
    swept = study(
        PLANE,
        system__dynamics=["a", 1],
        constraints__field="norm([x, y + 30]) - 1",
        backups=[{"set": "0.25 - x**2", "controller": ["-x", 0], "horizon": 1}],
    )
    later, earlier = (safecert.query(swept, [0, y]) for y in (0, -40))
    assert (later.status, earlier.status) == ("certified", "certified")
    assert (later.verdict, earlier.verdict) == ("pass", "fail")
    assert [check["name"] for check in earlier.failed_premises] == ["containment"]
    (tmp_path / "swept.toml").write_text(swept.text)
    assert "checked for -2.02 <= y" in cli("query", "swept.toml", "--state", "0,0").out


def test_a_state_held_by_a_set_that_the_audit_cannot_find_fails():
    speck = study(PLANE, backups__0__set="where(abs(x - 0.3) + abs(y) < 1e-9, 1, -1)")
    answers = safecert.query(speck, [0.3, 0])
    assert (answers.h_agg, answers.verdict) == (1, "fail")
    assert "could not find" in answers.failed_premises[0]["message"]


def test_a_far_state_does_not_hide_a_fault_near_the_grid():
    rock = study(
        PLANE,
        system__dynamics=["a", "0.1 * (y > 5)"],
        constraints__field="norm([x, y - 8]) - 1",
        backups=[{"set": "0.25 - x**2", "controller": ["-x", 0]}],
    )
    for states in ([0, 0], [[0, 0], [0, -1e7]]):
        assert check(safecert.query(rock, states).summary, "containment")["result"] == "fail"
