"""Sharing independent products of large matrices with a second thread."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from itertools import count
from threading import Lock
from typing import Any, TypeVar

from qiskit_gst.core.threads import one_blas_thread

T = TypeVar("T")
R = TypeVar("R")

# Held for as long as two threads are at work, when a third would only get in their way.
_busy = Lock()


def shared_map(function: Callable[[T], R], items: Sequence[T], worthwhile: bool) -> list[R]:
    """Return ``function`` of each item, on two threads if that is ``worthwhile``.

    The results do not depend on which thread takes an item. BLAS's own threads would gain less on
    matrices of this size, and cost dearly on a busy machine.
    """
    if not (worthwhile and len(items) > 1 and _busy.acquire(blocking=False)):
        return [function(item) for item in items]
    results: dict[int, R] = {}
    waiting, finishers = iter(range(len(items))), count()

    def work() -> None:
        try:
            for place in waiting:
                results[place] = function(items[place])
        finally:
            if next(finishers) == 0:
                _busy.release()

    with ThreadPoolExecutor(1) as pool:
        # The context carries NumPy's rules for floating-point errors.
        helper = pool.submit(copy_context().run, one_blas_thread()(work))
        work()
        helper.result()
    return [results[place] for place in range(len(items))]


def together(*tasks: Callable[[], Any], worthwhile: bool = True) -> list[Any]:
    """Return the results of independent tasks, as in ``shared_map``."""
    return shared_map(lambda task: task(), tasks, worthwhile)
