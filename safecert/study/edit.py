"""Change a study's text and keep its comments and layout."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import tomlkit

from safecert.core.model.backup import Backup
from safecert.core.model.grid import Grid
from safecert.errors import InputError, suggestion
from safecert.study.document import HEADER
from safecert.study.export import plain_data
from safecert.study.sections.flight import FLIGHT_KEYS


def split_target(target: str) -> tuple[str, list[int]]:
    """Return a parameter's name and indices. `"P[0][1]"` and `"P[0, 1]"` give `("P", [0, 1])`."""
    if not (match := re.fullmatch(r"\s*([^\s\[\]]+)((?:\[[0-9, ]{1,40}\])*)\s*", str(target))):
        raise InputError(f"{target!r} is not a parameter's name, or an entry such as 'radii[2]'")
    return match[1], [int(index) for index in re.findall("[0-9]+", match[2])]


def set_parameters(text: str, values: Mapping[str, Any]) -> str:
    """Return the text with these values set. `Study.with_parameters` describes their keys."""
    document = tomlkit.parse(text)
    parameters = document.get("parameters", {})
    for target, value in values.items():
        name, indices = split_target(target)
        if name not in parameters and name in ("horizon", "steps") and not indices:
            _set_in_flows(document, name, plain_data(value, name))
            continue
        holder: Any = parameters
        if name not in parameters and name in FLIGHT_KEYS:
            holder = document.setdefault("flight", tomlkit.table())
            if indices and not isinstance(holder.get(name), list) and name == "state_error":
                holder[name] = [holder.get(name, 0)] * len(document["system"]["states"])
        elif name not in parameters:
            hint = suggestion(name, [*parameters, *FLIGHT_KEYS]) or (
                " Those in [parameters] can be set, and horizon, steps, period, delay and "
                "state_error."
            )
            raise InputError(f"the study has no parameter '{name}'.{hint}")
        key: str | int = name
        for index in indices:
            holder, key = holder.get(key) if key == name else holder[key], index
            if not isinstance(holder, list) or index >= len(holder):
                raise InputError(f"{target}: '{name}' is not written as a list with that entry")
        holder[key] = plain_data(value, f"parameters.{name}" if name in parameters else name)
    return tomlkit.dumps(document)


def _set_in_flows(document: Any, key: str, value: Any) -> None:
    flows = [table for table in document["backups"] if "horizon" in table]
    if not flows:
        raise InputError(f"cannot set {key}: no backup of this study has a horizon")
    for table in flows:
        table[key] = value


def scale_grid(text: str, grid: Grid, factor: float) -> str:
    """Return the text with `factor` times the points on each axis that is not fixed."""
    document: Any = tomlkit.parse(text)
    for axis in grid.axes:
        if not axis.fixed:
            document["grid"][axis.name]["points"] = max(2, round(axis.points * factor))
    return tomlkit.dumps(document)


def rename(text: str, name: str) -> str:
    document = tomlkit.parse(text)
    document["name"] = name
    return tomlkit.dumps(document)


def keep_backups(text: str, kept: Sequence[Backup]) -> str:
    """Return the text with only these backups.

    A family is cut down to its kept members. A table with none is commented out, so that its
    comments survive.
    """
    document: Any = tomlkit.parse(text)
    tables, dropped = document["backups"], []
    for index, table in enumerate(tables):
        members = [backup.origin[1] for backup in kept if backup.origin[0] == index]
        if not members:
            dropped.append(index)
        for name, values in list(table.get("each", {}).items()) if members else ():
            if isinstance(values, str):
                table["each"][name] = [_entry_of(values, member) for member in members]
            else:
                for member in reversed(range(len(values))):
                    if member not in members:
                        del values[member]
        if members and dropped and "name" not in table:
            table["name"] = f"backup{index}"  # Its default name came from its place.
    if not isinstance(tables, tomlkit.items.AoT):  # The backups are written as inline tables.
        for index in reversed(dropped):
            del tables[index]
        return tomlkit.dumps(document)
    lines, index, within = [], -1, False
    for line in tomlkit.dumps(document).split("\n"):
        if header := HEADER.match(line):
            within = header[2].partition(".")[0] == "backups"
            index += header[2] == "backups"
        dropping = (
            within and index in dropped and line.strip() and not line.lstrip().startswith("#")
        )
        lines.append(f"# {line}" if dropping else line)
    return "\n".join(lines)


def _entry_of(expression: str, index: int) -> str:
    """Return an expression for one entry of `expression`, which may end in a comment."""
    whole = (
        expression
        if expression.isidentifier()
        else f"({expression}{chr(10) * ('#' in expression)})"
    )
    return f"{whole}[{index}]"
