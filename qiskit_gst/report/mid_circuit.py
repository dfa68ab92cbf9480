"""Mid-circuit measurements and resets in words, for the summary and the report."""

from collections.abc import Collection, Iterator
from math import isnan
from typing import TYPE_CHECKING, Any

from qiskit_gst.assessment.findings import with_error
from qiskit_gst.report.sections import Bullets, Grid, Part, Picture, Section, Text
from qiskit_gst.report.text import small

if TYPE_CHECKING:
    import pandas as pd

_TITLES = {
    "p1_given_0": "Reads 1, given 0",
    "p0_given_1": "Reads 0, given 1",
    "repeat_error": "A repeat disagrees",
    "p1_after_0": "Ends as 1, from 0",
    "p1_after_1": "Ends as 1, from 1",
    "flip_probability": "Flips the state",
    "flip_given_": "Flips the state ",
    "state_fidelity": "Fidelity of the state left",
    "state_fidelity_": "Fidelity of the state left by ",
    "process_infidelity": "Process infidelity",
    "average_gate_infidelity": "Average gate infidelity",
    "diamond_distance": "Diamond distance",
    "neighbour_phase": "Neighbour's phase (rad)",
    "neighbour_conditional_phase": "Neighbour's conditional phase (rad)",
    "neighbour_dephasing": "Neighbour's dephasing",
}
_CLEAR = 3


def figure_titles(table: "pd.DataFrame") -> dict[str, str]:
    """Return the title of each figure that some gate has, in the order to show them."""
    present = [name for name in table if f"{name}_std" in table and table[name].notna().any()]
    return {
        name: title + name.removeprefix(key)
        for key, title in _TITLES.items()
        for name in present
        if name == key or (key.endswith("_") and name.startswith(key))
    }


def instrument_lines(table: "pd.DataFrame", fixed: Collection[str] = ()) -> list[str]:
    """Return a sentence on each measurement or reset that was estimated."""
    return [
        f"{name}: {'; '.join(_clauses(row))}."
        for name, row in table.iterrows()
        if name not in fixed
    ]


def _clauses(row: Any) -> Iterator[str]:
    def has(figure: str) -> bool:
        return not isnan(row.get(figure, float("nan")))

    def cell(figure: str) -> str:
        return small(row[figure], row[f"{figure}_std"])

    measures, resets = has("flip_probability"), has("p1_after_0") or has("p1_after_1")
    chances = {"p1_given_0": "P(1 given 0)", "p0_given_1": "P(0 given 1)"}
    if resets:
        chances |= {"p1_after_0": "ends as 1 from 0", "p1_after_1": "ends as 1 from 1"}
    else:
        chances |= {"repeat_error": "a repeat disagrees", "flip_probability": "flips the state"}
    yield from (f"{words} {cell(figure)}" for figure, words in chances.items() if has(figure))
    yield f"infidelity {cell('process_infidelity')}"
    yield f"diamond distance {cell('diamond_distance')}"
    if measures and not (has("p1_given_0") and has("p0_given_1")):
        yield "the other gates cannot prepare both inputs that the assignment errors need"


def neighbour_findings(table: "pd.DataFrame") -> list[str]:
    """Return a sentence on each effect on a neighbour that stands clear of its error bar."""
    findings = []
    for name, qubit in table.attrs["neighbours"].items():
        row = table.loc[name]
        sentences = {
            "phase": f"turns qubit {qubit} by {{}} mrad about Z",
            "conditional_phase": (
                f"turns qubit {qubit} by {{}} mrad more if qubit {1 - qubit} is 1 than if it is 0"
            ),
            "dephasing": f"flips the phase of qubit {qubit} with probability {{}}",
        }
        for figure, words in sentences.items():
            value, bar = row[f"neighbour_{figure}"], row[f"neighbour_{figure}_std"]
            if (value if figure == "dephasing" else abs(value)) > _CLEAR * bar + 1e-9:
                size = (
                    small(value, bar)
                    if figure == "dephasing"
                    else with_error(1e3 * value, 1e3 * bar)
                )
                findings.append(f"{name} {words.format(size)}.")
    return findings


def instrument_section(table: "pd.DataFrame", *, findings: bool = True) -> Section:
    """Return the report's section. Without ``findings`` it gives the figures alone."""
    from qiskit_gst.report.instrument_figure import instrument_figure  # Loads matplotlib.

    marks = dict.fromkeys(table.attrs["gauge_free_to_first_order"], " †")
    marks |= dict.fromkeys(table.attrs["gauge_free"], " ‡")
    rows = [["Metric", *table.index]]
    for name, title in figure_titles(table).items():
        cells = (_cell(name, *pair) for pair in zip(table[name], table[f"{name}_std"], strict=True))
        rows.append([title + marks.get(name, ""), *cells])
    parts: list[Part] = [
        Bullets("Effects on the neighbour", neighbour_findings(table) if findings else []),
        *(
            Picture.of(instrument_figure(table.loc[[name]]), f"errors of {name}")
            for name in table.index
        ),
        Grid(rows),
        Text(
            "‡ Free of gauge: the gate set's own preparation and gates make the input, so their "
            "errors count too. † Free of gauge to first order. A dash marks what does not apply. "
            "Measurements and resets have no error generators, rotation angles or knobs.",
            "note",
        ),
    ]
    return Section("Mid-circuit", "Mid-circuit measurement and reset", parts)


def _cell(name: str, value: float, bar: float) -> str:
    if isnan(value):
        return "-"
    if name.startswith("state_fidelity") or name.endswith("phase"):
        return with_error(value, 0.0 if isnan(bar) else bar)
    return small(value, bar)
