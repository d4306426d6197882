"""The garbage collector's settings, for processes that run nothing but SafeCert."""

import atexit
import gc


def spare_collections() -> None:
    """Collect garbage rarely, and not at exit. Graphs are many small objects with no cycles."""
    gc.set_threshold(500_000)
    atexit.register(gc.freeze)
