"""Many fits at once: through the user's executor, or else on the spare cores when that pays."""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import suppress
from time import perf_counter
from typing import Any

import loky

from qiskit_gst.core.progress import progress_bar
from qiskit_gst.exceptions import warn

# A worker takes a second or two to import the package.
WORTH_SECONDS = 6.0
_MOST_WORKERS = 7

_Calls = Sequence[tuple[Any, ...]]
# The index and the result of each call, as it ends.
_Done = Iterator[tuple[int, Any]]


def mapped(function: Callable[..., Any], calls: _Calls, executor: Any) -> list[Any]:
    """Return the result of each call, or the exception that it raised."""
    done = (
        _unaided(function, calls) if executor is None else _by_executor(function, calls, executor)
    )
    results: list[Any] = [None] * len(calls)
    with progress_bar(len(calls), "Fitting", "fit", None if len(calls) > 1 else False) as bar:
        for index, result in done:
            results[index] = result
            bar.update()
    return results


def _unaided(function: Callable[..., Any], calls: _Calls) -> _Done:
    for index, call in enumerate(calls):
        start = perf_counter()
        yield index, _attempt(function, *call)
        rest = calls[index + 1 :]
        # The first call also pays for imports, so it says little about the others.
        worth = index and len(rest) > 1 and (perf_counter() - start) * len(rest) > WORTH_SECONDS
        if worth and (workers := min(_spare_cores(), len(rest) - 1)):
            yield from ((index + 1 + k, r) for k, r in _on_spare_cores(function, rest, workers))
            return


def _attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except Exception as error:  # One failed fit, or a lost worker, must not cost the others.
        return error


def _by_executor(function: Callable[..., Any], calls: _Calls, executor: Any) -> _Done:
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)  # Dask would hash the counts.
    futures = []
    try:
        for call in calls:
            futures.append(executor.submit(function, *call))
    except Exception as error:  # Each kind of executor has its own way to say it is closed.
        warn(f"The executor refused a fit, so the rest are made in this process: {error!r}")
    for index, call in enumerate(calls):
        sent = index < len(futures)
        yield index, _attempt(futures[index].result) if sent else _attempt(function, *call)


def _spare_cores() -> int:
    refused = os.getenv("QISKIT_PARALLEL", "").upper() == "FALSE"
    if refused or os.getenv("QISKIT_IN_PARALLEL") == "TRUE":
        return 0
    return int(min(loky.cpu_count() - 1, _MOST_WORKERS))


def _on_spare_cores(function: Callable[..., Any], calls: _Calls, workers: int) -> _Done:
    """Workers take calls from the front, and this process from the back, and any that they fail.

    loky's workers neither fork this threaded process nor import the user's script.
    """
    futures: list[Future[Any]] = []
    pool = None
    with suppress(Exception):  # Where no process can be started, this one does it all.
        pool = loky.ProcessPoolExecutor(workers)
        futures += (pool.submit(_relayed, function, call) for call in calls)
    try:
        for index in reversed(range(len(calls))):
            taken = index < len(futures) and not futures[index].cancel()
            if not taken or futures[index].exception():
                yield index, _attempt(function, *calls[index])
            else:
                yield index, _attempt(_warned, *futures[index].result())
    finally:
        if pool is not None:
            pool.shutdown(wait=False)


def _relayed(function: Callable[..., Any], call: tuple[Any, ...]) -> tuple[Any, list[Any]]:
    """Return a call's result and its warnings, which in a worker the user would never see."""
    with warnings.catch_warnings(record=True) as caught:
        return function(*call), [warning.message for warning in caught]


def _warned(result: Any, raised: list[Any]) -> Any:
    for message in raised:
        warnings.warn(message, stacklevel=2)
    return result
