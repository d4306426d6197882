"""Write the new study that `select` or `tune` has found."""

import os
from dataclasses import dataclass
from pathlib import Path

from safecert.errors import InputError
from safecert.study import Study, edit
from safecert.support import arguments
from safecert.support.files import check_writable, write_whole, writing
from safecert.support.results import Result


@dataclass(frozen=True)
class Design(Result):
    """What `select` or `tune` found. `study` is the new study."""

    study: Study


def check_target(out: str | os.PathLike[str] | None, overwrite: bool) -> None:
    """Raise `InputError` before a long job if its study could not be written to `out`."""
    if out is None:
        return
    path = arguments.path("out", out)
    check_writable(path)
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path}: already exists. Choose another --out, or pass --overwrite.")


def deliver(text: str, name: str, out: str | os.PathLike[str] | None) -> Study:
    """Return the study with this text and a new name, and write it to `out` if that is given.

    The new name keeps its run out of the original's folder.
    """
    study = Study(edit.rename(text, name))
    if out is not None:
        with writing(Path(out)):
            write_whole(Path(out), study.text)
    return study
