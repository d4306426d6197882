"""Write operations on `Lanes` as C99 expressions, for one lane.

Every operation keeps its operands and its place in the order of evaluation, so C rounds just as the
LLVM code does. The elementary functions are printed from `elementary.py` for the same reason: those
of the C library differ from one system to the next.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from itertools import count
from typing import NamedTuple

from safecert.core.compiler.instructions import ELEMENTARY, computed
from safecert.core.compiler.lanes import Lanes
from safecert.core.compiler.schedule import operands
from safecert.core.graph.program import Instruction
from safecert.support.c_text import c_number

# These are C's levels of precedence, from the tightest. An operand that is looser than its place
# allows gets brackets, and so does any that a compiler would warn of.
_ATOM, _UNARY, _PRODUCT, _SUM, _COMPARISON, _LOOSE = range(6)
_ARITHMETIC = {
    "add": ("+", _SUM),
    "sub": ("-", _SUM),
    "div": ("/", _PRODUCT),
}
_BITWISE = {"and": "&", "or": "|", "xor": "^", "shl": "<<", "lshr": ">>"}
_LOGICAL = {"and": "&&", "or": "||", "xor": "!="}
_COMPARISONS = {"olt": "<", "ogt": ">", "oeq": "==", "oge": ">="}
_TYPES = {"double": "double", "i64": "uint64_t", "i1": "int"}
_LONGEST = 64  # A longer expression is given a name, even if it is used only once.
_CHOICE = """/* Return one of two values. */
static inline double {name}(int test, double then, double otherwise)
{{
    return test ? then : otherwise;
}}"""
_CAST = """/* Return {what}. */
static inline {to} {name}({source} x)
{{
    union {{ {source} given; {to} wanted; }} both;
    both.given = x;
    return both.wanted;
}}"""


class _Expression(NamedTuple):
    """`template` has braces for each operand, and `loosest` has the level allowed there."""

    template: str
    level: int
    operands: tuple[Lanes, ...] = ()
    loosest: tuple[int, ...] = ()


class CEmitter:
    """Gathers the expressions of one block of C. It is an `Emitter`, as `lanes.py` describes.

    Attributes:
        helpers: the definitions of the functions that the expressions call, by name. Their names
            begin with the `prefix`, and so does that of the array which holds all tables.
    """

    def __init__(self, prefix: str, helpers: dict[str, str]) -> None:
        self._prefix, self.helpers = prefix, helpers
        self._known: dict[_Expression, Lanes] = {}

    def _new(self, element: str, template: str, level: int, *operands: tuple[Lanes, int]) -> Lanes:
        """Return the value of an expression. Each operand comes with the loosest level allowed."""
        expression = _Expression(template, level, *map(tuple, zip(*operands)))
        return self._known.setdefault(expression, Lanes(self, "", element))

    def _called(self, function: str, element: str, *operands: Lanes) -> Lanes:
        template = f"{function}({', '.join(['{}'] * len(operands))})"
        return self._new(element, template, _ATOM, *((one, _LOOSE) for one in operands))

    def atom(self, text: str, element: str = "double") -> Lanes:
        """Return the value of a variable or a constant of C."""
        return self._new(element, text, _UNARY if text[0] == "-" else _ATOM)

    def values(
        self, code: Sequence[Instruction], computing: Iterable[int], stored: Callable[[int], str]
    ) -> Callable[[int], Lanes]:
        """Write the operations with these indices, and return the map from a register to its value.

        `stored` gives the C for any other register but a literal.
        """
        found: dict[int, Lanes] = {}

        def value(register: int) -> Lanes:
            op, argument, *_ = code[register]
            return found.get(register) or self.atom(
                c_number(argument) if op == "literal" else stored(register)
            )

        for register in computing:
            found[register] = computed(code, register, value)
        return value

    def written(
        self, roots: Sequence[Lanes], numbers: Iterator[int], named: bool = False
    ) -> tuple[list[str], list[str]]:
        """Return the declarations that the roots need, and an expression for each root.

        Temporaries take their names from `numbers`. With `named`, each root is a temporary, so that
        no store can change it.
        """
        uses = Counter(roots)
        for expression, value in reversed(self._known.items()):
            uses.update(expression.operands if uses[value] else ())
        lines, texts, kept = [], dict[Lanes, tuple[str, int]](), set(roots if named else ())
        for (template, level, parts, loosest), value in self._known.items():
            if not uses[value]:
                continue
            pairs = zip(map(texts.__getitem__, parts), loosest)
            text = template.format(*(t if own <= most else f"({t})" for (t, own), most in pairs))
            if value in kept or (parts and (uses[value] > 1 or len(text) > _LONGEST)):
                name = f"t{next(numbers)}"
                lines.append(f"const {_TYPES[value.element]} {name} = {text};")
                text, level = name, _ATOM
            texts[value] = text, level
        return lines, [texts[root][0] for root in roots]

    def splat(self, number: Lanes | float, element: str = "double") -> Lanes:
        if isinstance(number, Lanes):
            return number
        if element == "double":
            return self.atom(c_number(number))
        whole = int(number) % 2**64
        return self.atom(f"{whole}" if whole < 2**15 else f"UINT64_C({whole:#x})", element)

    def binary(self, op: str, a: Lanes, b: Lanes) -> Lanes:
        if op == "mul":  # The file defines this macro so that no compiler fuses it with a sum.
            return self._called("MUL", "double", a, b)
        if op in _ARITHMETIC:
            sign, level = _ARITHMETIC[op]
            return self._new(a.element, f"{{}} {sign} {{}}", level, (a, level), (b, level - 1))
        sign = (_LOGICAL if a.element == "i1" else _BITWISE)[op]
        loosest = _COMPARISON if sign in ("&&", "||") else _ATOM
        return self._new(a.element, f"{{}} {sign} {{}}", _LOOSE, (a, loosest), (b, loosest))

    def negated(self, x: Lanes) -> Lanes:
        return self._new("double", "-{}", _UNARY, (x, _ATOM))

    def compare(self, predicate: str, a: Lanes, b: Lanes) -> Lanes:
        if predicate == "uno":
            return (
                self._called("isnan", "i1", a)
                if a is b
                else self._called("isunordered", "i1", a, b)
            )
        if predicate == "ult":
            return self._new("i1", "!{}", _UNARY, (a.compare("oge", b), _ATOM))
        if predicate == "slt":
            assert b is self.splat(0, "i64")
            return (a >> 63).compare("oeq", 1)
        template = f"{{}} {_COMPARISONS[predicate]} {{}}"
        return self._new("i1", template, _COMPARISON, (a, _SUM), (b, _SUM))

    def select(self, mask: Lanes, then: Lanes, otherwise: Lanes) -> Lanes:
        if then is otherwise:
            return then
        # Static analysers take hours over a long function that is full of conditional expressions.
        name = f"{self._prefix}_if"
        self.helpers.setdefault(name, _CHOICE.format(name=name))
        return self._called(name, "double", mask, then, otherwise)

    def bitcast(self, x: Lanes) -> Lanes:
        element, name, what = "i64", f"{self._prefix}_bits", "the bits of a double"
        if x.element == "i64":
            element, name, what = "double", f"{self._prefix}_double", "the double with these bits"
        types = {"source": _TYPES[x.element], "to": _TYPES[element]}
        self.helpers.setdefault(name, _CAST.format(name=name, what=what, **types))
        return self._called(name, element, x)

    def nan_where(self, x: Lanes, mask: Lanes) -> Lanes:
        return mask.select(math.nan, x)

    def call(self, function: str, *operands: Lanes | float) -> Lanes:
        return self._called(function, "double", *map(self.splat, operands))

    def elementary(self, function: Callable[..., Lanes], *operands: Lanes) -> Lanes:
        name = f"{self._prefix}_{function.__name__}"
        if name not in self.helpers:
            inner, names = CEmitter(self._prefix, self.helpers), _parameters(function)
            lines, (result,) = inner.written([function(*map(inner.atom, names))], count())
            self.helpers[name] = "\n".join(
                [
                    f"/* Return {function.__name__}({', '.join(names)}), with the same bits as "
                    "SafeCert gets in Python. */",
                    f"static inline double {name}({', '.join(f'double {n}' for n in names)})\n{{",
                    *(f"    {line}" for line in (*lines, f"return {result};")),
                    "}",
                ]
            )
        return self._called(name, "double", *operands)

    def remainder(self, a: Lanes, b: Lanes) -> Lanes:
        return self.call("fmod", a, b)

    def table_entry(self, table: Lanes, place: Lanes) -> Lanes:
        # The table is given by its offset in the array of all tables.
        template = f"{self._prefix}_tables[(long){{}} + (long){{}}]"
        return self._new("double", template, _ATOM, (table, _ATOM), (place, _ATOM))

    def library_where(self, mask: Lanes, function: str, x: Lanes, usual: Lanes) -> Lanes:
        # This must be a conditional expression, so that the call is made only when it is needed.
        parts = (mask, _COMPARISON), (x, _LOOSE), (usual, _SUM)
        return self._new("double", f"{{}} ? {function}({{}}) : {{}}", _LOOSE, *parts)

    def operations(self) -> int:
        """Return how many operations have been written."""
        return sum(bool(expression.operands) for expression in self._known)


def _parameters(function: Callable[..., Lanes]) -> tuple[str, ...]:
    return function.__code__.co_varnames[: function.__code__.co_argcount]


@cache
def operations_in(code: tuple[Instruction, ...]) -> int:
    """Return the operations in a program's C, with those of the elementary functions it calls."""
    emitter = CEmitter("", {})
    emitter.values(code, (i for i, one in enumerate(code) if operands(one)), lambda i: f"v{i}")
    return emitter.operations() + sum(_operations_of(op) for op, *_ in code if op in ELEMENTARY)


@cache
def _operations_of(op: str) -> int:
    emitter = CEmitter("", {})
    ELEMENTARY[op](*map(emitter.atom, _parameters(ELEMENTARY[op])))
    return emitter.operations()
