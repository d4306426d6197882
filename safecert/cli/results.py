"""How a command ends: it prints its result as text or as JSON, and exits with its verdict."""

import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn, Protocol

from safecert.presentation.terminal.output import say
lazy from safecert.support.results import Json, to_json


class _Result(Protocol):
    @property
    def summary(self) -> Json: ...

    @property
    def verdict(self) -> str: ...


def finish(result: _Result, as_json: bool, show: Callable[[], None]) -> NoReturn:
    """Print the result's summary as JSON, or else call `show`. Exit with 0 only if it passes."""
    if as_json:
        sys.stdout.write(to_json(result.summary))
    else:
        show()
    sys.exit(int(result.verdict != "pass"))


def written(path: Path, as_json: bool, then: str = "") -> None:
    """Say that a file was written. `then` tells the user what to do next."""
    if as_json:
        print(json.dumps({"path": str(path)}))
    else:
        say(f"Wrote {path}. {then}".strip())
