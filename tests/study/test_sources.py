"""Studies as people save them, and studies built in Python."""

import pickle

import casadi
import numpy as np
import pytest

import safecert
from safecert import InputError
from safecert.core.graph import evaluate
from safecert.study import default_folder, problem_of

from examples import LINE, PLANE, SAVED, study, tables


@pytest.mark.parametrize("form", SAVED)
def test_saved_study(form, tmp_path):
    clean = safecert.load("station-keeping")
    path = tmp_path / "étude 軌道.toml"
    path.write_bytes(SAVED[form](clean.text))
    assert safecert.load(path).text == clean.text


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
