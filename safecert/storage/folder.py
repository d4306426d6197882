"""Decide which study a run folder belongs to, and let one process at a time write to it."""

import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout

from safecert.errors import InputError, SafeCertError
from safecert.storage import names
from safecert.storage.groups import (
    FORMAT_VERSION,
    check_format,
    read_attributes,
    read_json,
    restore,
)
from safecert.study import Study, default_folder, edition_with
from safecert.support import arguments
from safecert.support.files import lacks_locks, write_whole
from safecert.support.progress import Progress
from safecert.support.results import to_json

_LOCK = ".lock"
_IN_USE = ".in-use"  # This file stands in for the lock on a file system that has no locks.
_LITTER = {_LOCK, _IN_USE, ".ds_store", "thumbs.db", "desktop.ini", ".directory", ".localized"}
_LITTER |= {".gitkeep", ".gitignore", ".keep"}


def folder_for(study: Study, out: str | os.PathLike[str] | None) -> Path:
    """Return the folder that `out` names, or the study's default one."""
    return default_folder(study) if out is None else arguments.path("out", out)


def edition_in(folder: Path, study: Study, progress: Progress) -> Study:
    """Return the edition of the study that the folder holds, or else the study itself.

    A folder from 0.1.1 may hold the same study as that release read or shipped it. Using that
    edition lets a command on the folder go on working, and loses nothing in it.
    """
    try:
        edition = edition_with(study, _owner(folder, overwrite=False))
    except InputError, OSError:  # `claim` will report this.
        return study
    if edition is None:
        return study
    progress.note(
        f"{folder} holds '{study.name}' {edition.difference}, so that edition is used. For "
        "today's, choose another --out, or certify with --overwrite."
    )
    return edition.study


def _owner(folder: Path, overwrite: bool) -> str | None:
    """Return the hash of the study that the folder holds, or None if it is free.

    A folder of unrelated files raises `InputError`. So does a run in a newer format, unless it may
    be overwritten; its owner is then a text that equals no hash.
    """
    if not folder.exists():
        return None
    if not folder.is_dir():
        raise InputError(f"{folder}: is a file, and a run needs a folder. Choose another --out.")
    if not (folder / names.MARKER).exists():
        if not all(_is_litter(item.name) for item in folder.iterdir()):
            raise InputError(
                f"{folder}: holds files that are not a SafeCert run, and even --overwrite leaves "
                "those alone. Choose a new or empty folder for --out."
            )
        return None
    try:
        marker = read_json(folder / names.MARKER)
    except InputError:  # The marker is damaged, but the map may still say whose run this is.
        marker = read_attributes(folder / names.MAP)
    try:
        check_format(marker, folder / names.MARKER)
        _refuse_newer_stores(folder)
    except InputError:
        if overwrite and "study_hash" in marker:
            return "a newer SafeCert"
        raise
    return str(marker.get("study_hash"))


def _is_litter(name: str) -> bool:
    """Return whether a file manager, Git or a killed run leaves such a file in an empty folder."""
    return name.casefold() in _LITTER or name.startswith("._") or ".partial" in name


def _refuse_newer_stores(folder: Path) -> None:
    for store in (names.MAP, names.SIMULATION, names.PROOF):
        try:
            attributes = read_json(folder / store / "zarr.json")["attributes"]
        except InputError, KeyError:
            continue  # The store is absent, or it is damaged and will be written again.
        check_format(attributes, folder / store)


@contextmanager
def claim(
    folder: Path, study: Study, overwrite: bool = False, outputs: Sequence[str] = ()
) -> Iterator[None]:
    """Lock `folder` for `study` while the block runs, and refuse it if another study owns it.

    With `overwrite`, all of another study's run is removed instead. Of this study's run, only the
    files that `outputs` names are then removed, which should be those that the calling job writes.
    """
    try:
        # This check comes before the lock, which would leave a file in an unrelated folder.
        _owner(folder, overwrite)
        folder.mkdir(parents=True, exist_ok=True)
        lock = _locked(folder)
    except Timeout:
        raise InputError(f"{folder}: another SafeCert process is writing there") from None
    except OSError as error:
        raise InputError(f"{folder}: cannot write there: {error.strerror}") from None
    try:
        for store in (names.SIMULATION, names.PROOF):
            restore(folder / store)
        foreign = _owner(folder, overwrite) not in (None, study.hash)
        if foreign and not overwrite:
            present = [name for name in names.OUTPUTS if (folder / name).exists()]
            raise InputError(
                f"{folder}: holds a run of another study, or of this one before it changed. "
                f"Choose another --out, or pass --overwrite to remove its {', '.join(present)}."
            )
        if overwrite:
            for name in names.OUTPUTS if foreign else outputs:
                remove(folder / name)
        marker = {"format_version": FORMAT_VERSION, "study_hash": study.hash}
        write_whole(folder / names.MARKER, to_json(marker))
        if not (folder / names.STUDY).exists():
            write_whole(folder / names.STUDY, study.text)
        yield
    except OSError as error:
        raise SafeCertError(
            f"{error.filename or folder}: cannot write: {error.strerror or error}. "
            "Finished work is kept; put this right and run the same command again."
        ) from error
    finally:
        lock.release()


def _locked(folder: Path) -> BaseFileLock:
    """Take the folder's lock without waiting, and return it."""
    lock: BaseFileLock = FileLock(folder / _LOCK)
    try:
        lock.acquire(timeout=0)
    except (OSError, NotImplementedError) as error:
        if not lacks_locks(error):
            raise
        try:
            (lock := SoftFileLock(folder / _IN_USE)).acquire(timeout=0)
        except Timeout:
            raise InputError(
                f"{folder}: another SafeCert process is writing there, or one was killed. This "
                f"file system has no locks to tell which. If none runs, delete {folder / _IN_USE}."
            ) from None
    return lock


def remove(path: Path) -> None:
    """Remove a file or a whole folder, if it exists. A link is not followed."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
