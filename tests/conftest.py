import functools
import os
import sys
from types import SimpleNamespace

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest

import safecert
from safecert.cli import main
from safecert.support.collecting import spare_collections

spare_collections()  # As the command does. Otherwise collections take a tenth of the time.


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def shipped_run(tmp_path_factory):
    """Certifies a shipped study once. Tests must leave its folder as it is."""

    @functools.cache
    def run(name):
        return safecert.certify(name, tmp_path_factory.mktemp("run"), report=False)

    return run


@pytest.fixture
def certify(tmp_path_factory):
    return lambda study, **options: safecert.certify(
        study, tmp_path_factory.mktemp("run"), **({"report": False} | options)
    )


@pytest.fixture
def cli(monkeypatch, capsys):
    """Runs the command line in this process."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["safecert", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        out, err = capsys.readouterr()
        return SimpleNamespace(status=stop.value.code, out=out, err=err)

    return run
