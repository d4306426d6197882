"""Make click commands from functions' annotations.

typer does the same, but it takes longer to import than a query takes to answer.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, get_args, get_origin

import click


@dataclass(frozen=True)
class Argument:
    """Marks a parameter, inside `Annotated`, as a positional argument."""

    metavar: str
    help: str


@dataclass(frozen=True)
class Option:
    """Marks a parameter, inside `Annotated`, as an option. `flag` is `--NAME` by default."""

    flag: str | None = None
    metavar: str | None = None
    help: str = ""


class Command(click.Command):
    """The command for a function, whose docstring is its help. The help lists arguments too."""

    def __init__(self, function: Callable[..., None]) -> None:
        given = inspect.signature(function).parameters.values()
        params = list(map(_parameter, given))
        super().__init__(function.__name__, callback=function, params=params, help=function.__doc__)
        notes = (get_args(parameter.annotation)[1] for parameter in given)
        self._arguments = [(n.metavar, n.help) for n in notes if isinstance(n, Argument)]

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Arguments"):
            formatter.write_dl(self._arguments)
        super().format_options(ctx, formatter)


def _parameter(given: inspect.Parameter) -> click.Parameter:
    """Return the argument or option for a parameter. A list may be repeated; a bool is a flag."""
    kind, note = get_args(given.annotation)
    if isinstance(kind, UnionType):
        (kind,) = set(get_args(kind)) - {NoneType}
    if many := get_origin(kind) is list:
        (kind,) = get_args(kind)
    settings: dict[str, Any] = {"metavar": note.metavar, "required": given.default is given.empty}
    settings["type"] = click.Path(readable=False, path_type=Path) if kind is Path else kind
    if given.default not in (given.empty, None):
        settings["default"] = given.default
    if isinstance(note, Argument):
        return click.Argument([given.name], nargs=-1 if many else 1, **settings)
    settings |= {"is_flag": True} if kind is bool else {"multiple": many, "show_default": True}
    return click.Option([note.flag or f"--{given.name}", given.name], help=note.help, **settings)
