"""Keep users' text from becoming C: check the prefix, and make any other text fit for a comment."""

import re
import textwrap

from safecert.errors import InputError
from safecert.support import arguments

_LONGEST_PREFIX, _LONGEST_TEXT = 40, 200
# A file `PREFIX.h` would hide a header of the system with one of these names, or be a device.
_TAKEN = re.compile(
    "alloca|assert|complex|ctype|endian|errno|features|fenv|float|inttypes|iso646|limits|locale|"
    "math|newlib|reent|sched|setjmp|signal|std(align|arg|atomic|bool|def|int|io|lib)|strings?|"
    "tgmath|threads|time|unistd|wchar|wctype|aux|con|nul|prn|com[0-9]|lpt[0-9]",
    re.IGNORECASE,
)
# These could end or nest a comment, join lines, begin a trigraph, or be a directive to a tool.
_UNSAFE = re.compile(r"[^ -~]|[\\@]|(?<=\*)/|(?<=/)\*|(?<=\?)\?|(?<=cppcheck)-|(?<=NO)L(?=INT)")


def checked_prefix(given: object) -> str:
    """Return the prefix, or raise an error if it cannot begin the names of files and of C."""
    prefix = arguments.text("prefix", given)
    if not re.fullmatch("[A-Za-z][A-Za-z0-9_]*", prefix) or len(prefix) > _LONGEST_PREFIX:
        raise InputError(
            f"prefix: {prefix[:80]!r} cannot begin names in C. Use a letter from A to Z, and then "
            f"such letters, digits and underscores, {_LONGEST_PREFIX} at most in all."
        )
    if _TAKEN.fullmatch(prefix):
        raise InputError(f"prefix: the system has its own use for {prefix}.h. Choose another name.")
    return prefix


def default_prefix(name: str) -> str:
    """Return a prefix that is made from a study's name."""
    words = re.sub("[^a-z0-9]+", "_", name.lower()).lstrip("_0123456789")
    prefix = words[:_LONGEST_PREFIX].rstrip("_")
    return prefix if prefix and not _TAKEN.fullmatch(prefix) else "safety"


def quoted(text: str) -> str:
    """Return a user's text in quotes, and cut short if it is very long."""
    return '"' + text[:_LONGEST_TEXT] + "..." * (len(text) > _LONGEST_TEXT) + '"'


def comment_lines(text: str, indent: int = 0, hanging: int = 0) -> str:
    """Return any text as lines of a comment. What could be more than text becomes `<U+00B0>`."""
    safe = _UNSAFE.sub(lambda found: f"<U+{ord(found[0]):04X}>", text)
    first, later = (" * " + " " * spaces for spaces in (indent, indent + hanging))
    wrap = textwrap.TextWrapper(100, first, later, break_on_hyphens=False)
    return wrap.fill(safe)
