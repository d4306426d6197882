"""`chunks.jsonl`: a line for each finished chunk, written after its files, with their checksum.

A line that is torn or altered fails its own checksum, and its chunk counts as not done.
"""

import json
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from safecert.errors import SafeCertError
from safecert.runs.store import MapStore
from safecert.runs.tally import Tally
from safecert.support.files import replacing
from safecert.support.wording import count_of


def _line(record: dict[str, Any]) -> bytes:
    body = json.dumps(record, separators=(",", ":")).encode()
    return b"[%d,%s]\n" % (zlib.crc32(body), body)


class Ledger:
    def __init__(self, path: Path, store: MapStore) -> None:
        self.path, self.store = path, store
        self.done: set[int] = set()
        self.tally = Tally()

    def _records(self) -> Iterator[dict[str, Any]]:
        with suppress(FileNotFoundError), self.path.open("rb") as file:
            for line in file:
                checksum, _, body = line.rstrip()[1:-1].partition(b",")
                if checksum == b"%d" % zlib.crc32(body):
                    yield json.loads(body)

    def _accept(self, record: dict[str, Any]) -> bool:
        index = record["chunk"]
        whole = (
            record["study"] == self.store.study.hash[:16]
            and index not in self.done
            and record["checksum"] is not None
            and record["checksum"] == self.store.checksum(index)
        )
        if whole:
            self._count(index, Tally(Counter(record["counts"]), record["peaks"]))
        return bool(whole)

    def _count(self, index: int, tally: Tally) -> None:
        self.done.add(index)
        self.tally.merge(tally)

    def verify(self) -> None:
        """Find the chunks whose files are as they were written."""
        for record in self._records():
            self._accept(record)

    def resume(self, engine: str) -> None:
        """As `verify`, and drop the other lines. Results of other code are never mixed in."""
        with replacing(self.path) as scratch, scratch.open("wb") as file:
            for record in self._records():
                if record["engine"] == engine and self._accept(record):
                    file.write(_line(record))

    def add(self, index: int, tally: Tally, checksum: int | None, engine: str) -> None:
        if checksum is None:
            raise self._lost(1)
        record = {
            "chunk": index,
            "study": self.store.study.hash[:16],
            "engine": engine,
            "checksum": checksum,
            "counts": tally.counts,
            "peaks": tally.peaks,
        }
        with self.path.open("ab") as file:
            file.write(_line(record))
            self._count(index, tally)

    def missing(self) -> list[int]:
        return [index for index in range(len(self.store.chunking)) if index not in self.done]

    def require_whole(self) -> None:
        """Before any verdict: every chunk is counted, and its files are still there."""
        chunks = range(len(self.store.chunking))
        if lost := sum(not (i in self.done and self.store.holds(i)) for i in chunks):
            raise self._lost(lost)

    def _lost(self, count: int) -> SafeCertError:
        return SafeCertError(
            f"{self.store.path}: the files of {count_of(count, 'chunk')} are missing, so there is "
            "no verdict. Finished work is kept; check the disk and run the same command again."
        )
