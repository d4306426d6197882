"""A parsed TOML document whose entries know their place, so that every error can name it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from safecert.errors import InputError, suggestion
from safecert.study.language.syntax import ExpressionError
from safecert.support.text import plain

HEADER = re.compile(r"\s*(\[\[?)\s*([A-Za-z_][\w.-]*)\s*\]\]?\s*(#.*)?$")


@dataclass(frozen=True)
class Entry:
    """One value of a study. It is false if its key is absent.

    Attributes:
        raw: what TOML gave, or None where the key is absent.
        source: what errors call the study, which is usually its file.
        text: the whole study, in which errors look up their line.
        path: the keys and indices that lead to this value.
    """

    raw: Any
    source: str
    text: str = ""
    path: tuple[str | int, ...] = ()

    def __bool__(self) -> bool:
        return self.raw is not None

    def __getitem__(self, key: str) -> Entry:
        return self._child(key, self._table().get(key))

    def _child(self, key: str | int, raw: Any) -> Entry:
        return Entry(raw, self.source, self.text, (*self.path, key))

    def _table(self) -> dict[str, Any]:
        if self and not isinstance(self.raw, dict):
            raise self.error("must be a table of keys and values")
        return self.raw or {}

    def otherwise(self, default: Any) -> Entry:
        """Return this entry, or one that holds `default` if its key is absent."""
        return self if self else Entry(default, self.source, self.text, self.path)

    def items(self) -> dict[str, Entry]:
        return {key: self._child(key, raw) for key, raw in self._table().items()}

    def elements(self) -> list[Entry]:
        if not isinstance(self.raw, list):
            raise self.error("must be a list")
        return [self._child(i, raw) for i, raw in enumerate(self.raw)]

    def only(self, *keys: str) -> Entry:
        """Return this table, or raise an error if it has any key but these."""
        for key, entry in self.items().items():
            if key not in keys:
                hint = suggestion(key, keys) or f" The keys here are {', '.join(keys)}."
                raise entry.error(f"unknown key.{hint}")
        return self

    def required(self) -> Entry:
        if not self:
            raise self.error("is required, but missing")
        return self

    def string(self) -> str:
        if not isinstance(self.required().raw, str):
            raise self.error("must be text in quotes")
        return str(self.raw)

    def error(self, cause: str) -> InputError:
        """Return an error that names this entry's file, line and key, for the caller to raise."""
        key = "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in self.path)[1:]
        line = self._line()
        place = f"{self.source}:{line}" if line else self.source
        return InputError(f"{place}: {key}: {cause}" if key else f"{place}: {cause}")

    @contextmanager
    def locating_errors(self) -> Iterator[None]:
        """Raise an `ExpressionError` as an error of this entry, with a caret under the spot."""
        try:
            yield
        except ExpressionError as fault:
            excerpt = ""
            if isinstance(self.raw, str) and fault.position is not None:
                text = re.sub(r"[\s\x00-\x1f]", " ", plain(self.raw))
                start = max(0, fault.position - 50)
                caret = " " * (fault.position - start)
                excerpt = f"\n    {text[start : start + 90]}\n    {caret}^"
            raise self.error(f"{fault}{excerpt}") from None

    def _line(self) -> int:
        """Return the number of the line that spells out most of this entry's path, or 0.

        The text must be searched, because `tomllib` keeps no line numbers.
        """
        table: tuple[str | int, ...] = ()
        repeats: dict[str, int] = {}
        best, depth = 0, 0
        for number, line in enumerate(self.text.split("\n"), 1):
            if header := HEADER.match(line):
                name, *rest = header[2].split(".")
                if header[1] == "[[":
                    repeats[name] = repeats.get(name, -1) + 1
                path = table = (name, *([repeats[name]] if name in repeats else []), *rest)
            elif "=" in line and not line.lstrip().startswith("#"):
                path = (*table, *(key.strip(" \t\"'") for key in line.split("=")[0].split(".")))
            else:
                continue
            if len(path) > depth and path == self.path[: len(path)]:
                best, depth = number, len(path)
        return best
