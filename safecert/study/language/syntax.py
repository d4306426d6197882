"""Parse the text of an expression into a syntax tree.

Python's own parser will not do: it reserves words such as `lambda`, folds distinct Unicode
names together, and gives `^` the precedence of exclusive or.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

from safecert.study import limits
from safecert.support.text import plain


class ExpressionError(Exception):
    """A fault in one expression. Whoever knows its file and key turns it into an InputError."""

    def __init__(self, cause: str, position: int | None = None) -> None:
        super().__init__(cause)
        self.position = position


@dataclass(frozen=True)
class Tree:
    """A node of a syntax tree, or a token.

    Attributes:
        kind: number, name, list, call, keyword, index, slice, blank, sign, power or chain. A chain
            is a run of operators of one precedence, kept flat so that a long sum is not deep.
        position: where in the text an error about it points.
        text: the number, name or sign as it was written.
        parts: the operands, arguments or entries.
        operators: in a chain, the operators between the parts.
    """

    kind: str
    position: int
    text: str = ""
    parts: tuple[Tree, ...] = ()
    operators: tuple[str, ...] = ()

    def names(self) -> Iterator[str]:
        if self.kind == "name":
            yield self.text
        for part in self.parts:
            yield from part.names()


COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_LEVELS = (("or", "|"), ("and", "&"), COMPARISONS, ("+", "-"), ("*", "/", "@"))
PRECEDENCE = {symbol: level for level, symbols in enumerate(_LEVELS) for symbol in symbols}
_TOKEN = re.compile(
    r"""(?P<space>\s+|\#[^\n]*)
      | (?P<number>(?:[0-9](?:_?[0-9])*(?:\.(?![*/^])[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?P<name>[A-Za-z_\x80-\U0010ffff](?:[A-Za-z0-9_]|[^\x00-\x7f\s])*)
      | (?P<symbol>\*\*|\.[*/^]|[<>=!~]=|&&|\|\||//|.)""",
    re.VERBOSE | re.DOTALL,
)
_MODULES = ("np", "numpy", "math", "jnp", "scipy", "sp", "ca", "casadi", "torch")
_HINTS = {
    ".*": "Write * instead: it already works entry by entry, and @ is the matrix product.",
    "./": "Write / instead: it already works entry by entry.",
    ".^": "Write ** or ^ instead: they already work entry by entry.",
    ".": "Call functions by their bare names, as in sin(x), and write transpose(A) for A.T.",
    "'": "Write transpose(A). Two vectors need none: a @ b is their dot product.",
    ";": "Write a matrix as a list of rows: [[1, 2], [3, 4]].",
    "=": "Give the right-hand side alone. To name a value, use a definitions table.",
    "~=": "Write != instead.",
    "&&": "Write 'and' instead.",
    "||": "Write 'or' instead.",
    "\\": "Write inv(A) @ b instead.",
    "if": "For a if c else b, write where(c, a, b).",
    "?": "For c ? a : b, write where(c, a, b).",
    "%": "Write mod(a, b), or wrap(angle).",
    "//": "Write floor(a / b).",
    ",": "Put a vector in square brackets, and write decimals with a point.",
    "°": "Write radians(80) for 80 degrees.",
}
_HINTS |= dict.fromkeys("\u2010\u2011\u2012\u2013\u2014", "Write a plain - for a minus sign.")
_HINTS |= dict.fromkeys("×·⋅∗", "Write * for a product.")
_HINTS |= dict.fromkeys("²³", "Write a power as x**2.")


@lru_cache(maxsize=4096)
def parse(text: str) -> Tree:
    if len(text) > limits.EXPRESSION_CHARACTERS:
        raise ExpressionError(
            f"longer than the limit of {limits.EXPRESSION_CHARACTERS:,} characters"
        )
    parser = _Parser(plain(text))
    tree = parser.expression()
    parser.expect("")
    return tree


def _tokens(text: str) -> Iterator[Tree]:
    for match in _TOKEN.finditer(text):
        kind, word = str(match.lastgroup), match.group()
        if kind == "name" and not word.isidentifier():
            offset = next((i for i, c in enumerate(word) if not f"a{c}".isidentifier()), 0)
            yield Tree("symbol", match.start() + offset, word[offset])
        elif kind != "space":
            yield Tree(kind, match.start(), word)
    yield Tree("end", len(text))


class _Parser:
    """A recursive-descent parser, with precedence climbing for the binary operators."""

    def __init__(self, text: str) -> None:
        self.tokens = list(_tokens(text))[::-1]
        self.depth = 0

    @property
    def next(self) -> Tree:
        return self.tokens[-1]

    def take(self, *symbols: str) -> Tree | None:
        """Consume and return the next token if it is one of these, or else return None."""
        return self.tokens.pop() if self.next.text in symbols else None

    def expect(self, symbol: str) -> None:
        """Consume this symbol, or raise an error. The empty symbol is the end of the text."""
        if not self.take(symbol):
            raise self.unexpected(f"'{symbol}'" if symbol else "an operator")

    def unexpected(self, wanted: str) -> ExpressionError:
        token = self.next
        if token.kind == "end":
            return ExpressionError(f"the expression ends where {wanted} is needed", token.position)
        hint = _HINTS.get(token.text, f"Expected {wanted}.")
        if token.text not in _HINTS and (token.kind != "symbol" or token.text == "("):
            hint = "Write * for a product, and commas between the entries of a vector."
        return ExpressionError(f"unexpected {token.text[:40]!r}. {hint}", token.position)

    def deeper(self) -> None:
        self.depth += 1
        if self.depth > limits.NESTING:
            raise ExpressionError(
                f"nested deeper than the limit of {limits.NESTING}", self.next.position
            )

    def expression(self, loosest: int = 0) -> Tree:
        """Parse an expression whose operators bind at least as tightly as the level `loosest`."""
        tree = self.signed()
        while (level := PRECEDENCE.get(self.next.text, -1)) >= loosest:
            position, parts, operators = self.next.position, [tree], []
            self.deeper()
            while operator := self.take(*_LEVELS[level]):
                operators.append(operator.text)
                parts.append(self.expression(level + 1))
            self.depth -= 1
            tree = Tree("chain", position, parts=tuple(parts), operators=tuple(operators))
        return tree

    def signed(self) -> Tree:
        """Parse an atom with any signs before it, and any indices and power after it."""
        outer = self.depth
        self.deeper()
        if sign := self.take("-", "+"):
            tree = Tree("sign", sign.position, sign.text, (self.signed(),))
        else:
            tree = self.atom()
            while bracket := self.take("["):
                self.deeper()
                tree = Tree("index", bracket.position, parts=(tree, *self.items("]", index=True)))
            if power := self.take("**", "^"):
                tree = Tree("power", power.position, parts=(tree, self.signed()))
        self.depth = outer
        return tree

    def atom(self) -> Tree:
        token = self.next
        if token.kind in ("number", "name"):
            self.tokens.pop()
            while token.text.partition(".")[0] in _MODULES and self.take("."):
                if self.next.kind != "name":
                    raise self.unexpected("a name")
                token = replace(token, text=f"{token.text}.{self.tokens.pop().text}")
            if token.kind == "name" and self.take("("):
                return Tree("call", token.position, token.text, self.items(")"))
            return token
        if self.take("["):
            return Tree("list", token.position, parts=self.items("]"))
        if self.take("("):
            tree = self.expression()
            self.expect(")")
            return tree
        raise self.unexpected("a value")

    def items(self, closer: str, index: bool = False) -> tuple[Tree, ...]:
        """Parse entries that are separated by commas, up to the bracket `closer`."""
        items = []
        while not self.take(closer):
            if closer == ")" and self.next.kind == "name" and self.tokens[-2].text == "=":
                name, _ = self.tokens.pop(), self.tokens.pop()
                items.append(Tree("keyword", name.position, name.text, (self.expression(),)))
            else:
                items.append(self.subscript() if index else self.expression())
            if not self.take(","):
                self.expect(closer)
                break
        return tuple(items)

    def subscript(self) -> Tree:
        blank = Tree("blank", self.next.position)
        start = blank if self.next.text == ":" else self.expression()
        if not self.take(":"):
            return start
        stop = blank if self.next.text in (",", "]") else self.expression()
        return Tree("slice", blank.position, parts=(start, stop))
