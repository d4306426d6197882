"""Bytes to text, for every file that people write: the one place that knows about encodings."""

import codecs
import re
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
# Windows-1252, with its five unassigned bytes left as they are.
_WINDOWS = {byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 160)}


def read_text(path: Path, limit: int) -> str:
    """The file's text with plain line ends, spaces and minus signs."""
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot read it: {getattr(error, 'strerror', error)}") from None
    if len(data) > limit:
        raise InputError(f"{path}: larger than the limit of {limit:,} bytes")
    try:
        text = _decode(data)
    except UnicodeError:
        raise InputError(f"{path}: its encoding is unknown or damaged. Save it as UTF-8.") from None
    if "\0" in text:
        raise InputError(f"{path}: not a text file")
    return plain(re.sub("\r+\n|\r", "\n", text).rstrip("\x1a"))


def plain(text: str) -> str:
    """Replace the spaces and the minus sign that word processors and web pages paste in."""
    return text.translate(_LOOKALIKES)


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    # Unmarked UTF-16 shows as a zero in every other byte of mostly ASCII text.
    for start, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if data[start::2].count(0) > len(data) / 4:
            return data.decode(encoding)
    try:
        return data.decode()
    except UnicodeDecodeError:
        # Code pages agree on ASCII, which carries every number and operator. A wrong guess can
        # garble a label or make a name illegal, but it cannot change a value.
        return data.decode("latin-1").translate(_WINDOWS)
