"""Sharing independent products of large matrices with a second thread."""

import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from contextvars import copy_context
from itertools import count
from threading import Lock
from typing import Any, TypeVar

from qiskit_gst.core.threads import one_blas_thread

T = TypeVar("T")
R = TypeVar("R")


class _Helpers:
    """Threads that stay, since a new one takes milliseconds to reach its own core.

    Attributes:
        busy: Held for as long as two threads are at work, when a third would only be in the way.
        pool: A helper whose caller is waiting for it may take another.
    """

    def __init__(self) -> None:
        self.busy, self.pool = Lock(), ThreadPoolExecutor(4, "qiskit-gst")


_helpers = _Helpers()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _Helpers.__init__(_helpers))


def shared_map(function: Callable[[T], R], items: Sequence[T], worthwhile: bool) -> list[R]:
    """Return ``function`` of each item, on two threads if that is ``worthwhile``.

    The results do not depend on which thread takes an item. BLAS's own threads would gain less on
    matrices of this size, and cost dearly on a busy machine.
    """
    busy = _helpers.busy
    if not (worthwhile and len(items) > 1 and busy.acquire(blocking=False)):
        return [function(item) for item in items]
    results: dict[int, R] = {}
    waiting, finishers = iter(range(len(items))), count()

    def work() -> None:
        try:
            for place in waiting:
                results[place] = function(items[place])
        finally:
            deque(waiting, maxlen=0)  # After an error, the other thread takes no more.
            if next(finishers) == 0:
                busy.release()

    helper = None
    with suppress(RuntimeError):  # No thread starts once Python is shutting down.
        # The context carries NumPy's rules for floating-point errors.
        helper = _helpers.pool.submit(copy_context().run, one_blas_thread()(work))
    work()
    if helper is not None and not helper.cancel():
        helper.result()
    return [results[place] for place in range(len(items))]


def together(*tasks: Callable[[], Any], worthwhile: bool = True) -> list[Any]:
    """Return the results of independent tasks, as in ``shared_map``."""
    return shared_map(lambda task: task(), tasks, worthwhile)
