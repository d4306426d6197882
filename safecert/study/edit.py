"""Change a study's text and keep its comments and layout."""

import math
import re
from collections.abc import Mapping
from typing import Any

import tomlkit

from safecert.errors import InputError, suggestion
from safecert.study.export import plain_data
from safecert.study.grid import Grid


def split_target(target: str) -> tuple[str, list[int]]:
    """`"P[0][1]"` and `"P[0, 1]"` both give `("P", [0, 1])`."""
    if not (match := re.fullmatch(r"\s*([^\s\[\]]+)((?:\[[0-9, ]{1,40}\])*)\s*", str(target))):
        raise InputError(f"{target!r} is not a parameter's name, or an entry such as 'radii[2]'")
    return match[1], [int(index) for index in re.findall("[0-9]+", match[2])]


def set_parameters(text: str, values: Mapping[str, Any]) -> str:
    document = tomlkit.parse(text)
    parameters = document.get("parameters", {})
    for target, value in values.items():
        name, indices = split_target(target)
        if name not in parameters:
            hint = suggestion(name, parameters) or " Only names in [parameters] can be changed."
            raise InputError(f"the study has no parameter '{name}'.{hint}")
        holder: Any = parameters
        key: str | int = name
        for index in indices:
            holder, key = holder[key], index
            if not isinstance(holder, list) or index >= len(holder):
                raise InputError(f"{target}: '{name}' is not written as a list with that entry")
        holder[key] = plain_data(value, f"parameters.{name}")
    return tomlkit.dumps(document)


def scale_grid(text: str, grid: Grid, factor: float) -> str:
    if not (math.isfinite(factor) and 0 < factor <= 1e6):
        raise InputError(f"the scale must be above 0 and at most a million, not {factor}")
    document: Any = tomlkit.parse(text)
    for axis in grid.axes:
        if not axis.fixed:
            document["grid"][axis.name]["points"] = max(2, round(axis.points * factor))
    return tomlkit.dumps(document)
