"""`chunks.jsonl`: a line for each finished chunk, written after its files, with their checksum.

A line that is torn or altered fails its own checksum, and its chunk counts as not done.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from safecert.errors import SafeCertError
from safecert.storage.map.integrity import checked_line, chunk_checksum, record_of
from safecert.storage.map.store import MapStore
from safecert.storage.map.tally import Tally
from safecert.support.files import replacing
from safecert.support.wording import count_of


class Entry(NamedTuple):
    """One line. Its fields' names are part of the format."""

    chunk: int
    study: str  # the start of its hash
    engine: str  # names the code and the processor that computed it
    checksum: int | None
    counts: dict[str, int]
    peaks: dict[str, tuple[float, int]]


class Ledger:
    """`tally` is always the sum over the chunks that are `done`, each counted once."""

    def __init__(self, path: Path, store: MapStore) -> None:
        self.path, self.store, self._study = path, store, store.study.hash[:16]
        self.done: set[int] = set()
        self.tally = Tally()

    def _entries(self) -> Iterator[Entry]:
        with suppress(FileNotFoundError), self.path.open("rb") as file:
            for record in filter(None, map(record_of, file)):
                yield Entry(*(record[name] for name in Entry._fields))

    def _accept(self, entry: Entry) -> bool:
        whole = (
            entry.study == self._study
            and entry.chunk not in self.done
            and entry.checksum is not None
            and entry.checksum == chunk_checksum(self.store, entry.chunk)
        )
        if whole:
            self._count(entry.chunk, Tally(Counter(entry.counts), entry.peaks))
        return whole

    def _count(self, index: int, tally: Tally) -> None:
        self.done.add(index)
        self.tally.merge(tally)

    def verify(self) -> None:
        """Find the chunks whose files are as they were written."""
        for entry in self._entries():
            self._accept(entry)

    def resume(self, engine: str) -> None:
        """As `verify`, and drop the other lines. Results of other code are never mixed in."""
        with replacing(self.path) as scratch, scratch.open("wb") as file:
            for entry in self._entries():
                if entry.engine == engine and self._accept(entry):
                    file.write(checked_line(entry._asdict()))

    def add(self, index: int, tally: Tally, checksum: int | None, engine: str) -> None:
        if checksum is None:
            raise self._lost(1)
        entry = Entry(index, self._study, engine, checksum, tally.counts, tally.peaks)
        with self.path.open("ab") as file:
            file.write(checked_line(entry._asdict()))
            self._count(index, tally)

    def missing(self) -> list[int]:
        return [index for index in range(len(self.store.chunking)) if index not in self.done]

    def require_whole(self) -> None:
        """Before any verdict: every chunk is counted, and its files are still there."""
        there = sum(all(map(Path.is_file, self.store.files(index))) for index in self.done)
        if lost := len(self.store.chunking) - there:
            raise self._lost(lost)

    def _lost(self, count: int) -> SafeCertError:
        return SafeCertError(
            f"{self.store.path}: the files of {count_of(count, 'chunk')} are missing, so there is "
            "no verdict. Finished work is kept; check the disk and run the same command again."
        )
