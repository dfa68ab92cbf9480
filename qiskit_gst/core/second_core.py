"""Sharing independent products of large matrices with a second thread."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from qiskit_gst.core.threads import one_blas_thread

T = TypeVar("T")
R = TypeVar("R")


def shared_map(function: Callable[[T], R], items: Sequence[T], worthwhile: bool) -> list[R]:
    """Return ``function`` of each item, on two threads if that is ``worthwhile``.

    The results do not depend on which thread takes an item. BLAS's own threads would gain less on
    matrices of this size, and cost dearly on a busy machine.
    """
    if not worthwhile or len(items) < 2:
        return [function(item) for item in items]
    results: dict[int, R] = {}
    waiting = iter(range(len(items)))

    def work() -> None:
        for place in waiting:
            results[place] = function(items[place])

    with ThreadPoolExecutor(1) as pool:
        helper = pool.submit(one_blas_thread()(work))
        work()
        helper.result()
    return [results[place] for place in range(len(items))]
