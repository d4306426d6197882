"""`init`: a commented study to start from."""

import os
from pathlib import Path

from safecert.errors import InputError, suggestion
from safecert.study.shipped import shipped_studies


def init(example: str = "starter", out: str | os.PathLike[str] | None = None) -> Path:
    """Copy a shipped study to `out` (by default `study.toml`), and return that path.

    It never replaces a file.
    """
    shipped, path = shipped_studies(), Path("study.toml" if out is None else out)
    if (name := example.replace("_", "-")) not in shipped:
        hint = suggestion(name, shipped) or f" The examples are {', '.join(shipped)}."
        hint += " Name the file to write with --out." * name.endswith(".toml")
        raise InputError(f"there is no example {example!r}.{hint}")
    try:
        with path.open("xb") as file:
            file.write(shipped[name].read_bytes())
    except FileExistsError:
        raise InputError(f"{path}: already exists. Choose another name with --out.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror}") from None
    return path
