"""A study's expressions as MathML, as they were written: nothing is simplified or reordered.

MathML needs no script or font file. It is written from the study's syntax trees, since an algebra
system would reorder what a reviewer must compare with the file.

A browser breaks no line inside a formula. So a formula is a run of boxes that it may break between,
and a fraction, root or matrix that would not fit the page is written in line instead.
"""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from html import escape
from typing import Any, NamedTuple

import numpy as np
from markupsafe import Markup

from safecert.study.language.syntax import PRECEDENCE, Tree, parse

_WIDEST, _TALLEST = 72, 14  # A box has at most this many characters, and lines.
_SUM, _PRODUCT = PRECEDENCE["+"], PRECEDENCE["*"]
_SIGN, _POWER, _ATOM = range(_PRODUCT + 1, _PRODUCT + 4)
_LETTERS = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma"
_LETTERS += " tau phi chi psi omega Gamma Delta Theta Lambda Sigma Phi Psi Omega inf"
_GREEK = dict(zip(_LETTERS.split(), "αβγδεζηθικλμνξπρστφχψωΓΔΘΛΣΦΨΩ∞", strict=True))
# These are set above the letter, since fonts put a combining dot inside a tall one.
_ACCENTS = {"dot": ".", "ddot": ".."}
_SYMBOLS = {"-": "−", "@": "·", "<=": "≤", ">=": "≥", "==": "=", "!=": "≠", "&": "and", "|": "or"}
_FENCES = {"(": "round", "[": "square", "|": "bars", "‖": "norm"}


class Box(NamedTuple):
    """A piece of MathML that cannot be broken.

    Attributes:
        width: its rough width, in characters.
        height: its height, in lines.
        breaks: whether a line may end after it.
    """

    xml: str
    width: float
    height: int = 1
    breaks: bool = False


@dataclass(frozen=True)
class Formula:
    """A run of boxes.

    Attributes:
        level: the precedence of its outermost operator.
        loose: that operator, if it is a slash or a dot product. A reader takes those to reach to
            the end of the term, so a further factor needs brackets.
    """

    boxes: tuple[Box, ...]
    level: int = _ATOM
    loose: str = ""

    def __add__(self, other: Formula) -> Formula:
        return Formula(self.boxes + other.boxes)

    @property
    def xml(self) -> str:
        return f"<mrow>{''.join(box.xml for box in self.boxes)}</mrow>"

    @property
    def width(self) -> float:
        return sum(box.width for box in self.boxes)

    @property
    def height(self) -> int:
        return max((box.height for box in self.boxes), default=1)

    def __html__(self) -> Markup:
        cut = '</math><wbr><math displaystyle="true">'
        body = "".join(box.xml + cut * box.breaks for box in self.boxes)
        return Markup(f'<math displaystyle="true">{body}</math>')


def _box(xml: str, width: float, height: int = 1, level: int = _ATOM) -> Formula:
    return Formula((Box(xml, width, height),), level)


def _word(text: str) -> Formula:
    slanted = len(text) == 1 and text != "∞"
    tag = '<mi class="letter">' if slanted else "<mi>"
    return _box(f"{tag}{escape(text)}</mi>", 1 if slanted else len(text))


def _mark(symbol: str) -> Formula:
    """Return a symbol with no space around it."""
    return _box(f'<mo stretchy="false" lspace="0" rspace="0">{symbol}</mo>', 0.6)


def operator(symbol: str, before: float = 0.25, after: float = 0.25) -> Formula:
    """Return an operator with this much space around it, in em. A line may end after it."""
    symbol = escape(_SYMBOLS.get(symbol, symbol))
    xml = f'<mo stretchy="false" lspace="{before}em" rspace="{after}em">{symbol}</mo>'
    return Formula((Box(xml, len(symbol[:3]) + 1, breaks=True),))


def number(value: float | str, digits: int = 15) -> Formula:
    size = abs(float(value))
    text = (
        f"{size:.{digits}g}"
        if size < 1e7
        else np.format_float_scientific(size, digits - 1, trim="-")
    )
    mantissa, _, exponent = text.partition("e")
    found = _box(f"<mn>{mantissa}</mn>", len(mantissa))
    if exponent:
        ten = f"<msup><mn>10</mn><mn>{int(exponent)}</mn></msup>".replace("-", "−")
        found = _box(f"{found.xml}{_mark('×').xml}{ten}", found.width + 5, level=_PRODUCT)
    return replace(_mark("−") + found, level=min(_SIGN, found.level)) if float(value) < 0 else found


def fenced(inner: Formula, left: str = "(", right: str = ")") -> Formula:
    """Return a formula in brackets. CSS draws tall ones, since few fonts can stretch them."""
    whole = _mark(left) + inner + _mark(right)
    if inner.height == 1 or whole.width > _WIDEST:
        return whole
    xml = f'<mrow class="fence {_FENCES[left]}"><mo>{left}</mo>{inner.xml}<mo>{right}</mo></mrow>'
    return _box(xml, whole.width + 1, inner.height)


def _within(part: Formula, least: int) -> Formula:
    """Return `part`, in brackets if its precedence is below `least`."""
    return fenced(part) if part.level < least else part


def _leading(part: Formula, symbol: str, least: int) -> Formula:
    """Return `part` as the left operand of `symbol`, in brackets if it could be misread."""
    unclear = least == _PRODUCT and part.loose not in ("", symbol)
    return fenced(part) if unclear else _within(part, least)


def _listed(parts: Iterable[Formula]) -> Formula:
    comma = operator(",", 0).boxes
    return Formula(tuple(box for part in parts for box in (*comma, *part.boxes))[1:])


def _matrix(rows: Sequence[Sequence[Formula]]) -> Formula | None:
    """Return the rows as a matrix, or None if that would not fit the page."""
    width = sum(max(cell.width for cell in column) + 2 for column in zip(*rows))
    height = sum(max(cell.height for cell in row) for row in rows)
    if width > _WIDEST - 3 or height > _TALLEST:
        return None
    cells = ("".join(f"<mtd>{cell.xml}</mtd>" for cell in row) for row in rows)
    xml = "".join(f"<mtr>{row}</mtr>" for row in cells)
    return fenced(_box(f'<mtable displaystyle="true">{xml}</mtable>', width, height), "[", "]")


def vector(parts: Sequence[Formula]) -> Formula:
    """Return a row if it is short, and otherwise a column if that fits."""
    row = fenced(_listed(parts), "[", "]")
    return row if row.width < 28 or len(parts) < 2 else _matrix([[p] for p in parts]) or row


def _quotient(top: Formula, bottom: Formula) -> Formula:
    """Return a fraction, or `top / bottom` in line if that would be too large."""
    width, height = max(top.width, bottom.width), top.height + bottom.height
    if width > _WIDEST or height > 3:
        line = _leading(top, "/", _PRODUCT) + operator("/", 0.1, 0.1) + _within(bottom, _POWER)
        return replace(line, level=_PRODUCT, loose="/")
    return _box(f"<mfrac>{top.xml}{bottom.xml}</mfrac>", width + 1, height, _SIGN)


def dot(left: Formula, right: Formula) -> Formula:
    return _chain([left, right], "@")


def rate_of(state: Formula) -> Formula:
    d = _box("<mi>d</mi>", 1)
    gap = _box('<mspace width="0.2em"></mspace>', 0.3) if state.width > 2 else Formula(())
    return _quotient(d + gap + state, d + _word("t"))


def _scripted(base: Formula, script: Formula, tag: str = "msup") -> Formula:
    """Return `base` with a script on its last box, so that a long base can still break."""
    *first, last = _within(base, _ATOM).boxes
    xml = f"<{tag}><mrow>{last.xml}</mrow>{script.xml}</{tag}>"
    return Formula((*first, Box(xml, last.width + 0.7 * script.width, last.height)), _POWER)


def _symbol(name: str) -> Formula:
    """Return a name such as `theta_dot` or `u_max` as a symbol. A longer word stays as it is."""
    match = re.fullmatch(r"([^\W\d_]+)(?:_([^\W_]+)|([0-9]+))?", name)
    if not match or len(letter := _GREEK.get(match[1], match[1])) > 1:
        return _word(name)
    if not (suffix := match[2] or match[3]):
        return _word(letter)
    if suffix in _ACCENTS:
        return _box(f"<mover>{_word(letter).xml}<mn>{_ACCENTS[suffix]}</mn></mover>", 1)
    if suffix == "star":
        return _box(f"<msup>{_word(letter).xml}<mo>∗</mo></msup>", 2, level=_POWER)
    return replace(_scripted(_word(letter), _word(_GREEK.get(suffix, suffix)), "msub"), level=_ATOM)


class Typesetter:
    """Typesets a study's expressions. Any two `names` that would look alike are spelt out."""

    def __init__(self, names: Iterable[str] = ()) -> None:
        looks = {name: _symbol(name).xml for name in {*names, "pi", "inf"}}
        counts = Counter(looks.values())
        self._spelt = {name for name, look in looks.items() if counts[look] > 1}

    def name(self, name: str) -> Formula:
        return _word(name) if name in self._spelt else _symbol(name)

    def __call__(self, raw: Any, digits: int = 15) -> Formula:
        """Return the formula of a TOML value: a number, an expression, or a list of those."""
        if isinstance(raw, str):
            return self._tree(parse(raw))
        if not isinstance(raw, list):
            return number(raw, digits)
        rows = [[self(cell, digits) for cell in row] for row in raw if isinstance(row, list)]
        if len(rows) == len(raw) > 1 and (table := _matrix(rows)):
            return table
        return vector([self(entry, digits) for entry in raw])

    def _tree(self, tree: Tree) -> Formula:
        if tree.kind == "list" and len(tree.parts) > 1:
            rows = [[self._tree(p) for p in row.parts] for row in tree.parts if row.kind == "list"]
            if len(rows) == len(tree.parts) and (table := _matrix(rows)):
                return table
        parts = [self._tree(part) for part in tree.parts]
        match tree.kind:
            case "number":
                return number(tree.text)
            case "name":
                return self.name(tree.text)
            case "list":
                return vector(parts)
            case "call":
                return _call(tree.text, parts)
            case "keyword":
                return _word(tree.text) + _mark("=") + parts[0]
            case "index":
                return _within(parts[0], _ATOM) + fenced(_listed(parts[1:]), "[", "]")
            case "slice":
                return parts[0] + _mark(":") + parts[1]
            case "sign":
                signed = _mark(_SYMBOLS.get(tree.text, tree.text)) + _factor(parts[0])
                return replace(signed, level=_SIGN)
            case "power" if parts[1].width > _WIDEST / 3:
                power = _within(parts[0], _ATOM) + _mark("^") + fenced(parts[1])
                return replace(power, level=_POWER)
            case "power":
                return _scripted(parts[0], parts[1])
            case "chain":
                return _chain(parts, tree.operators)
        return Formula(())  # This is the blank end of a slice, as in `x[1:]`.


def _factor(part: Formula, least: int = _SIGN) -> Formula:
    """Return `part` as a right operand, in brackets if it begins with a sign or binds loosely."""
    signed = part.boxes[0].xml in (_mark("−").boxes[0].xml, _mark("+").boxes[0].xml)
    return fenced(part) if signed else _within(part, least)


def _chain(parts: Sequence[Formula], symbols: Sequence[str]) -> Formula:
    """Return the parts joined from the left by operators of equal precedence."""
    level, found = PRECEDENCE[symbols[0]], parts[0]
    for count, (symbol, part) in enumerate(zip(symbols, parts[1:])):
        if symbol == "/":
            found = _quotient(found, part)
            continue
        left = _leading(found, symbol, level + (level < _SUM and not count))
        right = _factor(part, level + 1) if level >= _SUM else _within(part, level + 1)
        between = operator(symbol)
        if symbol == "*":
            # Side by side, a number would join the one before, and a bracket read as an index.
            plain = not re.match(r"(<mrow[^>]*>|<msup>|<mfrac>)*(<mn>|<mo[^>]*>\[)", right.xml)
            # Two words would read as one name.
            plain &= not (re.search(r"<mi>\w\w+</mi>$", left.boxes[-1].xml) and _is_word(right))
            between = operator("\u2062", 0.14, 0.14) if plain else operator("×")
        found = replace(left + between + right, level=level, loose="@" * (symbol == "@"))
    return found


def _is_word(formula: Formula) -> bool:
    return bool(re.fullmatch(r"<mrow><mi>\w\w+</mi></mrow>", formula.xml))


def _call(function: str, parts: Sequence[Formula]) -> Formula:
    if len(parts) == 1:
        (part,) = parts
        if function in ("abs", "norm"):
            return fenced(part, *("||" if function == "abs" else "‖‖"))
        if function == "sqrt" and part.width < _WIDEST:
            return _box(f"<msqrt>{part.xml}</msqrt>", part.width + 2, part.height, _POWER)
        if function == "transpose":
            return _scripted(part, _box("<mi>T</mi>", 1))
    # A call is no atom, so that its power gets brackets and is not read as its argument's.
    return replace(_word(function) + fenced(_listed(parts)), level=_POWER)
