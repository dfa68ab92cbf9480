"""Results on standard output; warnings, errors and progress on standard error."""

import os
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO

from tqdm import tqdm

from qiskit_gst.exceptions import GSTWarning
from qiskit_gst.report.text import plain


def encoding(stream: TextIO | None) -> str:
    """Return the encoding of a stream, which may be closed or in memory."""
    return getattr(stream, "encoding", None) or "utf-8"


def is_terminal(stream: TextIO | None) -> bool:
    """Say whether a person is watching a stream."""
    return stream is not None and stream.isatty()


def show(text: str) -> None:
    """Print a result."""
    try:
        print(text, flush=True)
    except OSError:
        _discard(sys.stdout)
        raise


def show_lines(text: str) -> None:
    """Print a result that may hold users' names, in characters that the terminal has."""
    show("\n".join(plain(line, encoding(sys.stdout)) for line in text.split("\n")))


def tell(message: str) -> None:
    """Print one line on standard error. If nobody is listening, the work goes on."""
    if sys.stderr is not None:
        line = plain(" ".join(message.split("\n")), encoding(sys.stderr))
        try:
            tqdm.write(f"qiskit-gst: {line}", file=sys.stderr)
        except OSError:
            _discard(sys.stderr)


def _discard(stream: TextIO) -> None:
    """Drop what a broken stream still holds, or Python would complain of it on exit."""
    with suppress(OSError), open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


@contextmanager
def plain_warnings() -> Iterator[list[str]]:
    """Print each warning once, as one line. Yield the growing list of the package's own."""
    own: list[str] = []
    seen: set[str] = set()

    def print_once(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        if (text := str(message)) not in seen:
            seen.add(text)
            own.extend([text] if issubclass(category, GSTWarning) else [])
            tell(f"warning: {text}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", GSTWarning)
        warnings.showwarning = print_once
        yield own


@contextmanager
def working(task: str) -> Iterator[None]:
    """Show a task and its running time, at a terminal only."""
    if not is_terminal(sys.stderr):
        yield
        return
    done = threading.Event()
    with tqdm(desc=task, bar_format="{desc}... {elapsed}", leave=False) as line:

        def tick() -> None:
            while not done.wait(0.5):
                line.refresh()

        clock = threading.Thread(target=tick, daemon=True)
        clock.start()
        try:
            yield
        finally:
            done.set()
            clock.join()
