"""Options that several commands share, and the parsers of their values."""

import math
from pathlib import Path
from typing import Annotated, Any
lazy import tomllib

import safecert
from safecert.cli.signatures import Argument, Option
from safecert.errors import InputError, suggestion
from safecert.support.text import plain
lazy from safecert import Study

StudyArgument = Annotated[
    str,
    Argument(metavar="STUDY", help="A study file, or a shipped name such as station-keeping."),
]
RunArgument = Annotated[Path, Argument(metavar="RUN", help="A run folder.")]
Out = Annotated[Path | None, Option(metavar="RUN", help="The run folder; by default reports/NAME.")]
StudyOut = Annotated[Path | None, Option(metavar="FILE", help="The study file to write.")]
FigureOut = Annotated[
    Path | None,
    Option(metavar="FILE", help="The figure: .png, .svg or .pdf. By default it goes in reports/."),
]
Jobs = Annotated[int | None, Option(metavar="N", help="Threads; by default, all cores.")]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Use this dask scheduler's workers.")
]
Scale = Annotated[float, Option(metavar="K", help="Multiply every axis's points.")]
Settings = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="Override a parameter. May be repeated."),
]
Seed = Annotated[int, Option(metavar="N", help="Seeds the random choices.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace what is at --out.")]
AsJson = Annotated[bool, Option("--json", help="Print the result alone, as JSON.")]


def study_from(name: str, settings: list[str] | None, scale: float = 1.0) -> Study:
    """Return the named study, with `--set` and `--scale` applied."""
    values = {key: _literal(text) for key, text in assignments("--set", settings).items()}
    return safecert.load(name).with_parameters(values).scaled(scale)


def _literal(text: str) -> Any:
    """Return the number or list that TOML reads in `text`, or else the text as an expression.

    The study that is stored with the run then reads as it was typed.
    """
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except ValueError, RecursionError:
        return text
    return value if type(value) in (int, float, list) else text


def assignments(option: str, given: list[str] | None) -> dict[str, str]:
    """Return the values of a repeated `NAME=VALUE` option, by name."""
    pairs: dict[str, str] = {}
    for item in given or ():
        name, _, value = (part.strip() for part in plain(item).partition("="))
        if not (name and value):
            raise InputError(f"{option} {item}: write NAME=VALUE")
        if name in pairs:
            raise InputError(f"{option}: '{name}' is given twice")
        pairs[name] = value
    return pairs


def numbers(place: str, text: str, separator: str = ",") -> list[float]:
    """Return the finite numbers in `text`. `place` names the option in an error."""
    values = []
    for part in plain(text).strip("[]() ").split(separator):
        try:
            values.append(float(part))
        except ValueError:
            values.append(math.nan)
        if not math.isfinite(values[-1]):
            raise InputError(f"{place}: {part.strip()!r} is not a finite number")
    return values


def number(place: str, text: str) -> float:
    """Return one finite number. No argument holds a NUL, so the text is not split."""
    return numbers(place, text, "\0")[0]


def state(text: str, names: tuple[str, ...], option: str = "--state") -> list[float]:
    """Return a state that is written as `1,2` in the study's order, or as `x=1,v=2` in any."""
    if "=" not in text:
        return numbers(option, text)
    given = assignments(option, text.split(","))
    for name in given:
        if name not in names:
            hint = suggestion(name, names) or f" The states are {', '.join(names)}."
            raise InputError(f"{option}: there is no state {name!r}.{hint}")
    if missing := [name for name in names if name not in given]:
        raise InputError(f"{option} {text}: has no value for {', '.join(missing)}")
    return [number(f"{option} {name}", given[name]) for name in names]


def sweep_values(name: str, text: str) -> list[float]:
    """Return the values of `V1,V2,...` or of `LOW:HIGH:COUNT`. The count is 7 by default."""
    place = f"--vary {name}"
    if ":" not in text:
        return numbers(place, text)
    low, high, count, *extra = [*numbers(place, text, ":"), 7.0]
    if len(extra) > 1 or not (low < high and count.is_integer() and 2 <= count <= 10_000):
        raise InputError(f"{place}: write V1,V2,... or LOW:HIGH:COUNT, with LOW below HIGH")
    return [float(f"{low + (high - low) * i / (count - 1):.12g}") for i in range(int(count))]


def tune_range(name: str, text: str) -> tuple[float, float]:
    """Return the ends of `LOW:HIGH`."""
    if text.count(":") != 1:
        raise InputError(f"--vary {name}: write LOW:HIGH")
    low, high = numbers(f"--vary {name}", text, ":")
    return low, high
