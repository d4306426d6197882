"""File writes that either happen whole or not at all."""

import errno
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from safecert.errors import InputError, SafeCertError

_NOT_THE_PATHS_FAULT = (errno.ENOSPC, errno.EDQUOT, errno.EIO)
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` if the block finishes."""
    scratch = path.with_name(f".{uuid.uuid4().hex}.partial{path.suffix}")
    try:
        yield scratch
        scratch.replace(path)
    except OSError as error:
        if error.filename is None or os.fspath(error.filename) == str(scratch):
            error.filename = str(path)
        raise
    finally:
        with suppress(OSError):
            scratch.unlink()


def write_whole(path: Path, content: str | bytes) -> None:
    with replacing(path) as scratch:
        scratch.write_bytes(content.encode() if isinstance(content, str) else content)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Report a failure to write a file that the user named."""
    try:
        yield
    except OSError as error:
        kind = SafeCertError if error.errno in _NOT_THE_PATHS_FAULT else InputError
        raise kind(f"{path}: cannot write it: {error.strerror or error}") from None


def check_writable(path: Path, new_folders: bool = False) -> None:
    """Before a long job, so that its result is not lost to a bad path. It leaves nothing behind."""
    with writing(path):
        if path.is_dir():
            raise InputError(f"{path}: is a folder. Give the name of a file.")
        folders = path.absolute().parents
        folder = next(filter(os.path.lexists, folders)) if new_folders else path.parent
        if not folder.is_dir():
            cause = "is not a folder" if folder.exists() else "does not exist"
            raise InputError(f"{path}: cannot write it: {folder} {cause}")
        probe(folder)


def probe(folder: Path) -> None:
    """Raise OSError if no file can be made there.

    On Windows `tempfile` takes a refusal for a name in use, and tries two billion more.
    """
    scratch = folder / f".{uuid.uuid4().hex}.partial"
    scratch.touch(exist_ok=False)
    scratch.unlink()


def lacks_locks(error: Exception) -> bool:
    """As some network and cluster file systems do."""
    return isinstance(error, NotImplementedError) or getattr(error, "errno", None) in _NO_LOCKS
