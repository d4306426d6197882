"""Stored proofs: resuming them, repeating them on any machines, and verifying them."""

import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import zarr

import safecert
from safecert import InputError
from safecert.jobs.prove.stored import StoredProof, checksums
from safecert.steering.cover.attempts import Attempts

from examples import centre_pendulum

FORMAT_1 = Path(__file__).parents[2] / "formats/1"


def _cells(proof):
    return np.c_[proof.cells["lower"], proof.cells["upper"], proof.cells["backup"]]


def test_work_gives_the_same_cells_whatever_the_threads_or_the_cluster():
    distributed = pytest.importorskip("distributed")
    found = [safecert.prove("starter", f"run{jobs}", work=5, jobs=jobs) for jobs in (1, 3)]
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.LocalCluster(host="127.0.0.1", **options) as cluster:
        found.append(safecert.prove("starter", "far", work=5, scheduler=cluster.scheduler_address))
    assert found[0].summary["cells"] > 1000
    assert not found[0].summary["finished"]
    for other in found[1:]:
        np.testing.assert_array_equal(_cells(other), _cells(found[0]))


def test_an_interrupted_proof_keeps_its_cells_and_goes_on(monkeypatch):
    attempt, calls = Attempts.__call__, []

    def interrupted(self, batch):
        calls.append(len(batch))
        if sum(calls) > 3000:
            raise KeyboardInterrupt
        return attempt(self, batch)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Attempts, "__call__", interrupted)
        safecert.prove("starter", "run", work=100, jobs=1)
    before = StoredProof(Path("run")).cells
    after = safecert.prove("starter", "run", work=5)
    assert 100 < len(before) < after.summary["cells"]
    np.testing.assert_array_equal(after.cells["lower"][: len(before)], before.lower)
    assert after.summary["proved_share"] > 0.99
    low, high = after.cells["lower"].values, after.cells["upper"].values
    centres = ((low + high) / 2)[::20, None]
    assert ((low < centres) & (centres < high)).all(axis=2).sum(axis=1).max() == 1


def test_a_killed_proof_keeps_its_cells(tmp_path):
    command = [sys.executable, "-m", "safecert", "prove", "cart-pole", "--out", "run"]
    process = subprocess.Popen([*command, "--budget", "600"], stderr=subprocess.DEVNULL)
    while not (tmp_path / "run/proof.zarr").exists() and process.poll() is None:
        time.sleep(0.05)
    process.kill()
    process.wait()
    if (tmp_path / "run/proof.zarr").exists():  # Act as if it was killed in mid swap.
        (tmp_path / "run/proof.zarr").rename(tmp_path / "run/.proof.zarr.partial.old")
    stored = json.loads((tmp_path / "run/.proof.zarr.partial.old/zarr.json").read_text())
    before, after = stored["attributes"]["summary"], safecert.prove("cart-pole", "run", work=0.1)
    assert after.summary["work"] > before["work"] > 0.1
    assert after.summary["cells"] >= before["cells"]


@pytest.fixture
def proved():
    proof = safecert.prove(centre_pendulum(), "run", work=1)
    return zarr.open_group(proof.path / "proof.zarr", mode="r+"), proof.summary["cells"]


def test_a_sound_proof_is_verified(proved, cli):
    result = cli("verify", "run", "--json")
    assert (result.status, json.loads(result.out)["verified"]) == (0, proved[1])
    assert safecert.verify(shutil.copytree(FORMAT_1, "old")).verdict == "pass"
    assert "holds no proof" in cli("verify", "nowhere").err


def test_an_altered_cell_is_named(proved, cli):
    group, count = proved
    group["upper"][7] = (group["lower"][7] + group["upper"][7]) / 2
    group["upper"][9] = [3.3, 1.1]
    result = cli("verify", "run")
    assert (result.status, f"{count - 1:,} of {count:,}" in result.out) == (1, True)
    faults = {f["cell"]: f["fault"] for f in safecert.verify("run").summary["faults"]}
    assert faults == {
        7: "it was altered, though it still holds",
        9: "it was altered, and it cannot be proved",
    }
    with pytest.raises(InputError, match="has been altered"):
        safecert.query(centre_pendulum(), [0, 0], run="run")
    safecert.prove(centre_pendulum(), "run", work=0.1)
    assert safecert.verify("run").verdict == "pass"


@pytest.mark.parametrize(
    ("name", "value", "fault"),
    [("upper", [3.3, 1.1], "cannot be proved"), ("upper", 1e9, "no box"), ("backup", 5, "backup")],
)
def test_a_forged_cell_is_named_too(name, value, fault, proved):
    proved[0][name][3] = value
    proved[0]["checksum"][:] = checksums(StoredProof(Path("run")).cells)
    (found,) = safecert.verify("run").summary["faults"]
    assert (found["cell"], fault in found["fault"]) == (3, True)
