"""Scalar expression graphs: build them, differentiate them, and lower them to programs.

A study's dynamics, controllers and constraints are graphs, and so are the integrators and the error
bounds that SafeCert builds from them. Python arithmetic on a `Node` computes nothing yet: it
returns a new node. `lower` turns finished graphs into a `Program`, which NumPy can run or the
compiler can compile.

Read `node.py` first, then `operations.py`, which defines what each operation means. `traversal.py`,
`derivatives.py` and `structure.py` transform graphs. `sums.py`, `polynomials.py`, `division.py` and
`periodicity.py` reason about them without sampling.

NaN means "undefined" or "unknown", and it passes through every operation until `or_else` replaces
it, usually by a value that means refusal. In particular `min`, `max`, `pow` and the comparison in
`if_less` pass it on, though their counterparts in C do not. There are two exceptions:

- The branch of an `if_less` that is not taken is ignored.
- `0 * x` is simplified to 0 if `x` has no operation that can fail (see `Node.partial`). A NaN that
  is given for a variable of `x` does not show in that product.
"""

from safecert.core.graph.derivatives import derivative, gradient, rounding
from safecert.core.graph.node import (
    ONE,
    ZERO,
    Node,
    apply,
    if_less,
    kth_largest,
    literal,
    maximum,
    minimum,
    or_else,
    parameter,
    total,
    variables,
)
from safecert.core.graph.program import Program, evaluate, lower
from safecert.core.graph.structure import branched, can_jump, is_affine, switches
from safecert.core.graph.traversal import outline, substitute, walk

__all__ = [
    "ONE",
    "ZERO",
    "Node",
    "Program",
    "apply",
    "branched",
    "can_jump",
    "derivative",
    "evaluate",
    "gradient",
    "if_less",
    "is_affine",
    "kth_largest",
    "literal",
    "lower",
    "maximum",
    "minimum",
    "or_else",
    "outline",
    "parameter",
    "rounding",
    "substitute",
    "switches",
    "total",
    "variables",
    "walk",
]
