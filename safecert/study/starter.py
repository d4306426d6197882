"""The `init` job, which writes a commented study to start from."""

import os
from pathlib import Path

from safecert.errors import InputError, suggestion
from safecert.study.shipped import shipped_studies
from safecert.support import arguments
from safecert.support.files import writing


def init(example: str = "starter", out: str | os.PathLike[str] | None = None) -> Path:
    """Copy a shipped study to `out` (by default `study.toml`), and return that path.

    It never replaces a file.
    """
    shipped, path = shipped_studies(), arguments.path("out", "study.toml" if out is None else out)
    if (name := arguments.text("example", example).replace("_", "-")) not in shipped:
        hint = suggestion(name, shipped) or f" The examples are {', '.join(shipped)}."
        hint += " Name the file to write with --out." * name.endswith(".toml")
        raise InputError(f"there is no example {example!r}.{hint}")
    with writing(path):
        try:
            with path.open("xb") as file:
                file.write(shipped[name].read_bytes())
        except FileExistsError:
            raise InputError(f"{path}: already exists. Choose another name with --out.") from None
    return path
