"""Control of the BLAS thread pools while our own numerics run."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Lock, Thread, local
from typing import Any

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the pools are listed)
from threadpoolctl import ThreadpoolController

_lock = Lock()
_users = 0
_limiters: list[Any] = []
_this_thread = local()
_controller = ThreadpoolController().select(user_api="blas")
if hasattr(os, "register_at_fork"):
    # A worker that is forked while another thread holds the lock would wait for ever.
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Run BLAS on one thread, which suits small matrices and keeps workers off each other's cores.

    Some libraries keep this setting for each thread. Others keep one for the whole process, which
    the last of any overlapping users restores. Also works as a decorator.
    """
    global _users
    if getattr(_this_thread, "limited", False):
        yield
        return
    with _lock:
        if _users == 0:
            _for_the_process(lambda: _limiters.append(_controller.limit(limits=1)))
        _users += 1
    try:
        _this_thread.limited = True
        with _controller.limit(limits=1):
            yield
    finally:
        _this_thread.limited = False
        with _lock:
            _users -= 1
            if _users == 0:
                _for_the_process(_limiters.pop().restore_original_limits)


def _for_the_process(change: Callable[[], None]) -> None:
    # threadpoolctl ignores other threads for as long as the one that changed a pool lives.
    thread = Thread(target=change)
    thread.start()
    thread.join()
