"""The checksums that show a stored run to be the one that was written. They form a chain:

1. A chunk's files have a checksum, which its line in the ledger holds.
2. Each line has a checksum of its own, and names the study.
3. The summary is written only once every chunk has a line. Its *seal* covers the summary itself
   and the map's layout, which says what the chunks mean.

They guard against damage and mix-ups, and not against forgery.
"""

import json
import zlib
from collections.abc import Iterable
from pathlib import Path

from safecert.storage.map.store import MapStore
from safecert.support.results import Json


def _checksum(files: Iterable[Path]) -> int | None:
    """Return the CRC-32 of these files together, or None if one cannot be read."""
    total = 0
    try:
        for file in files:
            total = zlib.crc32(file.read_bytes(), total)
    except OSError:
        return None
    return total


def chunk_checksum(store: MapStore, index: int) -> int | None:
    """Return the checksum of a chunk's files, or None if one cannot be read."""
    return _checksum(store.files(index))


def checked_line(record: Json) -> bytes:
    """Return a line of the ledger, which is the JSON list `[checksum, record]`."""
    body = json.dumps(record, separators=(",", ":")).encode()
    return b"[%d,%s]\n" % (zlib.crc32(body), body)


def record_of(line: bytes) -> Json | None:
    """Return the record in a line of the ledger, or None if the line is torn or altered."""
    checksum, _, body = line.rstrip()[1:-1].partition(b",")
    return json.loads(body) if checksum == b"%d" % zlib.crc32(body) else None


def seal(store: MapStore, summary: Json) -> int:
    """Return the checksum of a summary, without any seal that it has, and of the map's layout."""
    content = {key: value for key, value in summary.items() if key != "seal"}
    layout = _checksum(store.layout_files())
    return zlib.crc32(json.dumps([layout, content], sort_keys=True).encode())
