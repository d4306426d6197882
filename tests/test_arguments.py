"""A wrong argument gives an InputError that names it, before any work and with nothing written."""

import errno

import numpy as np
import pytest
from matplotlib.figure import Figure

import safecert
from safecert import InputError, SafeCertError

STUDY = "starter"
RANGE = {"level": (0.1, 0.2)}

MISTAKES = [
    (lambda run: safecert.certify(STUDY, 5), "out must be a path, not 5"),
    (lambda run: safecert.certify(STUDY, "a\0b"), "out must be a path"),
    (lambda run: safecert.certify(STUDY, jobs="2"), "jobs must be a whole number .* not '2'"),
    (lambda run: run.study.scaled("2"), "the scale must be a finite number"),
    (lambda run: run.study.with_parameters(["force"]), "values must be a dict"),
    (lambda run: safecert.report(run.study), "a run must be a path, not <Study"),
    (lambda run: safecert.plot(run.study, "error"), "a run must be a path"),
    (lambda run: safecert.plot(run, None), "show must be text"),
    (lambda run: safecert.plot(run, axes=["v"], at={"x": "0"}), "x must be a finite number"),
    (lambda run: safecert.plot(run, out="x" * 300 + ".png"), "cannot write it"),
    (lambda run: safecert.prove(STUDY, budget=None), "the budget must be"),
    (lambda run: safecert.simulate(STUDY, trials=1.5), "trials must be a whole number"),
    (lambda run: safecert.query(STUDY, {"x": [0, 1], "v": [0]}), "not a row or a table"),
    (lambda run: safecert.query(STUDY, np.zeros((2, 2, 2))), "not a row or a table"),
    (lambda run: safecert.select(STUDY, 1.5), "from 1 to 3, not 1.5"),
    (lambda run: safecert.select(STUDY, 2, "few.toml", "file/a.png"), "file is not a folder"),
    (lambda run: safecert.select(STUDY, 2, "file/few.toml"), "file is not a folder"),
    (lambda run: safecert.sweep(STUDY, RANGE, "folder.png"), "is a folder"),
    (lambda run: safecert.sweep(STUDY, ["level"]), "vary must be a dict"),
    (lambda run: safecert.tune(STUDY, RANGE, "nowhere/best.toml"), "nowhere does not exist"),
    (lambda run: safecert.tune(STUDY, RANGE, evaluations=20.5), "evaluations must be"),
    (lambda run: safecert.tune(STUDY, RANGE, seed=-1), "seed must be"),
    (lambda run: safecert.compare(run, run, "file/a.png"), "file is not a folder"),
    (lambda run: safecert.init(5), "example must be text"),
]


@pytest.mark.parametrize(("call", "cause"), MISTAKES, ids=range(len(MISTAKES)))
def test_mistake(call, cause, shipped_run, tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / "folder.png").mkdir()
    with pytest.raises(InputError, match=cause):
        call(shipped_run("starter"))
    assert {path.name for path in tmp_path.rglob("*")} == {"file", "folder.png"}


def test_numpy_numbers_are_numbers():
    assert safecert.select(STUDY, np.int64(2), jobs=np.int64(1)).summary["count"] == 2


def test_a_full_disk_is_no_bad_input_and_spares_the_old_figure(shipped_run, tmp_path, monkeypatch):
    def fills_up(figure, path, **options):
        path.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "a.png").write_text("old")
    monkeypatch.setattr(Figure, "savefig", fills_up)
    with pytest.raises(SafeCertError, match=r"a\.png: cannot write it: No space") as error:
        safecert.plot(shipped_run("starter"), out="a.png")
    assert not isinstance(error.value, InputError)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
