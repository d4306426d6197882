"""Compiled kernels give what NumPy gives, are shared between studies, and survive a bad cache."""

import os
import random

import numpy as np
import pytest

from safecert.core.compiler.native import load_kernel
from safecert.core.compiler.scan import Scan, Stage
from safecert.core.graph import apply, evaluate, literal, parameter, variables
from safecert.steering.hints import barriers_of
from safecert.study import problem_of

from examples import run_command, study

ARITY = {
    "add": 2,
    "sub": 2,
    "mul": 2,
    "div": 2,
    "neg": 1,
    "abs": 1,
    "sqrt": 1,
    "min": 2,
    "max": 2,
    "if_less": 4,
}


@pytest.mark.parametrize("seed", range(30))
def test_random_programs_match_numpy_bit_for_bit(seed):
    """Passes, spills and the NaN shortcuts change nothing, even where outputs replace inputs."""
    rng = random.Random(seed)
    x = variables("x", 4)
    nodes = list(x)
    for _ in range(rng.choice([10, 60, 600])):
        op = rng.choice(list(ARITY))
        others = [
            rng.choice([*nodes[-6:], *x, literal(0.5), parameter(-2)]) for _ in range(ARITY[op] - 1)
        ]
        nodes.append(apply(op, rng.choice(nodes), *others))
    nodes = [node for node in nodes if not node.constant]
    carry, outputs = [rng.choice([*nodes[-9:], *x]) for _ in x], rng.sample(nodes, 5)
    points = np.random.default_rng(seed).choice(
        [np.nan, np.inf, 0.25, 1.5, -2, 3, 0.5, -0.7], (131, 4)
    )
    found = Scan(Stage(x, carry, outputs, repeats=2), single=seed % 2 == 0)(points)
    expected = np.hstack(
        [evaluate(outputs, x, points), evaluate(outputs, x, evaluate(carry, x, points))]
    )
    np.testing.assert_array_equal(found, expected)


def test_families_and_parameters_share_kernels():
    def kernels_loaded(**changes):
        barriers = barriers_of(problem_of(study("station-keeping", **changes)))
        assert len(barriers.value_scans) == len(barriers.row_scans)
        return load_kernel.cache_info().currsize

    first = kernels_loaded()
    radii = "linspace(3.6, 4.8, 12)"
    assert first == kernels_loaded(
        parameters__radii=radii, parameters__Q=[3, 2, 1], parameters__u_max=1, backups__0__steps=7
    )


def test_a_damaged_cache_is_rebuilt(tmp_path):
    environment = os.environ | {"SAFECERT_CACHE": str(tmp_path / "cache")}
    first = run_command("audit", "double-integrator", "--json", env=environment)
    files = [
        path for path in (tmp_path / "cache").rglob("*") if path.is_file() and path.stat().st_size
    ]
    assert len(files) > 5
    for path in files:
        data = bytearray(path.read_bytes())
        data[len(data) // 2 : len(data) // 2 + 40] = bytes(range(40))
        path.write_bytes(data)
    second = run_command("audit", "double-integrator", "--json", env=environment)
    assert (first.returncode, second.returncode, second.stdout) == (0, 0, first.stdout)


@pytest.mark.parametrize("constant", [literal, parameter])
def test_a_comparison_with_a_constant_nan_is_nan(constant):
    (x,), nan = variables("x", 1), constant(np.nan)
    pairs = (x, nan), (nan, x)
    outputs = [apply(op, *pair) for op in ("min", "max") for pair in pairs]
    outputs += [apply("if_less", *pair, x, 2) for pair in pairs]
    assert np.isnan(Scan(Stage([x], outputs=outputs))([[1.0]])).all()
