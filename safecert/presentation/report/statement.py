"""The problem as mathematics: the study's tables, line by line."""

from collections.abc import Iterator, Mapping
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import tomlkit

from safecert.core.model.backup import Backup
from safecert.core.model.grid import Axis
from safecert.presentation.report.mathml import (
    Formula,
    Typesetter,
    dot,
    fenced,
    operator,
    rate_of,
    vector,
)
from safecert.study import Study, problem_of
from safecert.study.language.syntax import parse
from safecert.study.language.values import describe
from safecert.study.parsing import parse_toml

# These keep the page's size bounded whatever the study. What they leave out is in the appendix.
_MOST_LINES, _LONGEST, _MOST_ENTRIES, _LONGEST_ANNOTATED = 60, 1500, 100, 50_000
_MOST_MEMBERS = 12
# The first page has space for constraints of this many characters, and this many lines in all.
_BRIEF_WIDTH, _BRIEF_HEIGHT = 30, 6
_IS, _AT_LEAST, _AT_MOST = operator("="), operator(">="), operator("<=")


class Line(NamedTuple):
    """One titled formula. `formula` is None if it is too long to print."""

    title: str
    formula: Formula | None


class Parameter(NamedTuple):
    """One row of the table of parameters. `formula` is None if the study gives plain numbers."""

    name: str
    symbol: Formula
    value: Formula | str
    formula: Formula | None
    comment: str


class Statement:
    """Typesets each of a study's tables, for the template `problem.html`."""

    def __init__(self, study: Study) -> None:
        self._study, self._problem = study, problem_of(study)
        self._tables = parse_toml(study.text, study.name)
        self.math = Typesetter([*study.states, *study.inputs, *_keys(self._tables)])

    def _line(self, title: str, *parts: Any) -> Line:
        """Return the parts side by side. Each is a `Formula`, or a value as TOML gives it."""
        if any(len(str(part)) > _LONGEST for part in parts if not isinstance(part, Formula)):
            return Line(title, None)
        formulas = (part if isinstance(part, Formula) else self.math(part) for part in parts)
        return Line(title, sum(formulas, Formula(())))

    def _defined(self, table: Mapping[str, Any], title: str = "where") -> list[Line]:
        """Return a line `name = value` for each entry of a table of definitions."""
        shown = list(table.items())[:_MOST_LINES]
        lines = [
            self._line("" if i else title, self.math.name(name), _IS, raw)
            for i, (name, raw) in enumerate(shown)
        ]
        return lines + [Line("and more", None)] * (len(table) > len(shown))

    def _names(self, names: tuple[str, ...]) -> Formula:
        symbols = list(map(self.math.name, names))
        return vector(symbols) if len(symbols) > 1 else symbols[0]

    def quantities(self) -> list[tuple[str, str, Axis | None]]:
        """Return each name, its role, and its axis if the grid has one."""
        plant, axes = self._problem.plant, {axis.name: axis for axis in self._problem.grid.axes}
        roles = dict.fromkeys(plant.states, "state") | dict.fromkeys(plant.inputs, "input")
        roles |= dict.fromkeys(self._tables.get("uncertainty", ()), "unknown")
        roles |= {name: "grid's axis" for name in axes if name not in roles}
        clock = [("time", "time", None)] * ("time" in self._problem.display.labels)
        return [*((name, role, axes.get(name)) for name, role in roles.items()), *clock]

    def dynamics(self) -> list[Line]:
        rates, states = self._tables["system"]["dynamics"], self._study.states
        if isinstance(rates, list) and len(rates) == len(states):
            pairs = zip(map(self.math.name, states), rates)
            lines = [self._line("", rate_of(state), _IS, rate) for state, rate in pairs]
        else:
            every = rate_of(Formula(())) + self._names(states)
            lines = [self._line("", every, _IS, rates)]
        return lines + self._defined(self._tables.get("definitions", {}))

    def _bounded(self, title: str, symbol: Formula, table: Mapping[str, Any]) -> Line:
        """Return the inequality of a table that states a ball, a polytope or a box."""
        if "norm" in table:
            return self._line(title, fenced(symbol, "‖", "‖"), _AT_MOST, table["norm"])
        if "A" in table:
            short = len(str(table["A"])) <= _LONGEST
            product = dot(self.math(table["A"]), symbol) if short else table["A"]
            return self._line(title, product, _AT_MOST, table["b"])
        return self._line(title, table["min"], _AT_MOST, symbol, _AT_MOST, table["max"])

    def bounds(self) -> list[Line]:
        lines = []
        if inputs := self._study.inputs:
            lines.append(self._bounded("inputs", self._names(inputs), self._tables["input_bounds"]))
        for name, table in self._tables.get("uncertainty", {}).items():
            kind = "unknown constant" if table.get("constant") else "unknown signal"
            lines.append(self._bounded(kind, self.math.name(name), table))
        return lines

    def constraints(self) -> list[Line]:
        lines = []
        for name, raw in list(self._tables.get("constraints", {}).items())[:_MOST_LINES]:
            lines.append(
                self._line(name, raw["value"] if isinstance(raw, dict) else raw, _AT_LEAST, 0)
            )
        return lines + [Line("and more", None)] * (
            len(self._tables.get("constraints", {})) > len(lines)
        )

    def brief_constraints(self) -> list[Line]:
        """Return the constraints if they all fit on the first page, and otherwise none."""
        lines = self.constraints()
        formulas = [line.formula for line in lines if line.formula]
        fit = len(formulas) == len(lines) and all(f.width <= _BRIEF_WIDTH for f in formulas)
        return lines if fit and sum(f.height for f in formulas) <= _BRIEF_HEIGHT else []

    def backups(self) -> Iterator[tuple[list[Backup], list[Line]]]:
        """Yield the members and the lines of each [[backups]] table."""
        for index, table in enumerate(self._tables["backups"][:_MOST_LINES]):
            lines = []
            for number, phase in enumerate(table.get("phases", ()), 1):
                lines.append(self._law(f"phase {number}", phase["controller"]))
                lines.append(self._line("for the time", phase["duration"]))
            if "controller" in table and self._study.inputs:
                lines.append(self._law("controller", table["controller"]))
            if "set" in table:
                lines.append(self._line("terminal set", table["set"], _AT_LEAST, 0))
            lines += self._defined(table.get("definitions", {}))
            members = [b for b in self._problem.backups if b.origin[0] == index]
            lines += self._family(members, table.get("each", {}))
            if "alpha" in table:
                lines.append(self._alpha("for the set", table["alpha"]))
            yield members, lines

    def _law(self, title: str, raw: Any) -> Line:
        law = raw[0] if isinstance(raw, list) and len(raw) == 1 else raw
        return self._line(title, self._names(self._study.inputs), _IS, law)

    def _family(self, members: list[Backup], each: Mapping[str, Any]) -> Iterator[Line]:
        """Yield a line for each member if they are few and listed, or else for each parameter."""
        symbols = {name: self.math.name(name) for name in each}
        if len(members) > _MOST_MEMBERS or not all(isinstance(raw, list) for raw in each.values()):
            yield from (self._line("in turn", symbols[n], operator("∈"), each[n]) for n in each)
            return
        for i, member in enumerate(members if each else ()):
            parts = [(operator(",", 0, 1), symbols[name], _IS, each[name][i]) for name in each]
            yield self._line(f"in {member.name}", *list(chain(*parts))[1:])

    def _alpha(self, title: str, raw: Any) -> Line:
        return self._line(title, self.math.name("alpha") + fenced(self.math.name("h")), _IS, raw)

    def barrier(self) -> list[Line]:
        lines = [self._alpha("", self._tables.get("barrier", {}).get("alpha", "h"))]
        for name, raw in list(self._tables.get("constraints", {}).items())[:_MOST_LINES]:
            if isinstance(raw, dict) and "alpha" in raw:
                lines.append(self._alpha(f"for {name}", raw["alpha"]))
            if isinstance(raw, dict) and "clearance" in raw:
                lines.append(self._line(f"clearance of {name}", raw["clearance"]))
        return lines

    def chart(self) -> list[Line]:
        if not (table := self._tables.get("chart")):
            return []
        lines = [self._line("state", self._names(self._study.states), _IS, table["state"])]
        lines += [self._line("volume's weight", table["weight"])] if "weight" in table else []
        return lines + self._defined(table.get("definitions", {}))

    def parameters(self) -> Iterator[Parameter]:
        text, written = self._study.text, self._tables.get("parameters", {})
        comments = _comments(text) if written and len(text) < _LONGEST_ANNOTATED else {}
        for name, value in list(self._study.parameters.items())[:_MOST_LINES]:
            small = np.size(value) <= _MOST_ENTRIES
            computed = any(parse(entry).kind != "number" for entry in _texts(written[name]))
            yield Parameter(
                name,
                self.math.name(name),
                self.math(value, 5 if computed else 15) if small else describe(np.shape(value)),
                self._line("", written[name]).formula if computed else None,
                comments.get(name, ""),
            )


def _keys(raw: Any) -> Iterator[str]:
    """Yield every key of a TOML value, at any depth."""
    if isinstance(raw, dict):
        yield from raw
    for inner in raw.values() if isinstance(raw, dict) else raw if isinstance(raw, list) else ():
        yield from _keys(inner)


def _texts(raw: Any) -> Iterator[str]:
    """Yield every expression in a TOML value, which may be a nested list."""
    if isinstance(raw, str):
        yield raw
    for inner in raw if isinstance(raw, list) else ():
        yield from _texts(inner)


def _comments(text: str) -> dict[str, str]:
    """Return the comment after each parameter, which is where authors put its unit."""
    try:
        table: Any = tomlkit.parse(text)["parameters"]
        return {name: table[name].trivia.comment.lstrip("# ") for name in table}
    except tomlkit.exceptions.TOMLKitError, AttributeError:
        return {}
