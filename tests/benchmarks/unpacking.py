"""Processor time and memory to refuse small files that unpack to far too much."""

import bz2
import gzip
import json
import lzma
import resource
import sys
import tempfile
import time
import zipfile
from io import BytesIO
from pathlib import Path

from qiskit_gst import GSTError, read_dataset
from qiskit_gst.io.counts.workbook import workbook_bytes
from tests.benchmarks.common import in_new_process

MEGABYTE = b" " * 10**6


def workbook(rows):
    """Return a workbook with more XML, given in pieces, after its rows."""
    content = BytesIO()
    with (
        zipfile.ZipFile(BytesIO(workbook_bytes([["circuit", 0, 1], ["sx", 5, 5]]))) as plain,
        zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive,
    ):
        for name in plain.namelist():
            before, end, after = plain.read(name).partition(b"</sheetData>")
            with archive.open(name, "w") as file:
                file.writelines([before, *(rows if end else ()), end, after])
    return content.getvalue()


def xz(megabytes):
    packer = lzma.LZMACompressor(preset=0)
    return b"".join([*(packer.compress(MEGABYTE) for _ in range(megabytes)), packer.flush()])


def files():
    far = b'<row r="%d"><c r="XFD%d"><v>1</v></c></row>'
    return {
        "gzip of 2 GB": gzip.compress(MEGABYTE) * 2000,
        "gzip of 90 million lines": gzip.compress(b"\n" * 10**6) * 90,
        "gzip of 99 MB of spaces": gzip.compress(MEGABYTE) * 99,
        "gzip of one line of 99 MB": gzip.compress(b"0," * 500_000) * 99,
        "bzip2 of 2 GB": bz2.compress(MEGABYTE) * 2000,
        "xz of 120 MB": xz(120),
        "workbook of 120 MB": workbook([MEGABYTE] * 120),
        "workbook of 20 million cells": workbook([b"<row>", *[b"<c/>" * 10**6] * 20, b"</row>"]),
        "workbook of 2,000 cells far apart": workbook([far % (k, k) for k in range(3, 2003)]),
    }


def refuse(path):
    def peak():
        status = Path("/proc/self/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) / 1024

    resource.setrlimit(resource.RLIMIT_DATA, (2 * 10**9, 2 * 10**9))
    before, start = peak(), time.process_time()
    try:
        read_dataset(path)
    except GSTError as error:
        cause = str(error).removeprefix(path)[2:60]
        print(json.dumps([time.process_time() - start, peak() - before, cause]))


def main():
    with tempfile.TemporaryDirectory() as folder:
        for name, content in files().items():
            (path := Path(folder) / "input").write_bytes(content)
            seconds, added, cause = in_new_process("tests.benchmarks.unpacking", path, threads=1)
            print(
                f"{name}, in {len(content) / 1e3:,.0f} kB: {seconds:.2f} s, {added:.0f} MB: {cause}"
            )


if __name__ == "__main__":
    refuse(sys.argv[1]) if sys.argv[1:] else main()
