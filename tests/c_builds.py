"""Builds generated C, and calls it from Python. A test that lacks a tool says so, and skips."""

import ctypes
import shutil
import subprocess

import numpy as np
import pytest

STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
BITS = {"GUARANTEED": 1, "GUARD_ACTED": 2, "FALLBACK": 4, "REDUNDANT": 8, "RESTARTED": 16}


def run(program, *arguments, cwd=None, fails=False):
    """What a program printed. It must succeed, unless it `fails`."""
    if "/" not in program and not shutil.which(program):
        pytest.skip(f"{program} is not installed")
    command = [program, *map(str, arguments)]
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=1800)
    assert bool(done.returncode) == fails, (done.stdout + done.stderr)[-3000:]
    return done.stdout + done.stderr


def library(source, *options):
    built = source.with_suffix(".so").absolute()
    run("gcc", *STRICT, *options, "-shared", "-fPIC", source, "-lm", "-o", built)
    return ctypes.CDLL(str(built))


class CFilter:
    """The filter that `codegen` wrote. Call it with a vehicle's `memory`, from `new`."""

    def __init__(self, generated, *options):
        prefix, self._size = generated.summary["prefix"], generated.summary["memory_bytes"]
        built = library(generated.path / f"{prefix}.c", *(options or ["-O1"]))
        self._init, self._step = built[f"{prefix}_init"], built[f"{prefix}_step"]

    def new(self):
        memory = ctypes.create_string_buffer(self._size)
        self._init(memory)
        return memory

    def __call__(self, memory, x, nominal):
        """The input, and the names of the bits. The input overwrites a copy of the nominal."""
        x, u = ((ctypes.c_double * len(values))(*values) for values in (x, nominal))
        bits = self._step(memory, x, u, u)
        return np.array(u), [name for name, bit in BITS.items() if bits & bit]
