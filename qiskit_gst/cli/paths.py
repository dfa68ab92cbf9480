"""Checks, made before the work, that each output can be written and destroys no counts."""

import os
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path

from qiskit_gst.exceptions import GSTError
from qiskit_gst.io.atomic import as_path, check_writable
from qiskit_gst.io.counts.reading import read_dataset

_OWN_OUTPUT = (b'{"qiskit_gst":"Estimate"', b"<!doctype html>")
_COUNT_SUFFIXES = (".txt", ".csv", ".tsv", ".xlsx", ".gz", ".bz2", ".xz", ".zip")


def check_outputs(outputs: Mapping[str, str | None], inputs: Iterable[str | None] = ()) -> None:
    """Refuse outputs, given by option, that would replace an input, each other or a count file."""
    taken = {as_path(path): "an input" for path in inputs if path is not None}
    for option, given in outputs.items():
        if given is None:
            continue
        path = check_writable(given)
        for other, use in taken.items():
            if _same_file(path, other):
                raise GSTError(f"{option} would overwrite {path}, which is {use}.")
        if _holds_counts(path):
            raise GSTError(f"{option} would overwrite {path}, which may hold counts.")
        taken[path] = f"the file of {option}"


def _same_file(first: Path, second: Path) -> bool:
    if os.path.exists(first) and os.path.exists(second):
        return os.path.samefile(first, second)
    return os.path.realpath(first) == os.path.realpath(second)


def _holds_counts(path: Path) -> bool:
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        if file.read(64).startswith(_OWN_OUTPUT):
            return False
    if path.suffix.lower() in _COUNT_SUFFIXES:
        # Even if it cannot be read as it stands, as when it lacks a header.
        return path.stat().st_size > 0
    try:
        with warnings.catch_warnings(action="ignore"):
            read_dataset(path)
    except GSTError:
        return False
    return True
