"""Emit `min`, `max` and `if_less` so that they pass on NaN, with as few instructions as possible.

In a graph these operations are NaN if anything that they compare is. The processor's comparisons
and selections can drop a NaN. So each needs a further test, unless the program's data flow proves
that the value selected is already NaN in that case.
"""

from collections.abc import Sequence

from safecert.core.compiler.lanes import Lanes
from safecert.core.compiler.schedule import operands
from safecert.core.graph.program import Instruction

_CONSTANTS = ("constant", "literal")
# How many operations back the search looks. Giving up is safe: the test for NaN is then emitted.
_DEPTH = 5


def propagates_nan(
    code: Sequence[Instruction], result: int, source: int, depth: int = _DEPTH
) -> bool:
    """Return True only if the register `result` is NaN whenever the register `source` is.

    A constant that is compared is never NaN, since `graph` folds such a comparison. Nor is an
    `or_else` that falls back on a constant. For such a `source` there is nothing to prove. False
    means only that no proof was found.
    """
    op, *args = code[source]
    if result == source or code[args[1] if op == "or_else" else source][0] in _CONSTANTS:
        return True
    if result < source or not depth or code[result][0] == "or_else":
        return False
    propagated = [propagates_nan(code, i, source, depth - 1) for i in operands(code[result])]
    if code[result][0] == "if_less":
        compared, branches = propagated[:2], propagated[2:]
        return any(compared) or all(branches)
    return any(propagated)


def extreme(op: str, a: Lanes, b: Lanes, a_propagates_b: bool) -> Lanes:
    """Return the `min` or `max` of `a` and `b`, which is NaN if either is.

    An ordered comparison with NaN is false, so the selection then gives `a`. That is right if `a`
    is NaN. A NaN in `b` needs a test, unless `a_propagates_b` says that `a` is then NaN too.
    """
    result = (b < a if op == "min" else b > a).select(b, a)
    return result if a_propagates_b else result.nan_where(b.compare("uno", b))


def if_less(
    x: Lanes, y: Lanes, then: Lanes, otherwise: Lanes, propagates: tuple[bool, bool]
) -> Lanes:
    """Return `then` where `x < y` and `otherwise` elsewhere, but NaN where `x` or `y` is.

    `propagates` says of each branch whether it is NaN whenever `x` or `y` is. If one is, it is
    enough that a NaN selects that branch. On NaN the ordered comparison `olt` is false and gives
    `otherwise`, and the unordered comparison `ult` is true and gives `then`.
    """
    then_propagates, otherwise_propagates = propagates
    if then_propagates or otherwise_propagates:
        return x.compare("olt" if otherwise_propagates else "ult", y).select(then, otherwise)
    return (x < y).select(then, otherwise).nan_where(x.compare("uno", y))
