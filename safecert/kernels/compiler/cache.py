"""Compiled code on disk. Every file is checked before use, so damage costs only a recompile."""

import atexit
import hashlib
import json
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from filelock import FileLock
from platformdirs import user_cache_path

from safecert.errors import SafeCertError
from safecert.support.files import lacks_locks, probe, write_whole

# Callers own every array, so compiled code does without numba's allocator and reference counts.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False}


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


@cache
def _root() -> Path:
    root = Path(os.environ.get("SAFECERT_CACHE") or user_cache_path("safecert")).absolute()
    try:
        root.mkdir(parents=True, exist_ok=True)
        probe(root)
        return root
    except OSError:  # a read-only home is no reason to stop
        root = Path(tempfile.mkdtemp(prefix="safecert-"))
        atexit.register(shutil.rmtree, root, ignore_errors=True)
        return root


@cache
def source_digest() -> str:
    """Of the compiler itself."""
    return _digest(b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.glob("*.py")))))


def cached_object(key: str, build: Callable[[], bytes]) -> bytes:
    """The machine code that `key` describes, from disk if it is there and whole."""
    name = _digest(key.encode())
    path = _root() / "kernels" / name
    with suppress(OSError):
        stored = path.read_bytes()
        if stored[:64] == _digest(name.encode() + stored[64:]).encode():
            return stored[64:]
    code = build()
    with suppress(OSError):
        path.parent.mkdir(exist_ok=True)
        write_whole(path, _digest(name.encode() + code).encode() + code)
    return code


def helper(function: Callable[..., Any]) -> Any:
    """A numba function that only other numba functions call."""
    return numba.njit(function, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)


class Routine:
    """A numba function that Python calls, compiled for the types of its first arguments.

    numba's own cache neither notices damage nor sees changes to helpers in other files. So each
    routine has a folder named after all the source of `kernels`, with a list of checksums.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._compiled: Any = None

    def __call__(self, *args: Any) -> Any:
        if self._compiled is None:
            self._compile(tuple(map(numba.typeof, args)))
        return self._compiled(*args)

    def _compile(self, signature: tuple[Any, ...]) -> None:
        if numba.config.DISABLE_JIT:
            raise SafeCertError(
                "NUMBA_DISABLE_JIT is set, but SafeCert's kernels exist only as compiled code. "
                "Unset it before numba is imported, or use the safecert command, which ignores it."
            )
        sources = sorted(Path(__file__).parents[1].rglob("*.py"))
        key = repr([sys.version, numba.__version__, signature, *map(Path.read_bytes, sources)])
        name = f"{self._function.__name__}-{_digest(key.encode())[:24]}"
        folder, listing = _root() / name, _root() / f"{name}.json"
        with numba.core.compiler_lock.global_compiler_lock, _alone(_root() / f"{name}.lock"):
            if self._compiled is not None:
                return
            whole = False
            with suppress(OSError):
                whole = listing.read_bytes() == _checksums(folder)
            if not whole:
                shutil.rmtree(folder, ignore_errors=True)
            configured, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
            try:
                compiled = numba.njit(self._function, cache=True, no_cfunc_wrapper=True, **_OPTIONS)
                compiled.compile(signature)
                write_whole(listing, _checksums(folder))
            except OSError:  # a full disk: do without the cache
                compiled = numba.njit(signature, **_OPTIONS)(self._function)
            finally:
                numba.config.CACHE_DIR = configured
            compiled.disable_compile()
            self._compiled = compiled


@contextmanager
def _alone(path: Path) -> Iterator[None]:
    """Where there are no locks, two processes may both compile. The checksums catch a mix."""
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(path))
        except (OSError, NotImplementedError) as error:
            if not lacks_locks(error):
                raise
        yield


def _checksums(folder: Path) -> bytes:
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    return json.dumps([[path.name, _digest(path.read_bytes())] for path in files]).encode()
