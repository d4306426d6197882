"""`chunks.jsonl`, the ledger that says which chunks of a map are finished.

A chunk's line is written after its files, and holds their checksum. A line that is torn or altered
fails a checksum of its own, and its chunk then counts as not done.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from safecert.errors import SafeCertError
from safecert.storage.map.integrity import checked_line, chunk_checksum, record_of
from safecert.storage.map.store import MapStore
from safecert.storage.map.tally import Peak, Tally
from safecert.support.files import replacing
from safecert.support.results import Json
from safecert.support.wording import count_of


@dataclass(frozen=True)
class Entry:
    """One line of the ledger.

    Attributes:
        chunk: the chunk's index.
        study: the start of the study's hash.
        engine: a digest of the code and the processor that computed the chunk.
        checksum: the checksum of the chunk's files.
        tally: the chunk's share of the map's totals.
    """

    chunk: int
    study: str
    engine: str
    checksum: int
    tally: Tally

    def line(self) -> bytes:
        """Return the line as it is stored. A peak may be infinite, so it is not strict JSON."""
        return checked_line(
            {
                "chunk": self.chunk,
                "study": self.study,
                "engine": self.engine,
                "checksum": self.checksum,
                "counts": self.tally.counts,
                "peaks": self.tally.peaks,
            }
        )

    @classmethod
    def from_stored(cls, record: Json) -> Entry:
        peaks = {key: Peak(*peak) for key, peak in record["peaks"].items()}
        tally = Tally(Counter(record["counts"]), peaks)
        return cls(record["chunk"], record["study"], record["engine"], record["checksum"], tally)


class Ledger:
    """The ledger of one map. It starts empty, and `verify` or `resume` reads the file.

    Attributes:
        done: the indices of the chunks that are known to be stored.
        tally: the totals over those chunks, each of which is counted once.
    """

    def __init__(self, path: Path, store: MapStore) -> None:
        self.path, self.store, self._study = path, store, store.study.hash[:16]
        self.done: set[int] = set()
        self.tally = Tally()

    def verify(self) -> None:
        """Count as done each chunk whose files are still as they were written."""
        for entry in self._entries():
            if self._is_valid(entry):
                self._count(entry)

    def resume(self, engine: str) -> None:
        """Do as `verify` does, and remove all other lines from the file.

        Chunks from another engine are removed too, so that a map never mixes the results of two.
        """
        with replacing(self.path) as scratch, scratch.open("wb") as file:
            for entry in self._entries():
                if entry.engine == engine and self._is_valid(entry):
                    self._count(entry)
                    file.write(entry.line())

    def add(self, index: int, tally: Tally, checksum: int | None, engine: str) -> None:
        """Record a chunk that has been written. A `checksum` of None means that a file is lost."""
        if checksum is None:
            raise self._lost(1)
        entry = Entry(index, self._study, engine, checksum, tally)
        with self.path.open("ab") as file:
            file.write(entry.line())
            self._count(entry)

    def missing(self) -> list[int]:
        """Return the indices of the chunks that are not done."""
        return [index for index in range(len(self.store.chunking)) if index not in self.done]

    def require_whole(self) -> None:
        """Raise an error unless every chunk is done and still has its files, as a verdict needs."""
        present = sum(all(map(Path.is_file, self.store.files(index))) for index in self.done)
        if lost := len(self.store.chunking) - present:
            raise self._lost(lost)

    def _entries(self) -> Iterator[Entry]:
        with suppress(FileNotFoundError), self.path.open("rb") as file:
            yield from map(Entry.from_stored, filter(None, map(record_of, file)))

    def _is_valid(self, entry: Entry) -> bool:
        """Return whether the entry is of this study, is not a repeat, and matches its files."""
        if entry.study != self._study or entry.chunk in self.done:
            return False
        checksum = chunk_checksum(self.store, entry.chunk)
        return checksum is not None and checksum == entry.checksum

    def _count(self, entry: Entry) -> None:
        self.done.add(entry.chunk)
        self.tally.merge(entry.tally)

    def _lost(self, count: int) -> SafeCertError:
        return SafeCertError(
            f"{self.store.path}: the files of {count_of(count, 'chunk')} are missing, so there is "
            "no verdict. Finished work is kept; check the disk and run the same command again."
        )
