"""Garbage collection in the processes that plan a run: many small objects, and little garbage."""

import atexit
import gc


def collect_seldom() -> None:
    """Speeds imports and the compiler up, and spares the exit its last collection.

    It is not for jobs, whose garbage can hold large arrays.
    """
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
