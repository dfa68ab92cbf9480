"""The one place where a user's file becomes text, and where errors get their file and line."""

import codecs
import json
import os
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from qiskit_gst.exceptions import GSTError
from qiskit_gst.io.counts.archives import (
    MAX_BYTES,
    MAX_LINES,
    Allowance,
    decompressed,
    too_large,
    too_many_lines,
)

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive. Save the sheet as CSV, or unpack the archive",
    b"\xd0\xcf\x11\xe0": "an old or encrypted workbook. Save it as .xlsx, or the sheet as CSV",
    b"(\xb5/\xfd": "compressed with Zstandard. Unpack it first",
    b"PAR1\x15": "a Parquet file. Save it with to_csv",
    b"ARROW1\0": "a Feather file. Save it with to_csv",
    b"\x89HDF": "an HDF5 file. Save the counts as CSV",
    b"\x93NUMPY": "a NumPy array. Save the counts as CSV, each row with its circuit",
    b"\x80": "a pickle, which is never opened. Save it as text, with pygsti.io.write_dataset",
}


class PlacedError(GSTError):
    """An error whose message starts with a place in a file, such as ``line 7``."""


class Repeated(dict[str, Any]):
    """A JSON object in which a key occurs twice. ``pairs`` holds every entry."""

    def __init__(self, pairs: list[tuple[str, Any]]) -> None:
        super().__init__(pairs)
        self.pairs = pairs


@contextmanager
def at(place: str) -> Iterator[None]:
    """Say where in the file an error arose."""
    try:
        yield
    except PlacedError:
        raise
    except GSTError as error:
        raise PlacedError(f"{place}: {error}") from None


@contextmanager
def in_file(path: Path | str) -> Iterator[None]:
    """Say in which file an error arose."""
    try:
        yield
    except PlacedError as error:
        raise GSTError(f"{path}, {error}") from None
    except GSTError as error:
        raise type(error)(f"{path}: {error}") from None


def read_text(path: Path) -> str:
    """Return a file's text, whatever its compression, encoding and line ends."""
    return as_text(decompressed(read_bytes(path), Allowance()))


def as_text(content: bytes) -> str:
    """Decode a file's content, and give it plain line ends."""
    if content[257:263] in (b"ustar\0", b"ustar "):
        raise GSTError("This is a tar archive. Unpack it first.")
    for start, what in _NOT_TEXT.items():
        if content.startswith(start):
            raise GSTError(f"This is not a text file: it is {what}.")
    # An unknown code page can spoil a comment. In a name or a number the mark is then refused.
    text = content.decode(_encoding(content), errors="replace")
    if "\0" in text:
        raise GSTError("This is not a text file, or it is damaged: it holds zero bytes.")
    text = text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n")
    text = text.replace("\r", "\n").rstrip("\x1a")
    # Text that was copied from a page may bring its code fence, and macOS splits accents off.
    text = re.sub(r"(?m)^```\w*$", "", text) if "```" in text else text
    text = unicodedata.normalize("NFC", text)
    if not text or text.isspace():
        raise GSTError("The file is empty.")
    if text.count("\n") > MAX_LINES:
        raise too_many_lines()
    return text


def parse_json(text: str) -> Any:
    """Return a JSON value. Several in a row, as in JSON Lines, are returned as a list."""
    decoder, values, end = json.JSONDecoder(object_pairs_hook=_json_object), [], 0
    try:
        while end < len(text):
            if text[end].isspace():
                end += 1
            else:
                value, end = decoder.raw_decode(text, end)
                values.append(value)
    except json.JSONDecodeError as error:
        raise PlacedError(
            f"line {error.lineno}: This is not valid JSON at column {error.colno}: {error.msg}."
        ) from None
    except RecursionError:
        raise GSTError("The JSON is nested too deeply: counts need only a few levels.") from None
    except ValueError:
        raise GSTError("The JSON holds a number with thousands of digits.") from None
    return values[0] if len(values) == 1 else values


def _json_object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    plain = dict(pairs)
    return plain if len(plain) == len(pairs) else Repeated(pairs)


def read_bytes(path: Path) -> bytes:
    """Return a file's content, if it is within the size limit."""
    blocks, length = [], 0
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            # A pipe has no size, so the reading is bounded too.
            while size <= MAX_BYTES and (block := file.read(2**16)):
                blocks.append(block)
                length += len(block)
                size = max(size, length)
    except OSError as error:
        raise GSTError(f"Cannot read it: {error.strerror or error}.") from None
    if size > MAX_BYTES:
        raise too_large("The file")
    return b"".join(blocks)


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every other byte.
    head = content[:200]
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[offset::2].count(0) > len(head) / 4 and 0 not in head[1 - offset :: 2]:
            return encoding
    return "utf-8"
