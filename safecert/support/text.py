"""Decode the files that people write. No other module knows about encodings."""

import codecs
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

from safecert.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = str.maketrans(
    dict.fromkeys("\u00a0\u2002\u2003\u2007\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u200b\u2060\ufeff", "")
    | {"\u2212": "-"}
)
# This matches two kana or common kanji in Shift-JIS. In Windows-1252 they would be stray marks.
_JAPANESE = re.compile(rb"(?:[\x81-\x9f][\x40-\x7e\x80-\xfc]){2}")
# This turns Latin-1 into Windows-1252, and leaves the five unassigned bytes as they are.
_WINDOWS = {byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 160)}


def read_text(path: Path, limit: int, fits: Callable[[str], bool] = lambda text: True) -> str:
    """Return the file's text, with plain line ends, spaces and minus signs.

    If its encoding must be guessed, a guess that `fits` is taken before one that does not.
    """
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot read it: {getattr(error, 'strerror', error)}") from None
    if len(data) > limit:
        raise InputError(f"{path}: larger than the limit of {limit:,} bytes")
    try:
        texts = list(map(_tidied, _readings(data)))
    except UnicodeError:
        raise InputError(f"{path}: its encoding is unknown or damaged. Save it as UTF-8.") from None
    if "\0" in texts[0]:
        raise InputError(f"{path}: not a text file")
    return next(filter(fits, texts), texts[0]) if len(texts) > 1 else texts[0]


def _tidied(text: str) -> str:
    return plain(re.sub("\r+\n|\r", "\n", text).rstrip("\x1a"))


def plain(text: str) -> str:
    """Replace the spaces and the minus sign that word processors and web pages paste in."""
    return text.translate(_LOOKALIKES)


def _readings(data: bytes) -> list[str]:
    """Return the texts that these bytes may stand for, with the likeliest first."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return [data.decode(encoding)]
    # Unmarked UTF-16 shows as a zero in every other byte of mostly ASCII text.
    for start, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if data[start::2].count(0) > len(data) / 4:
            return [data.decode(encoding)]
    try:
        return [data.decode()]
    except UnicodeDecodeError:
        return list(_code_pages(data))


def _code_pages(data: bytes) -> Iterator[str]:
    """Yield the bytes as read in each likely code page.

    The code pages agree on ASCII, which carries every number and operator. A wrong guess can garble
    a label or make a name illegal, but it cannot change a value.
    """
    if _JAPANESE.search(data):
        with suppress(UnicodeError):
            yield data.decode("cp932")
    yield _as_windows(data)
    if re.search(
        rb"[\x81-\xfe]\\", data
    ):  # In these code pages, a backslash can be half a character.
        for encoding in ("cp932", "cp950", "gbk"):
            with suppress(UnicodeError):
                yield data.decode(encoding)


def _as_windows(data: bytes) -> str:
    return data.decode("latin-1").translate(_WINDOWS)


def misread(text: str) -> str:
    """Return this text as version 0.1.1 read it from Shift-JIS, so that its runs are recognised."""
    return plain(_as_windows(text.encode("cp932", "replace")))
