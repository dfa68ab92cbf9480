"""The package's error and warning, and the mark of a public name."""

import contextlib
import functools
import os
import sys
import warnings
from typing import TypeVar

from qiskit.exceptions import QiskitError

_Public = TypeVar("_Public")


def public(value: _Public) -> _Public:
    """Mark a name of the public interface, so that stored files call it ``qiskit_gst.NAME``."""
    value.__module__ = "qiskit_gst"
    return value


@public
class GSTError(QiskitError, ValueError):
    """Bad arguments or a bad file. The message names the cause."""

    def __str__(self) -> str:
        # QiskitError shows the message's repr, which adds quotes and escapes line breaks.
        return str(self.message)


@public
class GSTWarning(UserWarning):
    """A result was produced, but something about it needs the user's attention."""


def warn(message: str) -> None:
    """Issue a ``GSTWarning`` that points at the first caller outside this package."""
    inside = (os.path.dirname(__file__) + os.sep, contextlib.__file__, functools.__file__)
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(inside):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, GSTWarning, stacklevel=level)
