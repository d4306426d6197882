"""Identify code by a hash of its source, since two checkouts of one version can differ."""

import hashlib
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]


@cache
def source_digest(*folders: str) -> str:
    """Return the SHA-256 of the source in these folders of the package, or else in all of it.

    Line endings do not count. A folder with no source raises `FileNotFoundError`.
    """
    digest = hashlib.sha256()
    for folder in folders or ("",):
        files = sorted((_PACKAGE / folder).rglob("*.py"), key=Path.as_posix)
        if not files:  # Code that had moved would otherwise drop out of a cache's key unseen.
            raise FileNotFoundError(f"SafeCert has no source in {_PACKAGE / folder}")
        for file in files:
            digest.update(file.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()
