"""A cache on disk for compiled code, and for other results that are slow to make again.

Each file begins with a checksum of its name and content, so a damaged one is simply made again.
"""

import atexit
import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

from platformdirs import user_cache_path

from safecert.support.files import probe, write_whole


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


@cache
def _root() -> Path:
    """Return the cache's folder, or a temporary one if that cannot be written."""
    root = Path(os.environ.get("SAFECERT_CACHE") or user_cache_path("safecert")).absolute()
    try:
        root.mkdir(parents=True, exist_ok=True)
        probe(root)
        return root
    except OSError:  # A read-only home is no reason to stop.
        root = Path(tempfile.mkdtemp(prefix="safecert-"))
        atexit.register(shutil.rmtree, root, ignore_errors=True)
        return root


def cached_object(key: bytes, build: Callable[[], bytes]) -> bytes:
    """Return the bytes that are stored for `key`. If there are none, `build` and store them."""
    name = _digest(key)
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
