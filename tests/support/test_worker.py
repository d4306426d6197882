"""The second process must change no result, no error and no warning."""

import math
import os
import subprocess
import sys
import time
import warnings

import pytest

from safecert.support.worker import Task, deputy

from examples import LINE, study

pytestmark = pytest.mark.skipif(os.cpu_count() == 1, reason="one core gets no second process")


def answered(task):
    """Its result, once the second process has had its turn."""
    task._asked.exception(timeout=60)
    return task()


def test_work_goes_there_and_a_task_may_be_an_argument():
    with deputy("math"):
        there = Task(os.getpid)
        negated = Task(math.copysign, there, -1)
        assert -answered(negated) == there() != os.getpid()
    with deputy("math", wanted=False):
        assert Task(os.getpid)() == os.getpid()


def test_errors_and_warnings_arrive_here():
    with deputy("math"):
        with pytest.raises(ValueError, match=r"math domain|nonnegative"):
            answered(Task(math.sqrt, -1))
        with pytest.warns(UserWarning, match="mind the gap"):
            answered(Task(warnings.warn, "mind the gap"))
        assert answered(Task(print, "noise on its output")) is None
        assert answered(Task(lambda: "cannot be sent")) == "cannot be sent"
        assert answered(Task(os.getpid)) != os.getpid()


def test_its_death_loses_nothing():
    with deputy("math"):
        os.kill(answered(Task(os.getpid)), 9)
        assert answered(Task(os.getpid)) == os.getpid()
    with deputy("no_such_module"):
        assert answered(Task(math.sqrt, 4)) == 2


def test_it_does_not_outlive_its_block():
    with deputy("math"):
        pid = answered(Task(os.getpid))
        Task(time.sleep, 600)
    with pytest.raises(ProcessLookupError):
        os.kill(pid, 0)


def test_the_command_writes_the_same_with_it_and_without(tmp_path):
    flight = {"start": [1], "duration": 2, "step": 0.05, "nominal": "1"}
    (tmp_path / "line.toml").write_text(study(LINE, simulation=flight).text)
    written = []
    for jobs in "12":
        command = [sys.executable, "-m", "safecert", "certify", "line.toml", "--jobs", jobs]
        assert subprocess.run([*command, "--out", jobs], capture_output=True).returncode == 0
        written.append((tmp_path / jobs / "summary.json").read_text())
    assert written[0] == written[1]
