"""Fonts for the characters that matplotlib's default font lacks, such as Japanese."""

import warnings
from contextlib import suppress
from functools import cache

from matplotlib.figure import Figure
from matplotlib.font_manager import findfont, fontManager, get_font
from matplotlib.text import Text

_told: set[str] = set()  # A report has many figures, and one warning for a character is enough.


@cache
def _family_with(character: str) -> str | None:
    """Return an installed family that has this character, preferring upright, regular and sans."""
    ranked = sorted(
        fontManager.ttflist,
        key=lambda f: (f.style != "normal", f.weight != 400, "Sans" not in f.name, f.name),
    )
    for font in ranked:
        with suppress(OSError, RuntimeError):  # The font may be gone, or hold only bitmaps.
            # A font of last resort has a box for everything.
            if "Resort" not in font.name and get_font(font.fname).get_char_index(ord(character)):
                return font.name
    return None


def find_fonts(figure: Figure, warn: bool) -> None:
    """Give each text the fallback fonts that it needs. If `warn`, report characters in no font."""
    lost = set()
    for text in figure.findobj(Text):
        if not text.get_text().isascii():
            usual = get_font(findfont(text.get_fontproperties()))
            lacking = {c for c in text.get_text() if c > "~" and not usual.get_char_index(ord(c))}
            lost |= {c for c in lacking if _family_with(c) is None}
            more = sorted(filter(None, map(_family_with, lacking)))
            text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *more])))
    if lost and warn and not lost <= _told:
        _told.update(lost)
        warnings.warn(
            f"no font that matplotlib knows has {''.join(sorted(lost))[:20]}, so figures show "
            "boxes. Install one that has, such as Noto Sans CJK, and delete the fontlist file in "
            "matplotlib's cache folder.",
            stacklevel=2,
        )
