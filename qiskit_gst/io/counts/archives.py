"""Compressed files and zip archives, unpacked within the size limit."""

import bz2
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO

from qiskit_gst.exceptions import GSTError

MAX_BYTES = 100_000_000
MAX_LINES = 1_000_000

_BLOCK = 2**18
# The strongest setting of xz needs 65 MiB.
_XZ_MEMORY = 10**8
_DAMAGE = (OSError, EOFError, ValueError, OverflowError, RuntimeError, zlib.error, lzma.LZMAError)
_COMPRESSED = re.compile(rb"\x1f\x8b|BZh[1-9](?:1AY&SY|\x17rE8P\x90)|\xfd7zXZ\0")


class Allowance:
    """The bytes that one file may still unpack to, however its archives are nested."""

    def __init__(self) -> None:
        self._left = MAX_BYTES

    def spend(self, size: int) -> None:
        """Count bytes before they are stored."""
        self._left -= size
        if self._left < 0:
            raise too_large("Unpacked, the file")


def too_large(what: str) -> GSTError:
    """Return the refusal of a file past the size limit."""
    return GSTError(
        f"{what} is past the size limit of {MAX_BYTES // 10**6} MB. Write repeats as powers, such "
        "as (GxGy)^512, or read it in parts and add the datasets."
    )


def too_many_lines() -> GSTError:
    """Return the refusal of a file past the limit on lines."""
    return GSTError(f"The file is past the limit of {MAX_LINES:,} lines. Add up repeated rows.")


def is_zip(content: bytes) -> bool:
    """Say whether this is a zip archive, as a workbook is."""
    return content.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def decompressed(content: bytes, allowance: Allowance) -> bytes:
    """Undo gzip, bzip2 or xz. Anything else is returned as it is."""
    if not _COMPRESSED.match(content):
        return content
    with _undamaged("The compressed file is damaged or cut short"):
        # It is measured first, so that a refusal costs no memory.
        lines = 0
        for block in _blocks(content):
            allowance.spend(len(block))
            lines += block.count(b"\n")
        if lines > MAX_LINES:
            raise too_many_lines()
        content = b"".join(_blocks(content))
    if _COMPRESSED.match(content):
        raise GSTError("The file is compressed twice. Unpack it once.")
    return content


def open_zip(content: bytes, allowance: Allowance) -> zipfile.ZipFile:
    """Open an archive, if all that it holds is within the allowance."""
    with _undamaged("This workbook or zip archive is damaged", "Save the sheet as CSV"):
        archive = zipfile.ZipFile(BytesIO(content))
    allowance.spend(sum(member.file_size for member in archive.infolist()))
    return archive


def member_blocks(archive: zipfile.ZipFile, name: str) -> Iterator[bytes]:
    """Yield a member's bytes. There are never more than it declares, whatever it holds."""
    member = archive.getinfo(name)
    if member.flag_bits & 1:
        raise GSTError("The archive is protected by a password. Unpack it first.")
    # zipfile does not bound what the other methods unpack at a time.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise GSTError("The archive is compressed in an unusual way. Unpack it first.")
    with _undamaged("This workbook or zip archive is damaged"), archive.open(member) as file:
        while block := file.read(_BLOCK):
            yield block


@contextmanager
def _undamaged(fault: str, cure: str = "Copy it") -> Iterator[None]:
    try:
        yield
    except GSTError:
        raise
    except (*_DAMAGE, zipfile.BadZipFile) as error:
        raise GSTError(f"{fault}: {error!s:.100}. {cure} again from its source.") from None


def _blocks(content: bytes) -> Iterator[bytes]:
    if content.startswith(b"\xfd"):
        yield from _xz_blocks(content)
        return
    stream = BytesIO(content)
    with gzip.open(stream) if content.startswith(b"\x1f") else bz2.open(stream) as file:
        while block := file.read(_BLOCK):
            yield block


def _xz_blocks(content: bytes) -> Iterator[bytes]:
    """Unlike ``lzma.open``, bound the memory that a header may ask for."""
    decoder = lzma.LZMADecompressor(memlimit=_XZ_MEMORY)
    yield decoder.decompress(content, _BLOCK)
    while not decoder.eof:
        if decoder.needs_input:
            raise EOFError("it ends too early")
        yield decoder.decompress(b"", _BLOCK)
    if decoder.unused_data.strip(b"\0"):
        raise GSTError("The file holds several xz streams. Unpack it first.")
