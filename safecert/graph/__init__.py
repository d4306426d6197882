"""Scalar expression graphs: build them, differentiate them, and lower them to programs."""

from safecert.graph.calculus import derivative, gradient, substitute, switches
from safecert.graph.node import (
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
    walk,
)
from safecert.graph.program import Program, evaluate, lower

__all__ = [
    "ONE",
    "ZERO",
    "Node",
    "Program",
    "apply",
    "derivative",
    "evaluate",
    "gradient",
    "if_less",
    "kth_largest",
    "literal",
    "lower",
    "maximum",
    "minimum",
    "or_else",
    "parameter",
    "substitute",
    "switches",
    "total",
    "variables",
    "walk",
]
