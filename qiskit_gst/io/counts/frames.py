"""The JSON that pandas writes from a table, in each of its orientations, as records."""

import re
from typing import Any

from qiskit_gst.exceptions import GSTError
from qiskit_gst.io.counts.columns import MAX_COLUMNS, is_outcome_title, role

COUNT_KEYS = ("counts", "probabilities", "frequencies")
INDEX = ""

_DIGITS = re.compile("[0-9][0-9 ]*|0x[0-9a-fA-F]+")


def as_records(value: Any) -> list[dict[str, Any]] | None:
    """Return a frame's rows, with any index under ``INDEX``, or None if this is no frame."""
    if isinstance(value, list):
        return value if value and _are(value, dict) and any(map(is_flat, value[:100])) else None
    if not isinstance(value, dict) or not value or "format_version" in value:
        return None
    if isinstance(value.get("data"), list):
        if isinstance(value.get("columns"), list) or isinstance(value.get("index"), list):
            return _from_split(value)
        if "schema" in value and _are(value["data"], dict):
            return _upright([{_title(k): v for k, v in row.items()} for row in value["data"]])
    if is_flat(value) and not any(isinstance(v, dict) for v in value.values()):
        return _from_lists(value) if _are(value.values(), list) else [value]
    if _are(value.values(), list) and "counts" in value and {"circuit", "sequence"} & {*value}:
        return _from_lists(value)
    if not _are(value.values(), dict):
        return None
    first = next(iter(value.values()))
    if _are_columns(value, first):
        return _from_columns(value)
    if is_flat(first) or _has_shots(first) or any(is_counts(first.get(k)) for k in COUNT_KEYS):
        return [{INDEX: index} | row for index, row in value.items()]
    return None


def is_counts(value: Any) -> bool:
    """Say whether a value could be counts by outcome."""
    return isinstance(value, dict) and not any(isinstance(v, dict | list) for v in value.values())


def is_flat(record: dict[str, Any]) -> bool:
    """Say whether a record has a circuit, and its counts as fields of its own."""
    if len(record) > MAX_COLUMNS or any(isinstance(record.get(k), dict) for k in COUNT_KEYS):
        return False
    roles = {role(key) for key in record}
    if "count" in roles and "outcome" not in roles:
        return False
    has_counts = "outcome" in roles or any(map(is_outcome_title, record))
    return has_counts and ("circuit" in roles or "index" in record or INDEX in record)


def _are(values: Any, kind: type) -> bool:
    return all(isinstance(value, kind) for value in values)


def _title(key: str) -> str:
    return {"index": INDEX, "values": "counts"}.get(key, key)


def _has_shots(row: dict[str, Any]) -> bool:
    return is_counts(row) and any(role(key) == "total" for key in row)


def _are_columns(value: dict[str, Any], first: dict[str, Any]) -> bool:
    """Say whether the outer keys are titles, and the inner ones an index."""
    if len(value) > MAX_COLUMNS:
        return False
    roles = {role(key): column for key, column in value.items()}
    index = value.get("index") if any(map(_DIGITS.fullmatch, value)) else None
    if circuits := roles.get("circuit", index):
        return any(isinstance(cell, str | list) for cell in circuits.values())
    if "count" in roles and len(value) > 1:
        return all(column.keys() == first.keys() for column in value.values()) and all(
            map(is_counts, roles["count"].values())
        )
    titled = any(map(_DIGITS.fullmatch, value)) or ("total" in roles and len(value) > 1)
    inner_titles = is_flat(first) or all(map(_DIGITS.fullmatch, first))
    return titled and not inner_titles and all(map(is_counts, value.values()))


def _from_columns(columns: dict[str, dict[str, Any]]) -> list[dict[str, Any]]:
    rows: dict[str, dict[str, Any]] = {}
    for title, column in columns.items():
        if hasattr(column, "pairs"):
            raise GSTError(f"The column {title!r:.40} gives one row twice. Add the two.")
        for index, cell in column.items():
            rows.setdefault(index, {INDEX: index})[title] = cell
    return list(rows.values())


def _from_lists(columns: dict[str, list[Any]]) -> list[dict[str, Any]]:
    if len({len(column) for column in columns.values()}) > 1:
        raise GSTError("The JSON's columns differ in length. Give each a value for every circuit.")
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _from_split(value: dict[str, Any]) -> list[dict[str, Any]]:
    data, index, columns = value["data"], value.get("index"), value.get("columns")
    if not isinstance(columns, list):
        columns, data = ["counts"], [[cell] for cell in data]  # A Series.
    titles = [str(title) for title in columns]
    whole = all(isinstance(row, list) and len(row) == len(titles) for row in data)
    if not whole or (isinstance(index, list) and len(index) != len(data)):
        raise GSTError("The JSON's columns, index and data differ in length.")
    if len(set(titles)) < len(titles):
        raise GSTError("The JSON has one column twice. Give each once.")
    rows = [dict(zip(titles, row, strict=True)) for row in data]
    if not isinstance(index, list):
        return rows
    return _upright([{INDEX: label} | row for label, row in zip(index, rows, strict=True)])


def _upright(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Turn a frame that has a column for each circuit, and its outcomes as the index."""
    index = [row.get(INDEX) for row in rows]
    if not all(isinstance(k, str) and _DIGITS.fullmatch(k) for k in index):
        return rows
    if any(is_flat(row) or not is_counts(row) for row in rows):
        return rows
    if len(set(index)) < len(index):
        raise GSTError("An outcome is given twice. Give each outcome once.")
    return _from_columns({row[INDEX]: {k: v for k, v in row.items() if k} for row in rows})
