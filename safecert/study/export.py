"""Write a study that is given as Python objects as TOML text."""

import tomllib
from collections.abc import Mapping
from typing import Any

import numpy as np
import tomlkit

from safecert.errors import InputError
from safecert.study import limits
from safecert.study.casadi import is_casadi, transcribe


def to_toml(tables: Mapping[str, Any]) -> str:
    """Return the text of these tables, with any CasADi dynamics written out as definitions."""
    if not isinstance(tables, Mapping):
        raise InputError(f"a study is a dict of tables, not a {type(tables).__name__}")
    system = tables.get("system")
    function = system.get("dynamics") if isinstance(system, Mapping) else None
    if not isinstance(system, Mapping) or not is_casadi(function):
        return _in_order(plain_data(tables, ""))
    data = plain_data({**tables, "system": {**system, "dynamics": None}}, "")
    uncertain = list(table) if isinstance(table := data.get("uncertainty"), dict) else []
    definitions, rates = transcribe(function, data["system"], uncertain, repr(data))
    data["system"]["dynamics"] = rates
    if isinstance(data.setdefault("definitions", {}), dict):
        data["definitions"].update(definitions)
    return _in_order(data)


def _in_order(data: dict[str, Any]) -> str:
    """Return TOML that keeps the order of the keys.

    TOML puts a table's plain keys before its subtables, which would move a fixed axis.
    """
    return tomlkit.dumps({key: _inlined(item) for key, item in data.items()})


def _inlined(table: Any) -> Any:
    """Return the table with each subtable that comes before a plain key marked as inline."""
    if isinstance(table, list):
        return list(map(_inlined, table))
    if not isinstance(table, dict):
        return table
    last = max((i for i, item in enumerate(table.values()) if not _is_table(item)), default=0)
    return {
        key: _inline(item) if i < last else _inlined(item)
        for i, (key, item) in enumerate(table.items())
    }


def _is_table(item: Any) -> bool:
    return isinstance(item, dict) or (
        isinstance(item, list) and bool(item) and all(isinstance(entry, dict) for entry in item)
    )


def _inline(item: Any) -> Any:
    if not _is_table(item):
        return item
    if isinstance(item, list):
        (array := tomlkit.array()).extend(map(_inline, item))
        return array
    (table := tomlkit.inline_table()).update({key: _inline(entry) for key, entry in item.items()})
    return table


def fixed_axes_first(text: str) -> str:
    """Return the text that version 0.1.1 stored for the same tables, to recognise its runs."""
    return tomlkit.dumps(tomllib.loads(text))


def plain_data(value: Any, place: str, depth: int = 0) -> Any:
    """Return `value` in the types that TOML has. A key whose value is None is left out."""
    if depth > limits.NESTING:
        raise InputError(f"study: {place[:80]}: nested deeper than the limit of {limits.NESTING}")
    if isinstance(value, Mapping):
        return {
            str(key): plain_data(item, f"{place}.{key}".lstrip("."), depth + 1)
            for key, item in value.items()
            if item is not None
        }
    if isinstance(value, np.ndarray | np.generic | list | tuple | range):
        if (value.size if hasattr(value, "size") else len(value)) > limits.ARRAY_ENTRIES:
            raise InputError(f"study: {place}: has more than {limits.ARRAY_ENTRIES:,} entries")
        value = value.tolist() if isinstance(value, np.ndarray | np.generic) else list(value)
    if isinstance(value, list):
        return [plain_data(item, f"{place}[{i}]", depth + 1) for i, item in enumerate(value)]
    if isinstance(value, bool | int | float | str):
        return value
    hint = " Write it as an expression in a string." if callable(value) else ""
    raise InputError(f"study: {place}: a {type(value).__name__} cannot go in a study.{hint}")
