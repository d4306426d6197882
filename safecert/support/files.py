"""Write files either whole or not at all, and say why one cannot be written."""

import errno
import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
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
    """Write a file so that no reader, and no crash, ever finds only a part of it."""
    with replacing(path) as scratch:
        scratch.write_bytes(content.encode() if isinstance(content, str) else content)


def write_together(texts: Mapping[Path, str]) -> None:
    """Write several files whole. None is replaced until all of them have been written."""
    with ExitStack() as stack:
        for path, text in texts.items():
            stack.enter_context(replacing(path)).write_bytes(text.encode())


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write `path`, a file that the user named, into an error of SafeCert's."""
    try:
        yield
    except OSError as error:
        kind = SafeCertError if error.errno in _NOT_THE_PATHS_FAULT else InputError
        raise kind(f"{path}: cannot write it: {error.strerror or error}") from None


def check_writable(path: Path, new_folders: bool = False) -> None:
    """Raise an error if `path` cannot be written, and leave nothing behind.

    Call it before a long job, so that the result is not lost to a bad path. With `new_folders`, the
    folders above `path` need not exist yet.
    """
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
    """Raise `OSError` if no file can be made in `folder`.

    `tempfile` will not do: on Windows it takes a refusal for a name in use, and tries two billion
    more names.
    """
    scratch = folder / f".{uuid.uuid4().hex}.partial"
    scratch.touch(exist_ok=False)
    scratch.unlink()


def lacks_locks(error: Exception) -> bool:
    """Return whether `error` says that a file system has no locks, as on some clusters."""
    return isinstance(error, NotImplementedError) or getattr(error, "errno", None) in _NO_LOCKS
