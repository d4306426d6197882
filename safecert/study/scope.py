"""The names that a study's expressions can use, and the reading of entries as values."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from safecert.core.graph import Node, literal, walk
from safecert.study import limits
from safecert.study.document import Entry
from safecert.study.language import values
from safecert.study.language.interpreter import interpret
from safecert.study.language.syntax import ExpressionError, parse
from safecert.study.language.values import Value
from safecert.support.arrays import Array


@dataclass
class Language:
    """What all scopes of one study share: the functions, and the budget of operations."""

    functions: Mapping[str, Callable[..., Value]]
    operations_left: int = limits.OPERATIONS


class Scope:
    """A set of names, which hide those of the `parent`. Definitions may come in any order.

    The methods that take an `Entry` evaluate it here, and raise an error at that entry unless it
    has the shape and the range that they ask for.
    """

    def __init__(self, language: Language, parent: Scope | None = None) -> None:
        self._language = language
        self._parent = parent
        self._values: dict[str, Value] = {}
        self._pending: dict[str, tuple[Entry, bool]] = {}
        self._underway: dict[str, None] = {}

    @property
    def functions(self) -> Mapping[str, Callable[..., Value]]:
        return self._language.functions

    def spend(self, operations: int) -> None:
        """Charge these operations to the study's budget, and raise an error if it runs out."""
        self._language.operations_left -= operations
        if self._language.operations_left < 0:
            raise ExpressionError(
                f"the study needs more than the limit of {limits.OPERATIONS:,} operations to read"
            )

    def child(self) -> Scope:
        return Scope(self._language, self)

    def names(self) -> list[str]:
        return [*self._values, *self._pending, *(self._parent.names() if self._parent else [])]

    def bind(self, name: str, bound: Value | Node, place: Entry) -> None:
        """Give a name its value. An illegal or repeated name is reported at `place`."""
        self._claim(name, place)
        self._values[name] = values.value(bound)

    def define(self, table: Entry, parameters: bool = False) -> None:
        """Add a table of named expressions, each evaluated when it is first needed."""
        for name, entry in table.items().items():
            self._claim(name, entry)
            self._pending[name] = (entry, parameters)

    def _claim(self, name: str, place: Entry) -> None:
        if not name.isidentifier():
            raise place.error(
                f"{name!r} is not a legal name. Use letters, digits and _, not a digit first."
            )
        if name in self._values or name in self._pending:
            raise place.error(f"the name '{name}' is already in use")

    def resolve(self) -> Scope:
        """Evaluate every definition, so that a mistake in an unused one shows too."""
        for name in list(self._pending):
            self.lookup(name)
        return self

    def lookup(self, name: str) -> Value | None:
        """Return the value of a name in this scope or above it, or None if it is unknown."""
        if name in self._pending:
            self._evaluate_definition(name)
        if name in self._values:
            return self._values[name]
        return self._parent.lookup(name) if self._parent else None

    def _evaluate_definition(self, name: str) -> None:
        """Evaluate a definition, after each pending one that it depends on."""
        # Recursion would not do, since generated models chain thousands of definitions.
        stack = [self._begin(name)]
        while stack:
            current, needs = stack[-1]
            if (need := next((n for n in needs if n in self._pending), None)) is not None:
                stack.append(self._begin(need))
                continue
            entry, is_parameter = self._pending[current]
            self._values[current] = self._parameter(entry) if is_parameter else self.value(entry)
            del self._pending[current], self._underway[current]
            stack.pop()

    def _begin(self, name: str) -> tuple[str, Iterator[str]]:
        """Mark a definition as under way, and return its name with the names that it mentions."""
        entry = self._pending[name][0]
        if name in self._underway:
            chain = list(self._underway)
            circle = " -> ".join([*chain[chain.index(name) :], name])
            raise entry.error(f"circular definition: {circle}")
        self._underway[name] = None
        return name, _mentions(entry)

    def _parameter(self, entry: Entry) -> Value:
        """Return a constant entry as run-time parameters, so that a new value compiles nothing."""
        constant = self.checked(entry)
        # A matrix keeps its written zeros, so that A @ x costs only what it must.
        pattern = values.nonzero(constant) if constant.ndim == 2 else True
        return values.as_parameters(values.numbers(constant), pattern)

    def value(self, entry: Entry) -> Value:
        """Return the value of a literal, an expression in a string, or a list that mixes both."""
        raw = entry.required().raw
        with entry.locating_errors():
            if isinstance(raw, str):
                return interpret(parse(raw), self)
            if isinstance(raw, list):
                return values.stack(self.value(element) for element in entry.elements())
        if isinstance(raw, bool) or not isinstance(raw, int | float):
            raise entry.error("must be a number, an expression in quotes, or a list of those")
        if not abs(raw) <= 1.7e308:
            raise entry.error("must be a finite number")
        return values.value(literal(raw))

    def checked(self, entry: Entry, *groups: str) -> Value:
        """Return the entry's value, which may depend only on these `groups` of variables."""
        result = self.value(entry)
        for node in result.flat:
            if stray := node.groups.difference(groups):
                allowed = f"may depend only on {' and '.join(groups)}" if groups else ""
                raise entry.error(f"{allowed or 'must be constant'}, but depends on {min(stray)}")
        for node in walk(result.flat):
            if node.constant and not math.isfinite(node.value):
                raise entry.error(
                    f"a constant here comes to {node.value}. Look for an overflow, a division by "
                    "zero, or a root or logarithm of a negative number."
                )
            if node.op == "div" and node.args[1].constant and node.args[1].value == 0:
                raise entry.error("divides by a constant that is zero")
        return result

    def scalar(self, entry: Entry, *groups: str) -> Node:
        with entry.locating_errors():
            return values.scalar(self.checked(entry, *groups), "this")

    def vector(
        self, entry: Entry, *groups: str, per: Sequence[str] | None = None
    ) -> tuple[Node, ...]:
        """Return a vector, which must have one entry for each name in `per` if that is given."""
        with entry.locating_errors():
            nodes = values.vector(self.checked(entry, *groups), "this")
        if per is not None and len(nodes) != len(per):
            raise entry.error(
                f"needs one entry for each of {', '.join(per)} ({len(per)}), but has {len(nodes)}"
            )
        return tuple(nodes)

    def numbers(self, entry: Entry) -> Array:
        return values.numbers(self.checked(entry))

    def number(self, entry: Entry, least: float = -math.inf, most: float = math.inf) -> float:
        number = self.scalar(entry).value
        if not least <= number <= most:
            bound = f"at least {least:g}" if number < least else f"at most {most:g}"
            raise entry.error(f"must be {bound}, not {number:g}")
        return number

    def positive(self, entry: Entry) -> float:
        number = self.number(entry)
        if number <= 0:
            raise entry.error(f"must be positive, not {number:g}")
        return number

    def whole(self, entry: Entry, least: int, most: int) -> int:
        with entry.locating_errors():
            number = values.whole(self.checked(entry), "this")
        if not least <= number <= most:
            raise entry.error(f"must be from {least:,} to {most:,}, not {number:,g}")
        return number


def _mentions(entry: Entry) -> Iterator[str]:
    """Yield the names that an entry's expressions use."""
    if isinstance(entry.raw, list):
        for element in entry.elements():
            yield from _mentions(element)
    elif isinstance(entry.raw, str):
        with entry.locating_errors():
            tree = parse(entry.raw)
        yield from tree.names()
