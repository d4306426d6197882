"""Read a study's text into a checked, immutable problem."""

from safecert.study.study import (
    Study,
    StudyLike,
    default_folder,
    earlier_edition,
    edition_with,
    load,
    problem_of,
)

__all__ = [
    "Study",
    "StudyLike",
    "default_folder",
    "earlier_edition",
    "edition_with",
    "load",
    "problem_of",
]
