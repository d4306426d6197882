"""Studies and state tables as people save them, and studies built in Python."""

import contextlib
import csv
import pickle
import random

import casadi
import numpy as np
import pandas
import pytest

import safecert
from safecert import InputError
from safecert.graph import evaluate
from safecert.study import default_folder, problem_of
from safecert.tables import read_states, write_table

from examples import LINE, PLANE, study, tables

SAVED = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "nbsp": lambda text: text.replace(" ", "\u00a0").encode(),
    "minus": lambda text: text.replace("-", "\u2212").encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_saved_study(form, tmp_path):
    clean = safecert.load("station-keeping")
    path = tmp_path / "étude 軌道.toml"
    path.write_bytes(SAVED[form](clean.text))
    assert safecert.load(path).text == clean.text


TABLES = [
    "x,v\n-1.5,2\n0.25,-3e-2\n",
    "v;x\n2;-1,5\n-3e-2;0,25\n",
    "sep=;\nx;v\n-1,5;2\n0,25;-0,03",
    "Plan é for x and v\n\nt\tV\tnote\t X \n0\t2\ta, b\t-1.5\n\n\t\t\t\n1\t-.03\t\t+.25\n",
    'x,v,\n"-1,5",2,\n"0,25","-0,03",\n',
    "# x v\n-1.5 2\n0.25 -0.03\n",
    "-1.5,2\n0.25,-0.03\n",
    ",x,v\n0,-1.5,2\n# halfway\n1,0.25,-0.03\n",
]


@pytest.mark.parametrize("form", ["bom", "utf-16", "code page", "cr", "minus"])
@pytest.mark.parametrize("text", TABLES, ids=range(len(TABLES)))
def test_saved_table(text, form, tmp_path):
    (tmp_path / "plan.csv").write_bytes(SAVED[form](text))
    assert read_states(tmp_path / "plan.csv", ("x", "v"))[0].tolist() == [[-1.5, 2], [0.25, -0.03]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x,v\n1,5,2,5\n", ":2: has 4 cells.*semicolons"),
        ("x,v\n1\n", ":2: has 1 cells"),
        ("x,v\n1,\n", "column 'v'.*empty"),
        ("x,v\n1,nan\n", "not a plain number"),
        ("x,v\n#N/A,1\n", "not a plain number"),
        ("x,v\nm,m/s\n1,2\n", ":2: column 'x'"),
        ("x;v\n1.23,5;2\n", "not a plain number"),
        ("x;v\n1,5;2.5\n", "decimal point"),
        ("x\tv\n1,234\t2\n", "thousands"),
        ("x,v,x\n1,2,3\n", "more than one"),
        ("x,speed\n1,2\n", "no column is named 'v'"),
        ("x [km],v [km/s]\n1,2\n", "units"),
        ("1,2,3\n", "no column"),
        ("x,v\n", "no states"),
        ("", "empty"),
    ],
)
def test_ambiguous_table(text, cause, tmp_path):
    (tmp_path / "plan.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_states(tmp_path / "plan.csv", ("x", "v"))


def test_case_decides_where_it_must(tmp_path):
    (tmp_path / "plan.csv").write_text("V,v\n1,2\n")
    assert read_states(tmp_path / "plan.csv", ("v", "V"))[0].tolist() == [[2, 1]]


def test_fuzzed_tables_raise_only_input_errors(tmp_path):
    rng, read = random.Random(0), 0
    for _ in range(1500):
        text = list(rng.choice(TABLES))
        for _ in range(rng.randint(1, 4)):
            text[rng.randrange(len(text))] = rng.choice(["", *'",;\t\n .e-x9#\0é'])
        (tmp_path / "plan.csv").write_text("".join(text), encoding="utf-8")
        with contextlib.suppress(InputError):
            states, lines, _ = read_states(tmp_path / "plan.csv", ("x", "v"))
            assert states.shape == (len(lines), 2)
            assert np.isfinite(states).all()
            read += 1
    assert read > 30


def test_written_text_is_never_a_formula(tmp_path):
    write_table(tmp_path / "out.csv", ["=a", "b"], [["@SUM(1)", -1.5], [" -x", float("nan")]])
    with (tmp_path / "out.csv").open() as file:
        assert list(csv.reader(file)) == [["'=a", "b"], ["'@SUM(1)", "-1.5"], ["' -x", ""]]


def test_numpy_arrays_and_pickling():
    built = study(PLANE, parameters={"M": np.eye(2) * np.float32(2), "n": np.int64(3)})
    assert built.parameters == {"M": [[2, 0], [0, 2]], "n": 3}
    assert pickle.loads(pickle.dumps(built)).hash == built.hash


def test_casadi_dynamics_reproduce_from_the_run_folder(certify):
    x, u = casadi.MX.sym("x", 2), casadi.MX.sym("u", 2)
    drag = casadi.if_else(x[0] > 0, casadi.fmin(x[0] ** 2, 1), -casadi.tanh(x[0])) * 0.1
    rate = casadi.vertcat(
        u[0] / (2 + casadi.cos(x[1])) - drag, u[1] - 0.1 * casadi.fabs(x[1]) ** 2.5
    )
    function = casadi.Function("f", [x, u], [rate])
    run = certify(study(PLANE, system__dynamics=function, parameters={"w_0": 1}))
    plant = problem_of(safecert.load(run.path / "study.toml")).plant
    points = np.random.default_rng(0).normal(size=(50, 4))
    expected = np.array(function(points[:, :2].T, points[:, 2:].T)).T
    np.testing.assert_allclose(
        evaluate(plant.dynamics, plant.x + plant.u, points), expected, atol=1e-14
    )
    with pytest.raises(InputError, match=r"must take x \(1 entries\)"):
        study(LINE, system__dynamics=function)


def test_edits_keep_comments_and_change_the_hash():
    original = safecert.load("station-keeping")
    changed = original.with_parameters({"gamma": 0.1, "radii[1]": "4 + 0.5", "steps": 20}).scaled(
        0.5
    )
    assert changed.parameters["radii"] == [4.75, 4.5, 4.15, 3.85]
    assert problem_of(changed).backups[0].steps == 20
    assert problem_of(changed).grid.shape == (20, 12, 20, 18)
    assert changed.text.count("#") == original.text.count("#")
    assert changed.hash != original.hash == safecert.Study("# note\n" + original.text).hash
    with pytest.raises(InputError, match="Did you mean 'gamma'"):
        original.with_parameters({"gama": 1})


@pytest.mark.parametrize("name", ["../../up", "/", "..", "a\\b:c", "x" * 1000])
def test_a_name_cannot_leave_the_reports_folder(name):
    folder = default_folder(safecert.Study.from_dict(tables(LINE, name=name)))
    assert folder.resolve().parent == folder.parent.resolve()
    assert str(folder.parent) == "reports"


def test_grouped_digits_and_the_studys_own_units(tmp_path):
    for text in ('x (m),v [m/s]\n"-1,200.50",2\n', "x [m];v\n-1.200,5;2\n"):
        (tmp_path / "plan.csv").write_text(text)
        assert safecert.query("starter", "plan.csv").states.tolist() == [[-1200.5, 2]]
    (tmp_path / "plan.csv").write_text("r [m],theta,r_dot,theta_dot\n1100,0,0,0\n")
    with pytest.raises(InputError, match="own units"):  # it shows metres, but works in radii
        safecert.query("station-keeping", "plan.csv")


def test_labelled_columns_are_matched_by_name():
    frame = pandas.DataFrame({"v": [0.5], "x": [-2.0]})
    assert safecert.query("double-integrator", frame).states.tolist() == [[-2, 0.5]]
    assert safecert.SafetyFilter("double-integrator")(
        frame.iloc[0], {"u": 0.25}
    ).h == pytest.approx(1)
    with pytest.raises(InputError, match="no entry is named 'x'"):
        safecert.query("double-integrator", frame.rename(columns={"x": "position"}))
