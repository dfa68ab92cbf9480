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

MAX_BYTES = 100_000_000
MAX_LINES = 1_000_000

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive. Save the sheet as CSV, or unpack the archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    b"\x1f\x8b": "compressed. Unpack it first",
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
def in_file(path: Path) -> Iterator[None]:
    """Say in which file an error arose."""
    try:
        yield
    except PlacedError as error:
        raise GSTError(f"{path}, {error}") from None
    except GSTError as error:
        raise type(error)(f"{path}: {error}") from None


def read_text(path: Path) -> str:
    """Return a file's text, whatever its encoding and line ends."""
    content = _read_bytes(path)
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
        raise GSTError(f"The file is past the limit of {MAX_LINES:,} lines. Add up repeated rows.")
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


def _read_bytes(path: Path) -> bytearray:
    content = bytearray()
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            # A pipe has no size, so the reading is bounded too.
            while size <= MAX_BYTES and (block := file.read(2**16)):
                content += block
                size = max(size, len(content))
    except OSError as error:
        raise GSTError(f"Cannot read it: {error.strerror or error}.") from None
    if size > MAX_BYTES:
        raise GSTError(
            f"The file is past the size limit of {MAX_BYTES // 10**6} MB. Write repeats as "
            "powers, such as (GxGy)^512, or read it in parts and add the datasets."
        )
    return content


def _encoding(content: bytearray) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every other byte.
    head = content[:200]
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[offset::2].count(0) > len(head) / 4 and 0 not in head[1 - offset :: 2]:
            return encoding
    return "utf-8"
