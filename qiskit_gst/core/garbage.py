"""Keeping Python's garbage collector out of the way while many lasting objects are built."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collector_paused() -> Iterator[None]:
    """Put off collections, for a short task. Also works as a decorator.

    Thousands of new circuits or records would set off full ones, which free nothing and, with
    Qiskit loaded, take a fifth of a second each. Time would also grow faster than a file's rows.
    """
    running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if running:
            gc.enable()
