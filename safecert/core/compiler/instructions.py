"""What each instruction of a program computes, in terms of `Lanes`. LLVM and C both follow it."""

import operator
from collections.abc import Callable, Sequence

from safecert.core.compiler import elementary, nans
from safecert.core.compiler.lanes import Lanes
from safecert.core.graph.program import Instruction

_NAMES = "exp log sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh"
_NAMES += " expm1 log1p softplus erf mod pick"
ELEMENTARY: dict[str, Callable[..., Lanes]] = {
    "pow": elementary.power,
    **{name: getattr(elementary, name) for name in _NAMES.split()},
}
_SIMPLE: dict[str, Callable[..., Lanes]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "abs": abs,
    "or_else": lambda x, fallback: x.compare("uno", x).select(fallback, x),
    "sqrt": lambda x: x.emitter.call("sqrt", x),
    "floor": lambda x: x.emitter.call("floor", x),
}


def computed(code: Sequence[Instruction], register: int, value: Callable[[int], Lanes]) -> Lanes:
    """Write the operation that defines a register. `value` gives the value of an earlier one."""
    op, *args = code[register]
    if op in ("min", "max"):
        first, second = args[::-1] if nans.propagates_nan(code, args[1], args[0]) else args
        propagated = nans.propagates_nan(code, first, second)
        return nans.extreme(op, value(first), value(second), propagated)
    operands = list(map(value, args))
    if op == "if_less":
        then, otherwise = (
            all(nans.propagates_nan(code, branch, side) for side in args[:2]) for branch in args[2:]
        )
        return nans.if_less(operands[0], operands[1], operands[2], operands[3], (then, otherwise))
    if op in ELEMENTARY:
        return operands[0].emitter.elementary(ELEMENTARY[op], *operands)
    return _SIMPLE[op](*operands)
