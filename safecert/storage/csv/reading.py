"""Read a CSV file of states as people save it. What could be misread is an error."""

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
_TITLE_LINES = 100
_DELIMITERS = ",;\t| "
_NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?")
_GROUPED = re.compile(r"^[-+]?[1-9][0-9]{0,2}([.,])[0-9]{3}(?:\1[0-9]{3})*(?!\1)[.,][0-9]+$")
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")


class _Row(NamedTuple):
    line: int
    cells: list[str]


def _rows(text: str, delimiter: str) -> list[_Row]:
    """The rows that are not blank, without padding."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=False)
    rows = []
    for cells in reader:
        if any(cells := [cell.strip() for cell in cells]):
            rows.append(_Row(reader.line_num, cells))
    return rows


def _folded(name: str) -> str:
    return re.sub(r"[\s-]+", "_", name.strip("#%' ")).casefold()


def _columns(cells: list[str], names: Sequence[str]) -> dict[str, list[int]]:
    """The columns that each state could mean. Case counts only where it tells names apart."""
    folded = [_folded(name) for name in names]
    found = {}
    for name, key in zip(names, folded):
        exact = [i for i, cell in enumerate(cells) if cell == name]
        loose = [i for i, cell in enumerate(cells) if _folded(cell) == key]
        found[name] = exact or (loose if folded.count(key) == 1 else [])
    return found


def _layout(path: Path, text: str, names: Sequence[str]) -> tuple[str, _Row | None]:
    """The delimiter, and the header if there is one."""
    head = "\n".join(text.split("\n", _TITLE_LINES)[:_TITLE_LINES])
    tables = {delimiter: _rows(head, delimiter) for delimiter in _DELIMITERS}
    scored = [
        (sum(map(bool, _columns(row.cells, names).values())), delimiter, row)
        for delimiter, rows in tables.items()
        for row in rows
    ]
    if not scored:
        raise InputError(f"{path}: is empty")
    # A title may mention the names too; split at spaces, it is no better than a real header.
    score, delimiter, header = max(scored, key=lambda item: (item[0], item[1] != " "))
    if score == len(names):
        return delimiter, header
    if not score:  # with no header, the first row must be one state and nothing else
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


class Plan(NamedTuple):
    states: Array
    lines: list[int]
    times: list[float | str] | None  # of a column called t or time, if that is not a state


def read_states(path: Path, names: Sequence[str], units: Mapping[str, str] | None = None) -> Plan:
    """The states in a CSV file. The header, or a row under it, may give the `units`."""
    text = read_text(path, _LIMIT_BYTES)
    text = re.sub(r"(?m)^[#%] +", "#", text)  # NumPy's "# x v" has two columns, not three
    text = re.sub(r'\A"?sep=."?[^\n]*', "", text)  # Excel's hint
    for name, unit in (units or {}).items():
        labelled = rf"(?<!\w)({re.escape(name)}) ?[\[(]{re.escape(unit)}[\])]"
        text = re.sub(labelled, r"\1", text, count=1)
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
    cells = [(row.line, name, row.cells[i]) for row in rows for name, i in zip(names, columns)]
    titles = [_folded(cell) for cell in header.cells] if header else []
    clock = next((i for i, t in enumerate(titles) if t in ("t", "time") and i not in columns), None)
    times = None if clock is None else [_number_or_text(row.cells[clock]) for row in rows]
    return Plan(
        _numbers(path, cells, delimiter).reshape(len(rows), -1), [row.line for row in rows], times
    )


def _gives_units(
    path: Path, row: _Row, columns: Mapping[str, int], units: Mapping[str, str]
) -> bool:
    """Whether this is a row of units. Each state's must be the study's own, or left blank."""
    cells = [re.sub(r"^[\[(](.*)[\])]$", r"\1", cell.lstrip("#% ") or cell) for cell in row.cells]
    given = {name: cells[i] for name, i in columns.items() if i < len(cells)}
    given = {name: unit for name, unit in given.items() if unit not in ("", "-", "1")}
    if not given or any(re.match(r"[-+.,]*[0-9](?!/|$)|[02-9]$", cell) for cell in cells):
        return False
    for name, unit in given.items():
        if unit != units.get(name):
            own = (
                f"is in {units[name]}"
                if name in units
                else "has no unit: [display] gives none, or only with a scale"
            )
            raise InputError(
                f"{path}:{row.line}: column '{name}': {unit[:40]!r} is not a plain number. Nor is "
                f"it the study's unit: as the study computes it, {name} {own}. Give values in the "
                "study's own units, and remove any other from this row."
            )
    return True


def _number_or_text(cell: str) -> float | str:
    plain = _NUMBER.fullmatch(cell) and not _THOUSANDS.fullmatch(cell)
    return float(cell.replace(",", ".")) if plain else cell


def _is_comment(row: _Row, width: int) -> bool:
    # Not a full row whose first cell is a spreadsheet's #N/A, or a label such as #3.
    return row.cells[0].startswith(("#", "%")) and len(row.cells) < width


def _ungrouped(match: re.Match[str]) -> str:
    return match[0].replace(match[1], "")


def _numbers(path: Path, cells: list[tuple[int, str, str]], delimiter: str) -> Array:
    def error(cell: tuple[int, str, str], cause: str) -> InputError:
        return InputError(f"{path}:{cell[0]}: column '{cell[1]}': {cell[2][:40]!r} {cause}")

    # With both marks in one number, it is plain which is which.
    cells = [(*cell[:2], _GROUPED.sub(_ungrouped, cell[2])) for cell in cells]
    for cell in cells:
        if not _NUMBER.fullmatch(cell[2]):
            raise error(cell, "is not a plain number" if cell[2] else "is empty")
    if commas := [cell for cell in cells if "," in cell[2]]:
        if any("." in cell[2] for cell in cells):
            raise error(commas[0], "has a comma, but other numbers have a decimal point")
        if delimiter != ";" and all(_THOUSANDS.fullmatch(cell[2]) for cell in commas):
            raise error(commas[0], "may have a decimal or a thousands comma. Use a decimal point.")
    values = np.array([float(cell[2].replace(",", ".")) for cell in cells])
    if not np.isfinite(values).all():
        raise error(cells[int(np.isinf(values).argmax())], "is too large")
    return values
