"""The JSON files in which our objects are saved."""

import json
import re
from collections.abc import Callable
from contextlib import suppress
from os import PathLike
from typing import Any, TypeVar

from qiskit_gst.exceptions import GSTError
from qiskit_gst.io.atomic import as_path, atomic_write

MAX_BYTES = 2**30

T = TypeVar("T")


def save_json(path: str | PathLike[str], kind: str, content: dict[str, Any]) -> None:
    """Write an encoded object, marked with its kind."""
    atomic_write(path, json.dumps({"qiskit_gst": kind, **content}, separators=(",", ":")) + "\n")


def saved_kind(path: str | PathLike[str]) -> str | None:
    """Return the kind that a file of ``save_json``'s begins with, without reading it all."""
    with suppress(OSError), open(as_path(path), "rb") as file:
        if match := re.match(rb'\s*\{\s*"qiskit_gst"\s*:\s*"(\w+)"', file.read(200)):
            return match[1].decode()
    return None


def load_json(path: str | PathLike[str], kind: str, decode: Callable[[Any], T]) -> T:
    """Read what ``save_json`` wrote."""
    try:
        if as_path(path).stat().st_size > MAX_BYTES:
            raise GSTError(f"it is larger than the limit of {MAX_BYTES >> 20} MB.")
        content = json.loads(as_path(path).read_bytes())
        if not isinstance(content, dict) or content.get("qiskit_gst") != kind:
            raise GSTError(f"it is JSON, but not a saved {kind}.")
        return decode(content)
    except GSTError as error:
        raise GSTError(f"Cannot load {path}: {error}") from error
    except OSError as error:
        raise GSTError(f"Cannot load {path}: {error.strerror}.") from error
    except (ValueError, TypeError, RecursionError) as error:
        raise GSTError(f"Cannot load {path}: it is not a whole saved {kind} ({error}).") from error
