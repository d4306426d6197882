"""The garbage collector's settings, for processes that are SafeCert's own."""

import atexit
import gc


def spare_collections() -> None:
    gc.set_threshold(500_000)  # graphs are many small objects, and hold no cycles
    atexit.register(gc.freeze)  # nor is a last collection of any use
