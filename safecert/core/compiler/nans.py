"""Choices that pass on NaN, at the least cost.

The graphs' `min`, `max` and `if_less` are NaN if anything that they compare is. The processor's own
are not, so each needs a further test, unless the program already shows that it does not.
"""

from collections.abc import Sequence

from safecert.core.compiler.lanes import Lanes
from safecert.core.compiler.schedule import operands
from safecert.core.graph.program import Instruction

_CONSTANTS = ("constant", "literal")
_DEPTH = 5  # of the search. Giving up only costs the test


def shows_nan(code: Sequence[Instruction], result: int, source: int, depth: int = _DEPTH) -> bool:
    """True only if the register `result` is NaN whenever `source` is. Constants never are."""
    op, *args = code[source]
    if result == source or code[args[1] if op == "or_else" else source][0] in _CONSTANTS:
        return True
    if result < source or not depth or code[result][0] == "or_else":
        return False
    shown = [shows_nan(code, i, source, depth - 1) for i in operands(code[result])]
    if code[result][0] == "if_less":
        compared, branches = shown[:2], shown[2:]
        return any(compared) or all(branches)
    return any(shown)


def extreme(op: str, a: Lanes, b: Lanes, a_shows_b: bool) -> Lanes:
    """An ordered comparison with NaN is false, so this gives `a`. That covers a NaN in `a`."""
    result = (b < a if op == "min" else b > a).select(b, a)
    return result if a_shows_b else result.nan_where(b.compare("uno", b))


def if_less(x: Lanes, y: Lanes, then: Lanes, otherwise: Lanes, shows: tuple[bool, bool]) -> Lanes:
    """`shows` says of each branch whether it is NaN whenever `x` or `y` is. A NaN then chooses it:
    the ordered comparison gives `otherwise`, and the unordered one `then`.
    """
    then_shows, otherwise_shows = shows
    if then_shows or otherwise_shows:
        return x.compare("olt" if otherwise_shows else "ult", y).select(then, otherwise)
    return (x < y).select(then, otherwise).nan_where(x.compare("uno", y))
