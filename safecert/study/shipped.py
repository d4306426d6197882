"""The studies that come with SafeCert."""

import os
from pathlib import Path
from typing import Any

import tomlkit

from safecert.errors import InputError, suggestion

_PACKAGE = Path(__file__).parents[1]
# These studies required another `certified_share` in the runs that version 0.1.1 stored.
_EARLIER_SHARES = {"station_keeping": 0.998, "station_keeping_tuned": 0.998}


def shipped_studies() -> dict[str, Path]:
    """Return the file of each shipped study, by its name."""
    # A wheel holds them inside the package, and a checkout holds them beside it.
    folder = _PACKAGE / "grids" if (_PACKAGE / "grids").is_dir() else _PACKAGE.parent / "grids"
    return {path.stem.replace("_", "-"): path for path in sorted(folder.glob("*.toml"))}


def before_periods(text: str, source: Path) -> str | None:
    """Return a shipped study's text as the runs of version 0.1.1 store it, with no period.

    Return None if the study is not a shipped one, or if its period has been changed.
    """
    if source not in shipped_studies().values():
        return None
    document: Any = tomlkit.parse(text)
    if document.pop("flight", None) != tomlkit.parse(source.read_text("utf-8"))["flight"]:
        return None
    if source.stem in _EARLIER_SHARES:
        document["requirements"]["certified_share"] = _EARLIER_SHARES[source.stem]
    return tomlkit.dumps(document)


def find_study(path: Path) -> Path:
    """Return the file that `path` means: itself, a shipped study, or the study of a run folder."""
    # `os.path` gives False for a name that the system refuses, where `Path` may raise.
    if os.path.exists(path) and not os.path.isdir(path):  # noqa: PTH110, PTH112
        return path
    shipped = shipped_studies()
    if (name := str(path).replace("_", "-")) in shipped:
        return shipped[name]
    if os.path.isfile(path / "study.toml"):  # noqa: PTH113
        return path / "study.toml"
    nearby = [str(file) for file in Path().glob("*.toml")]
    hint = suggestion(str(path), [*shipped, *nearby]) or f" Shipped: {', '.join(shipped)}."
    raise InputError(f"{path}: no such study file or shipped study.{hint}")
