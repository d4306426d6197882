"""A flow across the jump of a `mod` or a `wrap` is judged by the function of it."""

import numpy as np
import pytest

import safecert

from examples import all_states, case, study

LIMITS = {
    "table": "interp(mod(x, L), marks, limits) - v",
    "cosine": "20 + 10 * cos(wrap(2 * pi * x / L + pi) - pi) - v",
    "distance": "10 + 8 * abs(wrap(2 * pi * (x - L / 2) / L)) - v",
}


@pytest.mark.parametrize("limit", LIMITS)
def test_a_limit_that_is_continuous_across_the_start_line(limit):
    loop = study(case("seam_table"), constraints__limit=LIMITS[limit])
    states = all_states(loop)
    # Each limit is above 28 on the grid, and beyond it falls more slowly than these cars do.
    assert set(safecert.query(loop, states[states[:, 1] <= 28]).status) == {"certified"}
    assert safecert.query(loop, [990, 20], within=[1, 0.5], budget=120).within[0] == "proved"


def test_a_limit_that_drops_at_the_start_line_is_kept():
    loop = study(
        case("seam_table"),
        parameters__marks=[0, 0.01, 0.02, 1000],
        parameters__limits=[10, 10, 30, 30],
    )
    x, v = np.meshgrid(np.linspace(951, 999, 9), np.linspace(11, 25, 8))
    status = safecert.query(loop, np.c_[x.ravel(), v.ravel()]).status
    slow_enough = v**2 - 6 * (1000 - x) < 10**2
    assert ((status == "certified") == slow_enough.ravel()).all()
    assert 10 < slow_enough.sum() < 60
