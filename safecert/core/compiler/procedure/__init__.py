"""A procedure: graphs and scans, joined by branches and bounded loops, and run at one point.

A scan does the same work at every point. A procedure chooses its work as it goes, so it suits the
safety filter, which seldom needs its later stages. Its variables are named places in memory
(`memory.py`), and its `statements.py` assign graphs of those to others. Nothing lasts from one call
to the next.

`native.py` compiles a procedure for Python, and `c.py` prints the same one as C.
Neither ever fuses a product with a sum, so both give the same bits on any IEEE 754 processor.
`scans.py` writes out the loops of a scan for both, and `cost.py` bounds a procedure's work.
"""

from safecert.core.compiler.procedure.cost import most_operations, operations_per_step
from safecert.core.compiler.procedure.memory import Buffer, Index, scalars, vector
from safecert.core.compiler.procedure.native import Procedure
from safecert.core.compiler.procedure.statements import (
    Assign,
    Body,
    Call,
    Calls,
    Function,
    If,
    NamedScan,
    Statement,
    Switch,
    While,
    assign,
    for_each,
)

__all__ = [
    "Assign",
    "Body",
    "Buffer",
    "Call",
    "Calls",
    "Function",
    "If",
    "Index",
    "NamedScan",
    "Procedure",
    "Statement",
    "Switch",
    "While",
    "assign",
    "for_each",
    "most_operations",
    "operations_per_step",
    "scalars",
    "vector",
]
