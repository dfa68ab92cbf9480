"""Leakage in words and tables, for the summary and the report."""

from collections.abc import Collection
from math import isnan
from typing import TYPE_CHECKING

from qiskit_gst.leakage.leak_tables import SIGNIFICANT
from qiskit_gst.report.sections import Grid, Part, Picture, Section, Text
from qiskit_gst.report.text import small

if TYPE_CHECKING:
    import pandas as pd

_UNDETERMINED = "not determined"
_TITLES = {
    "leakage": "Leakage L1",
    "coherent_leakage": "Of which coherent",
    "leakage_0": "Leakage of qubit 0",
    "leakage_1": "Leakage of qubit 1",
    "seepage": "Seepage L2",
    "seepage_0": "Seepage of qubit 0",
    "seepage_1": "Seepage of qubit 1",
}


def leakage_lines(table: "pd.DataFrame", fixed_gates: Collection[str]) -> list[str]:
    """Return a sentence on each gate, those that leak most first, and then the assumption."""
    free = table.drop(list(fixed_gates)).sort_values("leakage", ascending=False, kind="stable")
    gates = [_sentence(name, row) for name, row in free.iterrows()]
    return [line for line in (table.attrs["growth"], *gates, table.attrs["assumption"]) if line]


def _stands_clear(row: "pd.Series", name: str) -> bool:
    return bool(name in row and row[name] > SIGNIFICANT * row[f"{name}_std"])


def _sentence(gate: str, row: "pd.Series") -> str:
    if isnan(row["leakage_std"]):
        return f"{gate} leaks {_cell(row, 'leakage')}."
    if not row["leakage_determined"]:
        if _stands_clear(row, "coherent_leakage"):
            rough = small(float(f"{row['leakage']:.0e}"))
            return (
                f"{gate} leaks coherently, roughly {rough}. The counts do not determine the size."
            )
        return f"The counts do not determine how much {gate} leaks."
    qubits = [
        q for q in (0, 1) if _stands_clear(row, f"leakage_{q}") and row[f"leakage_{q}_determined"]
    ]
    if not (qubits or _stands_clear(row, "leakage")):
        bound = small(float(f"{row['leakage'] + 2 * row['leakage_std']:.1e}"))
        return f"{gate} shows no clear leakage: {_cell(row, 'leakage')}, so below {bound}."
    parts = [f"{gate} leaks {_cell(row, 'leakage')}"]
    parts += [f"qubit {q} by {_cell(row, f'leakage_{q}')}" for q in qubits]
    if _stands_clear(row, "coherent_leakage"):
        parts.append(f"{_cell(row, 'coherent_leakage')} of it coherently")
    seepages = {f" on qubit {q}": f"seepage_{q}" for q in qubits} or {"": "seepage"}
    ends = [f"Its seepage{where} is {_cell(row, name)}." for where, name in seepages.items()]
    return " ".join([", ".join(parts) + ".", *ends])


def _cell(row: "pd.Series", name: str) -> str:
    if isnan(bar := row[f"{name}_std"]):
        return small(row[name])
    return small(row[name], bar) if row.get(f"{name}_determined", True) else _UNDETERMINED


def leakage_section(
    table: "pd.DataFrame", by_depth: "pd.DataFrame", fixed_gates: Collection[str]
) -> Section:
    """Return the report's section."""
    from qiskit_gst.report.leakage_figure import leakage_figure  # Loads matplotlib.

    free = table.drop(list(fixed_gates))
    names = [name for name in _TITLES if name in table]
    rows = [["Gate", *(_TITLES[name] for name in names)]]
    rows += [[gate, *(_cell(row, name) for name in names)] for gate, row in free.iterrows()]
    parts: list[Part] = [
        Picture.of(leakage_figure(by_depth), "leaked population by depth"),
        Grid(rows),
        Text(
            "L1 is the chance that a gate takes a random state of the qubits to a leaked level, "
            "and L2 the chance that it brings a leaked state back. The infidelities and distances "
            "on this page count leakage. The error generators, transfer matrices and knobs are "
            "those of each gate where nothing leaks.",
            "note",
        ),
    ]
    return Section("Leakage", f"Leakage, by the {table.attrs['model']} model", parts)
