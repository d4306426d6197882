"""What a run's folder holds, and how it survives faults."""

import errno
import json
import shutil
import signal
import subprocess
import time

import numpy as np
import pytest
import xarray
from filelock import FileLock

import safecert
from safecert import InputError, SafeCertError
from safecert.jobs.mapping import remote
from safecert.jobs.mapping.evaluator import ChunkEvaluator, narrowed
from safecert.storage.map.store import MapStore

from examples import COMMAND, LINE, PLANE, interruptible, run_command, study


def content(folder):
    files = [*(folder / "map.zarr").rglob("*"), folder / "summary.json"]
    return {str(file.relative_to(folder)): file.read_bytes() for file in files if file.is_file()}


@pytest.fixture
def folder(shipped_run, tmp_path):
    return shutil.copytree(shipped_run("double_integrator").path, tmp_path / "run")


def again(folder, **options):
    return safecert.certify("double-integrator", folder, report=False, **options)


@pytest.mark.filterwarnings("error")
def test_plain_xarray_opens_the_map(certify):
    grid = {"y": 0.5, "x": {"min": -2, "max": 2, "points": 8, "periodic": True}}
    run = certify(study(PLANE, grid=grid, input_bounds={"norm": 0.3}))
    maps = xarray.open_zarr(run.path / "map.zarr").load()
    assert maps["h_backup"].dims == ("backup", "y", "x")
    assert maps["x"].values.tolist() == [-2, -1.5, -1, -0.5, 0, 0.5, 1, 1.5]
    assert maps["h_backup"].sel(backup="disc", y=0.5, x=0.5) == 0.5
    assert maps["status"].dtype == np.int8
    assert maps["status"].attrs["flag_meanings"].split()[5] == "certified"
    assert np.nanmax(np.linalg.norm(maps["witness"], axis=0)) <= 0.3
    assert safecert.Study(maps.attrs["study"]).hash == maps.attrs["study_hash"]
    assert (
        json.loads((run.path / "summary.json").read_text(), parse_constant=pytest.fail)
        == run.summary
    )


def test_an_axis_may_have_a_variables_name(certify):
    system = {"states": ["margin", "input"], "inputs": ["a", "b"], "dynamics": ["a", "b"]}
    axis = {"min": -2, "max": 2, "points": 5}
    clash = study(
        PLANE,
        system=system,
        constraints={},
        backups=[{"set": "1 - margin**2 - input**2"}],
        grid={"margin": axis, "input": axis},
    )
    assert certify(clash).maps["margin"].dims == ("axis_margin", "axis_input")


def test_storing_keeps_signs():
    values = np.array([-1e-60, 1e-60, 0, -1e60, np.nan])
    np.testing.assert_array_equal(np.sign(narrowed(values)), np.sign(values))


def test_jobs_do_not_change_a_bit(certify):
    small = safecert.load("station-keeping").scaled(0.35)
    assert content(certify(small, jobs=1).path) == content(certify(small, jobs=3).path)


DAMAGE = {
    "missing chunk": lambda folder: (folder / "map.zarr/h_agg/c.0.2").unlink(),
    "cut chunk": lambda folder: (folder / "map.zarr/status/c.0.1").write_bytes(b"\2\1"),
    "swapped chunk": lambda folder: shutil.copy(
        folder / "map.zarr/status/c.0.0", folder / "map.zarr/status/c.0.5"
    ),
    "coordinates": lambda folder: shutil.rmtree(folder / "map.zarr/x/c"),
    "metadata": lambda folder: (folder / "map.zarr/margin/zarr.json").write_text("{"),
    "root metadata": lambda folder: (folder / "map.zarr/zarr.json").write_text("{"),
    "marker": lambda folder: (folder / "run.json").write_text(""),
    "torn ledger": lambda folder: (folder / "chunks.jsonl").write_bytes(
        (folder / "chunks.jsonl").read_bytes()[:-30]
    ),
    "altered ledger": lambda folder: _replace(
        folder / "chunks.jsonl", '"certified":', '"certified":1'
    ),
    "altered summary": lambda folder: _replace(
        folder / "summary.json", '"incompatible": 10', '"incompatible": 0'
    ),
    "no summary": lambda folder: (folder / "summary.json").unlink(),
}


def _replace(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


@pytest.mark.parametrize("kind", DAMAGE)
def test_damage_is_noticed_and_mended(kind, folder):
    whole = content(folder)
    DAMAGE[kind](folder)
    with pytest.raises(InputError):
        safecert.open_run(folder)
    again(folder)
    assert content(folder) == whole
    assert safecert.open_run(folder).verdict == "pass"


def test_a_map_that_was_cut_another_way_leaves_nothing_behind(folder, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("safecert.jobs.mapping.evaluator.axis_order", lambda problem: [0, 1])
        patch.setattr("safecert.jobs.mapping.mapping._engine", lambda: "another")
        assert content(again(tmp_path / "new").path).keys() != content(folder).keys()
    assert content(again(tmp_path / "new").path) == content(folder)


def test_a_full_disk_gives_no_verdict_and_resumes(folder, tmp_path, monkeypatch):
    write, evaluate, written, evaluated = MapStore.write, ChunkEvaluator.__call__, [], []

    def fills_up(self, index, maps):
        if len(written) >= 3:
            write(self, index, {"h_agg": maps["h_agg"]})
            raise OSError(errno.ENOSPC, "No space left on device")
        write(self, index, maps)
        written.append(index)

    with monkeypatch.context() as patch, pytest.raises(SafeCertError, match="No space left"):
        patch.setattr(MapStore, "write", fills_up)
        again(tmp_path / "new", jobs=1)
    with pytest.raises(InputError, match="unfinished"):
        safecert.open_run(tmp_path / "new")
    assert (xarray.open_zarr(tmp_path / "new/map.zarr")["status"][:, -1] == 0).all()
    monkeypatch.setattr(
        ChunkEvaluator, "__call__", lambda self, i: evaluated.append(i) or evaluate(self, i)
    )
    again(tmp_path / "new")
    assert sorted(written + evaluated) == list(range(7))
    assert content(tmp_path / "new") == content(folder)


@pytest.mark.parametrize("fault", ["never written", "removed later"])
def test_a_run_with_a_chunk_that_is_not_stored_gives_no_verdict(fault, tmp_path, monkeypatch):
    write = MapStore.write

    def faulty(self, index, maps):
        if index != 3 or fault == "removed later":
            write(self, index, maps)
        if index == 5:
            self.keep_only([0, 1, 2, 4, 5])

    with monkeypatch.context() as patch, pytest.raises(SafeCertError, match="1 chunk are missing"):
        patch.setattr(MapStore, "write", faulty)
        again(tmp_path / "run", jobs=1)
    with pytest.raises(InputError, match="unfinished"):
        safecert.open_run(tmp_path / "run")
    again(tmp_path / "run")
    assert safecert.open_run(tmp_path / "run").verdict == "pass"


def _wait_for_chunks(process, folder, count):
    ledger = folder / "chunks.jsonl"
    while not (ledger.exists() and ledger.read_bytes().count(b"\n") >= count):
        assert process.poll() is None, "the run ended before it could be disturbed"
        time.sleep(0.01)


@pytest.fixture(scope="module")
def slow(tmp_path_factory):
    """A study of many slow chunks, and what an unbroken run of it stores."""
    path = tmp_path_factory.mktemp("slow") / "slow.toml"
    path.write_text(safecert.load("starter").scaled(2).with_parameters({"steps": 200}).text)
    return path, content(safecert.certify(path, path.parent / "run", report=False).path)


@pytest.mark.parametrize(("stop", "status"), [(signal.SIGKILL, -9), (signal.SIGINT, 130)])
def test_a_stopped_run_resumes_bit_for_bit(stop, status, slow, tmp_path):
    arguments = ["certify", str(slow[0]), "--out", "run", "--no-report"]
    with interruptible(*arguments) as process:
        _wait_for_chunks(process, tmp_path / "run", 2)
        process.send_signal(stop)
        assert "Traceback" not in process.communicate()[1]
    assert process.returncode == status
    assert not (tmp_path / "run/summary.json").exists()
    resumed = run_command(*arguments, "--jobs", 1)
    assert "Resuming" in resumed.stderr
    assert content(tmp_path / "run") == slow[1]


@pytest.mark.parametrize("options", [[], ["--shared-disk"]])
def test_dask_survives_a_killed_worker(options, slow, tmp_path):
    dask, quiet = (
        [COMMAND[0], "-m", "dask"],
        {"stderr": subprocess.DEVNULL, "stdout": subprocess.DEVNULL},
    )
    common = [
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        "cluster.json",
    ]
    processes = [subprocess.Popen([*dask, "scheduler", "--port", "0", *common], **quiet)]
    try:
        processes += [
            subprocess.Popen([*dask, "worker", "--nthreads", "1", "--no-nanny", *common], **quiet)
            for _ in range(2)
        ]
        with pytest.importorskip("distributed").Client(
            scheduler_file="cluster.json", set_as_default=False
        ) as client:
            client.wait_for_workers(2, timeout=120)
            address = client.scheduler.address
        arguments = ["certify", str(slow[0]), "--out", "run", "--no-report", "--scheduler", address]
        processes.append(subprocess.Popen([*COMMAND, *arguments, *options], **quiet))
        _wait_for_chunks(processes[-1], tmp_path / "run", 3)
        processes[1].kill()
        assert processes[-1].wait(timeout=200) == 0
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert content(tmp_path / "run") == slow[1]


def test_a_worker_that_cannot_see_the_run_writes_nothing(folder, tmp_path, monkeypatch):
    distributed, write = pytest.importorskip("distributed"), remote._write
    whole = content(folder)
    with pytest.raises(InputError, match="needs --scheduler"):
        again("new", shared_disk=True)

    def elsewhere(code, index, work, job):
        return index, write(job[0], str(folder / "map.zarr"), *job[2:])

    options = {"n_workers": 1, "processes": False, "dashboard_address": None, "host": "127.0.0.1"}
    with distributed.LocalCluster(protocol="tcp://", **options) as cluster:
        with monkeypatch.context() as patch, pytest.raises(SafeCertError, match="cannot see"):
            patch.setattr("safecert.support.cluster._remotely", elsewhere)
            again("new", scheduler=cluster.scheduler_address, shared_disk=True)
        assert content(folder) == whole
        assert not (tmp_path / "new/summary.json").exists()
        again("new", scheduler=cluster.scheduler_address, shared_disk=True)
    assert content(tmp_path / "new") == whole


def test_another_study_needs_overwrite(folder):
    whole = content(folder)
    (folder / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="--overwrite"):
        safecert.certify(study(LINE), folder)
    assert content(folder) == whole
    safecert.certify(study(LINE), folder, overwrite=True, report=False)
    assert safecert.open_run(folder).study.states == ("x",)
    assert (folder / "notes.txt").read_text() == "mine"


def test_overwrite_spares_what_other_jobs_made_of_the_same_study(folder):
    whole = content(folder)
    safecert.simulate(folder, folder, trials=1, overwrite=True)
    safecert.prove(folder, folder, budget=0.1, overwrite=True)
    assert content(folder) == whole
    assert (folder / "trials.json").exists()
    with pytest.raises(InputError, match=r"--overwrite to remove its .*map\.zarr.*proof\.zarr"):
        safecert.prove(study(LINE), folder)
    safecert.prove(study(LINE), folder, budget=0.1, overwrite=True)
    assert not content(folder)


def test_an_unrelated_folder_is_left_alone(tmp_path):
    (tmp_path / "study.toml").write_text("mine")
    for out in (tmp_path, tmp_path / "study.toml", tmp_path / "study.toml/below"):
        with pytest.raises(InputError):
            safecert.certify(study(LINE), out, overwrite=True)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [
        ("study.toml", "mine")
    ]


def test_a_second_process_is_refused(folder):
    with FileLock(folder / ".lock"):
        result = run_command("certify", "double-integrator", "--out", folder, "--overwrite")
    assert (result.returncode, "another SafeCert process" in result.stderr) == (2, True)
    assert safecert.open_run(folder).verdict == "pass"


def test_a_grid_that_cannot_fit_is_refused_before_any_work(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: shutil._ntuple_diskusage(0, 0, 10**9))
    with pytest.raises(InputError, match=r"need about .* TB, but only 1.0 GB is free"):
        safecert.certify(safecert.load("station-keeping").scaled(20), tmp_path / "huge")
    assert not (tmp_path / "huge").exists()


@pytest.mark.parametrize("file", ["run.json", "map.zarr/zarr.json"])
def test_a_newer_format_is_refused(file, folder):
    _replace(folder / file, '"format_version": 1', '"format_version": 99')
    for job in (safecert.open_run, again):
        with pytest.raises(InputError, match="newer SafeCert"):
            job(folder)
