"""Proposes an input for each box of a set that has no controller."""

from collections.abc import Callable

import numpy as np

from safecert.core.barrier.lp.region import Region, row_sizes
from safecert.core.compiler.scan import Scan
from safecert.steering.simplex.dual import solve_plain
from safecert.support.arrays import Array


def best_inputs(region: Region, rates: Scan, lows: Scan) -> Callable[[Array], Array]:
    """Return a function from boxes to the input that best raises the set's barriers in each.

    The rates are taken at the box's centre and at two of its corners. `rates` takes a point to `Lf`
    and `Lg` of each variant of each barrier. `lows` takes a box to each barrier's lower bound, and
    a barrier that is positive on the whole box is ignored.
    """
    columns = 1 + len(region.half)
    variants, always_met = rates.outputs // (columns * lows.outputs), 2 * np.eye(columns)[0]

    def best(boxes: Array) -> Array:
        lower, upper = np.split(boxes, 2, axis=1)
        places = [rates(z) for z in (lower, upper, (lower + upper) / 2)]
        rows = np.nan_to_num(np.hstack(places), posinf=0, neginf=0).reshape(len(boxes), -1, columns)
        rows /= row_sizes(region, rows)[..., None] + 1e-300
        rows[np.tile((lows(boxes) > 0).repeat(variants, axis=1), len(places))] = always_met
        witness = solve_plain(region, rows[..., 0], rows[..., 1:]).witness
        return np.where(np.isnan(witness), region.centre, witness)

    return best
