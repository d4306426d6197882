"""Compiled routines take raw pointers, so a wrong array must be refused."""

import numpy as np
import pytest

from safecert.core.compiler.routines import Routine


@Routine
def scaled_sum(values, more):
    counts, factor = more
    total = 0.0
    for i in range(len(values)):
        total += values[i, 1] * counts[i]
    return total * factor


VALUES, COUNTS = np.arange(6.0).reshape(3, 2), np.array([1, 2, 3])
FROZEN = VALUES.copy()
FROZEN.flags.writeable = False


@pytest.mark.parametrize(
    "values, more",
    [
        (VALUES.astype(np.float32), (COUNTS, 0.5)),
        (VALUES.astype(np.int64), (COUNTS, 0.5)),
        (VALUES.astype(VALUES.dtype.newbyteorder()), (COUNTS, 0.5)),
        (VALUES.ravel(), (COUNTS, 0.5)),
        (VALUES.T, (COUNTS, 0.5)),
        (VALUES.tolist(), (COUNTS, 0.5)),
        (FROZEN, (COUNTS, 0.5)),
        (VALUES, (COUNTS.astype(float), 0.5)),
        (VALUES, (COUNTS, "half")),
        (VALUES, (COUNTS,)),
        (VALUES, None),
    ],
)
def test_a_routine_refuses_what_it_was_not_compiled_for(values, more):
    assert scaled_sum(VALUES, (COUNTS, 0.5)) == 11
    with pytest.raises((TypeError, ValueError, BufferError)):
        scaled_sum(values, more)
