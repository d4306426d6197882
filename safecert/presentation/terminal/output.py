"""Lines and tables on stdout. Nothing that a user wrote is ever read as markup or an escape."""

import math
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

lazy from rich.console import Console
lazy from rich.table import Table
lazy from rich.text import Text

_COLOURS = {"pass": "bold blue", "proved": "blue", "certified": "bold blue", "warn": "yellow"}
_COLOURS |= {"assumed": "yellow", "sampled": "yellow", "fail": "bold red", "false": "bold red"}


@cache
def _console() -> Console:
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 100
    return console


def printable(text: str) -> str:
    """Return the text with `?` for each control character but the newline."""
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in text)


def _text(content: Any) -> Text:
    """Return a value as rich text. A result or status that stands alone gets its colour."""
    if isinstance(content, float):
        content = None if math.isnan(content) else f"{content:.4g}"
    elif isinstance(content, int) and not isinstance(content, bool):
        content = f"{content:,}"
    text = "-" if content is None else printable(str(content))
    return Text(text, _COLOURS.get(text.lower(), ""))


def say(*parts: Any, style: str = "") -> None:
    """Print the parts as one line. Only the terminal wraps it, so that paths can be copied."""
    _console().print(Text("").join(map(_text, parts)), style=style, soft_wrap=True)


def table(
    header: Sequence[str] | None, rows: Iterable[Sequence[Any]], numeric: Sequence[int] = ()
) -> None:
    """Print a table, unless it has no rows. The `numeric` columns are aligned right."""
    rows = list(rows)
    layout = Table(box=None, show_header=header is not None, header_style="dim", padding=(0, 1))
    for i, title in enumerate(header or [""] * len(rows[0] if rows else ())):
        layout.add_column(
            _text(title), justify="right" if i in numeric else "left", overflow="fold"
        )
    for row in rows:
        layout.add_row(*map(_text, row))
    if rows:
        _console().print()
        _console().print(layout)


def blank() -> None:
    _console().print()
