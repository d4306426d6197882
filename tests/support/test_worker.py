"""A worker process must change no result, no error and no warning."""

import math
import os
import subprocess
import sys
import time
import warnings

import pytest

from safecert.support.worker import Task, worker

from examples import LINE, study

pytestmark = pytest.mark.skipif(os.cpu_count() == 1, reason="one core gets no second process")


def answered(task):
    """Return the task's result, once the worker has had its turn."""
    task._asked.exception(timeout=60)
    return task()


def test_work_goes_to_the_worker_and_a_task_may_be_an_argument():
    with worker("math"):
        there = Task(os.getpid)
        negated = Task(math.copysign, there, -1)
        assert -answered(negated) == there() != os.getpid()
    with worker("math", wanted=False):
        assert Task(os.getpid)() == os.getpid()


def test_errors_and_warnings_arrive_here():
    with worker("math"):
        with pytest.raises(ValueError, match=r"math domain|nonnegative"):
            answered(Task(math.sqrt, -1))
        with pytest.warns(UserWarning, match="mind the gap"):
            answered(Task(warnings.warn, "mind the gap"))
        assert answered(Task(print, "noise on its output")) is None
        assert answered(Task(lambda: "cannot be sent")) == "cannot be sent"
        assert answered(Task(os.getpid)) != os.getpid()


def test_the_workers_death_loses_nothing():
    with worker("math"):
        os.kill(answered(Task(os.getpid)), 9)
        assert answered(Task(os.getpid)) == os.getpid()
    with worker("no_such_module"):
        assert answered(Task(math.sqrt, 4)) == 2


def test_the_worker_does_not_outlive_its_block():
    with worker("math"):
        pid = answered(Task(os.getpid))
        Task(time.sleep, 600)
    with pytest.raises(ProcessLookupError):
        os.kill(pid, 0)


def test_the_command_writes_the_same_with_a_worker_and_without(tmp_path):
    flight = {"start": [1], "duration": 2, "step": 0.05, "nominal": "1"}
    (tmp_path / "line.toml").write_text(study(LINE, simulation=flight).text)
    written = []
    for jobs in "12":
        command = [sys.executable, "-m", "safecert", "certify", "line.toml", "--jobs", jobs]
        assert subprocess.run([*command, "--out", jobs], capture_output=True).returncode == 0
        written.append((tmp_path / jobs / "summary.json").read_text())
    assert written[0] == written[1]
