"""Read a CSV file of states as people save it. Anything that could be misread is an error."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from safecert.errors import InputError, suggestion
from safecert.support.arrays import Array
from safecert.support.text import read_text

_LIMIT_BYTES = 200_000_000
_TITLE_LINES = 100  # The header must be among this many first lines.
_DELIMITERS = ",;\t| "
_NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?")
# This matches 1,200.5 or 1.200,5, and captures the mark that groups the digits.
_GROUPED = re.compile(r"^[-+]?[1-9][0-9]{0,2}([.,])[0-9]{3}(?:\1[0-9]{3})*(?!\1)[.,][0-9]+$")
# The comma in a number such as 1,200 could be a decimal or a thousands mark.
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")


class StateTable(NamedTuple):
    """The states in a CSV file.

    Attributes:
        lines: the line of the file that each state is on, counted from 1.
        times: each state's cell in a column named `t` or `time`, if there is one that is no state.
    """

    states: Array
    lines: list[int]
    times: list[float | str] | None


class _Row(NamedTuple):
    line: int
    cells: list[str]


class _Cell(NamedTuple):
    line: int
    column: str
    text: str


def _rows(text: str, delimiter: str) -> list[_Row]:
    """Return the rows that are not blank, with the spaces around each cell removed."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=False)
    rows = []
    for cells in reader:
        if any(cells := [cell.strip() for cell in cells]):
            rows.append(_Row(reader.line_num, cells))
    return rows


def _folded(name: str) -> str:
    """Return a column's title without its case, its quotes and its comment mark, for matching."""
    return re.sub(r"[\s-]+", "_", name.strip("#%' ")).casefold()


def _columns(cells: list[str], names: Sequence[str]) -> dict[str, list[int]]:
    """Return the columns that each name could mean. Case counts only where it tells names apart."""
    folded = [_folded(name) for name in names]
    found = {}
    for name, key in zip(names, folded):
        exact = [i for i, cell in enumerate(cells) if cell == name]
        loose = [i for i, cell in enumerate(cells) if _folded(cell) == key]
        found[name] = exact or (loose if folded.count(key) == 1 else [])
    return found


def _layout(path: Path, text: str, names: Sequence[str]) -> tuple[str, _Row | None]:
    """Return the delimiter, and the header if there is one.

    The header is the row that holds the most names, under any of the delimiters.
    """
    head = "\n".join(text.split("\n", _TITLE_LINES)[:_TITLE_LINES])
    tables = {delimiter: _rows(head, delimiter) for delimiter in _DELIMITERS}
    scored = [
        (sum(map(bool, _columns(row.cells, names).values())), delimiter, row)
        for delimiter, rows in tables.items()
        for row in rows
    ]
    if not scored:
        raise InputError(f"{path}: is empty")
    # A title may mention the names too, so a row that is split at spaces loses a tie.
    score, delimiter, header = max(scored, key=lambda item: (item[0], item[1] != " "))
    if score == len(names):
        return delimiter, header
    if not score:  # With no header, the first row must be one state and nothing else.
        for candidate in _DELIMITERS if len(names) > 1 else ",":
            cells = tables[candidate][0].cells if tables[candidate] else []
            if len(cells) == len(names) and all(map(_NUMBER.fullmatch, cells)):
                return candidate, None
    missing = [name for name, found in _columns(header.cells, names).items() if not found]
    if any(re.search(r"[\[(]", cell) for row in tables[","][:5] for cell in row.cells):
        hint = " Remove any units from the header, and give values in the study's own units."
    else:
        hint = suggestion(missing[0], header.cells)
    raise InputError(
        f"{path}:{header.line}: no column is named {', '.join(map(repr, missing))}. "
        f"The header needs {', '.join(names)}.{hint}"
    )


def read_states(
    path: Path, names: Sequence[str], units: Mapping[str, str] | None = None
) -> StateTable:
    """Return the states in a CSV file, with their entries in the order of `names`.

    The header, or a row under it, may give units. They must then be the study's `units`.
    """
    text = _without_decoration(read_text(path, _LIMIT_BYTES), units or {})
    try:
        delimiter, header = _layout(path, text, names)
        rows = _rows(text, delimiter)
    except csv.Error as error:
        raise InputError(f"{path}: not a CSV file: {error}") from None
    columns, width = list(range(len(names))), len(names)
    if header:
        for name, found in _columns(header.cells, names).items():
            if len(found) > 1:
                raise InputError(f"{path}:{header.line}: more than one column is named '{name}'")
        columns = [found[0] for found in _columns(header.cells, names).values()]
        width = max(i + 1 for i, cell in enumerate(header.cells) if cell)
        # Files that were joined end to end repeat their header.
        rows = [row for row in rows if row.line > header.line and row.cells != header.cells]
    rows = [row for row in rows if not _is_comment(row, width)]
    if header and rows and _gives_units(path, rows[0], dict(zip(names, columns)), units or {}):
        rows = [row for row in rows if row.cells != rows[0].cells]
    if not rows:
        raise InputError(f"{path}: has a header but no states")
    for row in rows:
        if len(row.cells) < width or any(row.cells[width:]):
            hint = " Decimal commas need semicolons between cells." * (len(row.cells) > width)
            raise InputError(f"{path}:{row.line}: has {len(row.cells)} cells, not {width}.{hint}")
    cells = [_Cell(row.line, name, row.cells[i]) for row in rows for name, i in zip(names, columns)]
    states = _numbers(path, cells, delimiter).reshape(len(rows), -1)
    times = _times(header, rows, columns) if header else None
    return StateTable(states, [row.line for row in rows], times)


def _times(header: _Row, rows: list[_Row], state_columns: list[int]) -> list[float | str] | None:
    """Return the first column named `t` or `time` that is not a state, if there is one."""
    for i, title in enumerate(header.cells):
        if _folded(title) in ("t", "time") and i not in state_columns:
            return [_number_or_text(row.cells[i]) for row in rows]
    return None


def _without_decoration(text: str, units: Mapping[str, str]) -> str:
    """Return the text without Excel's `sep=` line, and with `x [m]` as `x` if that is its unit."""
    text = re.sub(r"(?m)^[#%] +", "#", text)  # NumPy's "# x v" has two columns, not three.
    text = re.sub(r'\A"?sep=."?[^\n]*', "", text)
    for name, unit in units.items():
        labelled = rf"(?<!\w)({re.escape(name)}) ?[\[(]{re.escape(unit)}[\])]"
        text = re.sub(labelled, r"\1", text, count=1)
    return text


def _gives_units(
    path: Path, row: _Row, columns: Mapping[str, int], units: Mapping[str, str]
) -> bool:
    """Return whether this is a row of units, and raise an error if one is not the study's.

    A state's unit may be left blank.
    """
    cells = [re.sub(r"^[\[(](.*)[\])]$", r"\1", cell.lstrip("#% ") or cell) for cell in row.cells]
    given = {name: cells[i] for name, i in columns.items() if i < len(cells)}
    given = {name: unit for name, unit in given.items() if unit not in ("", "-", "1")}
    if not given or any(re.match(r"[-+.,]*[0-9](?!/|$)|[02-9]$", cell) for cell in cells):
        return False
    for name, unit in given.items():
        if unit != units.get(name):
            expected = (
                f"is in {units[name]}"
                if name in units
                else "has no unit: [display] gives none, or only with a scale"
            )
            raise InputError(
                f"{path}:{row.line}: column '{name}': {unit[:40]!r} is not a plain number. Nor is "
                f"it the study's unit: as the study computes it, {name} {expected}. Give values in "
                "the study's own units, and remove any other from this row."
            )
    return True


def _number_or_text(cell: str) -> float | str:
    plain = _NUMBER.fullmatch(cell) and not _THOUSANDS.fullmatch(cell)
    return float(cell.replace(",", ".")) if plain else cell


def _is_comment(row: _Row, width: int) -> bool:
    # A full row is never a comment, since its first cell may be a spreadsheet's #N/A, or a label.
    return row.cells[0].startswith(("#", "%")) and len(row.cells) < width


def _ungrouped(match: re.Match[str]) -> str:
    return match[0].replace(match[1], "")


def _numbers(path: Path, cells: list[_Cell], delimiter: str) -> Array:
    """Return the number in each cell, or raise an error that names an unclear one."""

    def error(cell: _Cell, cause: str) -> InputError:
        return InputError(f"{path}:{cell.line}: column '{cell.column}': {cell.text[:40]!r} {cause}")

    # If a number has both a comma and a point, the first of them groups its digits.
    cells = [
        cell._replace(text=_GROUPED.sub(_ungrouped, cell.text)) if "," in cell.text else cell
        for cell in cells
    ]
    for cell in cells:
        if not _NUMBER.fullmatch(cell.text):
            raise error(cell, "is not a plain number" if cell.text else "is empty")
    if commas := [cell for cell in cells if "," in cell.text]:
        if any("." in cell.text for cell in cells):
            raise error(commas[0], "has a comma, but other numbers have a decimal point")
        if delimiter != ";" and all(_THOUSANDS.fullmatch(cell.text) for cell in commas):
            raise error(commas[0], "may have a decimal or a thousands comma. Use a decimal point.")
    values = np.array([float(cell.text.replace(",", ".")) for cell in cells])
    if not np.isfinite(values).all():
        raise error(cells[int(np.isinf(values).argmax())], "is too large")
    return values
