"""Sentences whose numbers say what they measure, so that a report can show them in other units.

    Message("the input is held for {period}", period=duration(0.1))

The terminal and `summary.json` use the plain text, which is in the study's own units. The report
converts each quantity by its name, and so never has to read the English around it.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from string import Formatter
from typing import Any, Literal, NoReturn


@dataclass(frozen=True)
class Quantity:
    """A part of a message that depends on the units in which it is shown.

    Attributes:
        text: how it reads in the study's own units.
        name: the state, input, axis or uncertain name that it is about, or "time".
        value: its value in the study's own units. A label has none.
        role: a `value` is shown converted, and a `label` as the name's label. A `setting` is a
            line for the study file, so it stays as it is, with the converted value beside it.
    """

    text: str
    name: str
    value: float | None
    role: Literal["value", "label", "setting"]


class Message:
    """A template in the syntax of `str.format`, filled with text, numbers, quantities or messages.

    The template must be a literal. Users' text goes in as a field, where its braces mean nothing.
    """

    def __init__(self, template: str = "", /, **fields: Any) -> None:
        parts: list[str | Quantity] = []
        for literal, name, spec, _ in Formatter().parse(template):
            parts.append(literal)
            if name is not None:
                parts += _parts_of(fields[name], spec or "")
        self.parts = _merged(parts)

    @classmethod
    def of(cls, parts: Iterable[Text | Quantity]) -> Message:
        """Return these parts, one after the other."""
        message = cls()
        message.parts = _merged(inner for part in parts for inner in _parts_of(part))
        return message

    @classmethod
    def from_stored(cls, parts: Iterable[str | Mapping[str, Any]]) -> Message:
        """Return the message whose `parts` a summary has stored."""
        return cls.of(part if isinstance(part, str) else Quantity(**part) for part in parts)

    @property
    def has_quantities(self) -> bool:
        return any(isinstance(part, Quantity) for part in self.parts)

    def __add__(self, other: Text) -> Message:
        return Message.of([self, other])

    def __radd__(self, other: str) -> Message:
        return Message.of([other, self])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Message) and self.parts == other.parts

    def __hash__(self) -> int:
        return hash(self.parts)

    def __bool__(self) -> bool:
        return bool(self.parts)

    def __str__(self) -> str:
        return "".join(part if isinstance(part, str) else part.text for part in self.parts)

    def __repr__(self) -> str:
        return f"<Message {str(self)!r}>"

    def __format__(self, spec: str) -> NoReturn:
        raise TypeError("an f-string would drop a message's quantities. Use Message or str")


type Text = Message | str  # A sentence with no quantity in it may be a plain string.


def _parts_of(field: Any, spec: str = "") -> Iterator[str | Quantity]:
    if isinstance(field, Message):
        yield from field.parts
    else:
        yield field if isinstance(field, Quantity) else format(field, spec)


def _merged(parts: Iterable[str | Quantity]) -> tuple[str | Quantity, ...]:
    """Return the parts with neighbouring strings joined, and empty ones left out."""
    merged: list[str | Quantity] = []
    for part in filter(None, parts):
        if isinstance(part, str) and merged and isinstance(merged[-1], str):
            merged[-1] += part
        else:
            merged.append(part)
    return tuple(merged)


def joined(separator: str, parts: Iterable[Text]) -> Message:
    """Return the parts with `separator` between them, as `str.join` does."""
    return Message.of([piece for part in parts for piece in (separator, part)][1:])


def amount(name: str, value: float, spec: str = ".4g") -> Quantity:
    """Return a value of the state, input or axis `name`. `spec` formats its plain text."""
    return Quantity(format(value, spec), name, float(value), "value")


def duration(value: float, spec: str = "g", suffix: str = "") -> Quantity:
    """Return a length of time. The `suffix` follows it in the plain text, where it has no unit."""
    return Quantity(format(value, spec) + suffix, "time", float(value), "value")


def label(name: str, text: str | None = None) -> Quantity:
    """Return the name of a state, input or axis, which a report shows by its label."""
    return Quantity(text or name, name, None, "label")


def equation(name: str, value: float, spec: str = ".4g") -> Message:
    """Return `name = value`."""
    return Message("{name} = {value}", name=label(name), value=amount(name, value, spec))


def time_setting(key: str, value: float) -> Quantity:
    """Return the line `key = value` for a study file, where the value is a time."""
    return Quantity(f"{key} = {value:g}", "time", float(value), "setting")
