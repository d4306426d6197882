"""The errors that SafeCert raises on purpose."""

import difflib
from collections.abc import Iterable


class SafeCertError(Exception):
    """A job could not be finished. The message says why."""


class InputError(SafeCertError, ValueError):
    """A study, file or argument is wrong. The message names the place and the cause."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest known word, or empty text if none is near."""
    folded = {name.casefold(): name for name in known}
    near = difflib.get_close_matches(word[:100].casefold(), folded, n=1)
    return f" Did you mean '{folded[near[0]]}'?" if near else ""
