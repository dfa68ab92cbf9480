"""Which files of a folder or a zip archive hold counts, and what their data sets are called."""

import os
import re
from collections import Counter
from collections.abc import Collection
from pathlib import Path

from qiskit_gst.exceptions import GSTError

_SUFFIX = re.compile(r"(?i)\.(txt|csv|tsv|dat|jsonl?|xls[xm])(\.(gz|bz2|xz))?$")
_NO_COUNTS = re.compile(r"(?i)(^|/)(\.|~\$|__MACOSX/|readme[^/]*$|meta\.json$)")
# pyGSTi keeps counts in data/, and those of an experiment's parts in PART/data/.
_IN_DATA = re.compile(r"(?:(.+)/)?data/([^/]+)")
_PATTERNS = ("*", "edesign/*", "data/*", "*/data/*", "*/*/data/*")


def folder_files(folder: Path) -> list[str]:
    """Return the paths within a folder at which counts could be."""
    try:
        os.listdir(folder)
        paths = [path for pattern in _PATTERNS for path in folder.glob(pattern)]
    except OSError as error:
        raise GSTError(f"Cannot read it: {error.strerror or error}.") from None
    return [path.relative_to(folder).as_posix() for path in paths if os.path.isfile(path)]


def count_files(paths: Collection[str]) -> dict[str, str]:
    """Return the path of each data set's file, by name."""
    visible = sorted(path for path in paths if not _NO_COUNTS.search(path) and path[-1:] != "/")
    # An archive of a folder has that folder at its top.
    root = visible[0].rpartition("/")[0] if visible else ""
    while root and not visible[-1].startswith(f"{root}/"):
        root = root.rpartition("/")[0]
    inner = {path[len(root) :].lstrip("/"): path for path in visible}
    files = [path for path in inner if _SUFFIX.search(path)]
    is_pygsti = any(re.match(f"({re.escape(root)}/)?edesign/", path) for path in paths)
    if is_pygsti and root.endswith("edesign"):
        files = []
    chosen = {path: stem(path) for path in files if "/" not in path}
    if is_pygsti or not chosen:
        matches = filter(None, map(_IN_DATA.fullmatch, files))
        chosen = {match[0]: _name(match[1], stem(match[2])) for match in matches}
    if not chosen:
        raise GSTError(
            "This pyGSTi folder has no counts in data/. If it is a part of a larger experiment, "
            "give the folder above it."
            if is_pygsti
            else "It holds no count file (.txt, .csv, .tsv, .json or .xlsx), and no data/ folder "
            "with one, as pyGSTi writes. Give the file itself."
        )
    uses = Counter(chosen.values())
    return {name if uses[name] == 1 else path: inner[path] for path, name in chosen.items()}


def stem(name: str) -> str:
    """Return a file's name without the extensions of its format and its compression."""
    return _SUFFIX.sub("", name)


def _name(part: str | None, file: str) -> str:
    if part is None:
        return file
    return part if file == "dataset" else f"{part}/{file}"
