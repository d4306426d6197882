"""The SIMD elementary functions against the C library, over the whole range of doubles."""

import numpy as np
import pytest

from safecert.core.compiler.scan import compiled
from safecert.core.graph import apply, variables
from safecert.core.graph.operations import OPERATIONS

RNG = np.random.default_rng(0)
SPECIAL = [0, 1, 0.5, 2, 3, 5e-324, 1e-310, 1e6, 709.7, 710.4, 745, 1.7e308, np.inf, np.nan]
SIZES = np.r_[
    10 ** RNG.uniform(-308, 308, 20_000),
    10 ** RNG.uniform(-3, 7, 40_000),
    RNG.uniform(0, 1, 20_000),
    1 + 10 ** RNG.uniform(-16, 0, 5000) * RNG.choice([-1, 1], 5000),
    np.arange(1, 5000) * 113 * (np.pi / 2),
    SPECIAL,
]
ARGUMENTS = np.r_[SIZES, -SIZES]


def _ulps(name, *arguments):
    """Return the compiled function's errors in ulps. Values that are not finite must be equal."""
    x = variables("x", len(arguments))
    found = compiled([apply(name, *x)], x)(np.column_stack(arguments))[:, 0]
    with np.errstate(all="ignore"):
        expected = OPERATIONS[name](*arguments)
        finite = np.isfinite(expected)
        np.testing.assert_array_equal(found[~finite], expected[~finite])
        return np.where(finite, np.abs(found - expected) / np.spacing(np.abs(expected)), 0)


@pytest.mark.parametrize(
    "name",
    ["exp", "log", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "atanh"],
)
def test_within_a_few_ulps(name):
    assert _ulps(name, ARGUMENTS).max() <= 6


@pytest.mark.parametrize("name", ["asinh", "acosh", "expm1", "log1p", "softplus", "erf", "floor"])
def test_the_rest_are_within_a_few_ulps_too(name):
    assert _ulps(name, np.r_[ARGUMENTS, RNG.uniform(-50, 50, 20_000)]).max() <= 8


def test_mod_equals_pythons_exactly():
    a, b = (grid.ravel() for grid in np.meshgrid(*[np.r_[SPECIAL, np.negative(SPECIAL)]] * 2))
    divisors = RNG.choice([2 * np.pi, -0.1, 360, 1e-7], len(ARGUMENTS))
    a, b = np.r_[ARGUMENTS, ARGUMENTS, a], np.r_[RNG.permutation(ARGUMENTS), divisors, b]
    assert _ulps("mod", a, b).max() == 0


def test_atan2_is_within_a_few_ulps():
    y, x = (grid.ravel() for grid in np.meshgrid(*[np.r_[SPECIAL, np.negative(SPECIAL)]] * 2))
    assert _ulps("atan2", np.r_[ARGUMENTS, y], np.r_[RNG.permutation(ARGUMENTS), x]).max() <= 6


def test_power_loses_ulps_only_in_proportion_to_y_log_x():
    x = np.r_[10 ** RNG.uniform(-30, 30, 20_000), RNG.uniform(-3, 3, 20_000), 0, 0, 0, 1, np.nan]
    y = np.r_[RNG.uniform(-9, 9, 20_000), RNG.integers(-20, 20, 20_000) / 2, 0, 2, -1, np.nan, 0]
    with np.errstate(all="ignore"):
        allowed = 6 + 4 * np.nan_to_num(np.abs(y * np.log(np.abs(x))), posinf=0)
    assert (_ulps("pow", x, y) <= allowed).all()


def test_bounded_functions_keep_their_bounds():
    x = variables("x", 1)
    found = compiled([apply(name, *x) for name in ("sin", "cos", "tanh")], x)(ARGUMENTS[:, None])
    assert np.nanmax(np.abs(found)) == 1
