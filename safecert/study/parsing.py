"""Parse a study's text into plain tables, with advice where it is not TOML."""

import re
import tomllib
from typing import Any

from safecert.errors import InputError
from safecert.study import limits


def parse_toml(text: str, source: str) -> dict[str, Any]:
    try:
        data = tomllib.loads(text)
        too_deep = _depth(data) > limits.NESTING
    except RecursionError:
        too_deep = True
    except ValueError as error:  # An integer with thousands of digits raises this too.
        raise InputError(f"{source}: not valid TOML: {error}{_advice(text, error)}") from None
    if too_deep:
        raise InputError(f"{source}: nested deeper than the limit of {limits.NESTING}")
    return data


def is_toml(text: str) -> bool:
    try:
        tomllib.loads(text)
    except ValueError, RecursionError:
        return False
    return True


def _depth(raw: Any) -> int:
    if isinstance(raw, dict | list):
        return 1 + max(map(_depth, raw.values() if isinstance(raw, dict) else raw), default=0)
    return 0


def _advice(text: str, error: ValueError) -> str:
    """Return the line that TOML refused and a likely cure, or empty text if no line is named."""
    if not (found := re.search(r"at line (\d+)", str(error))):
        return ""
    line = text.split("\n")[int(found[1]) - 1].strip()
    hint = ""
    if re.search("[“”‘’]", line):
        hint = 'Use straight quotes (").'
    elif "\\" in line:
        hint = "Double each backslash. If you typed none, save the file as UTF-8."
    elif not line.partition("=")[0].isascii():
        hint = 'A key that is not ASCII goes in quotes, as in "θ" = 1.'
    elif "overwrite" in str(error) or "twice" in str(error):
        hint = "This key or table is given twice."
    elif re.search(r"=.*\d,\d", line) and "[" not in line:
        hint = "Write decimals with a point."
    elif "=" in line and '"' not in line:
        hint = 'An expression goes in quotes, as in a = "2 * pi", and .5 is written 0.5.'
    return f"\n    {line[:120]}\n{hint}".rstrip()
