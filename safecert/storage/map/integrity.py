"""Whether a stored run is the one that was written. Each link vouches for the one before:

1. A chunk's files have a checksum, which its line in the ledger holds.
2. Each line has a checksum of its own, and names the study.
3. The summary is written only once every chunk has a line. Its *seal* covers the summary itself
   and the map's layout, which says what the chunks mean.

These are against damage and mix-ups, not against forgery.
"""

import json
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from safecert.storage.map.store import MapStore


def _checksum(files: Iterable[Path]) -> int | None:
    """None if one is missing."""
    total = 0
    try:
        for file in files:
            total = zlib.crc32(file.read_bytes(), total)
    except OSError:
        return None
    return total


def chunk_checksum(store: MapStore, index: int) -> int | None:
    return _checksum(store.files(index))


def checked_line(record: dict[str, Any]) -> bytes:
    body = json.dumps(record, separators=(",", ":")).encode()
    return b"[%d,%s]\n" % (zlib.crc32(body), body)


def record_of(line: bytes) -> dict[str, Any] | None:
    """None if the line is torn or altered."""
    checksum, _, body = line.rstrip()[1:-1].partition(b",")
    return json.loads(body) if checksum == b"%d" % zlib.crc32(body) else None


def seal(store: MapStore, summary: dict[str, Any]) -> int:
    content = {key: value for key, value in summary.items() if key != "seal"}
    layout = _checksum(store.layout_files())
    return zlib.crc32(json.dumps([layout, content], sort_keys=True).encode())
