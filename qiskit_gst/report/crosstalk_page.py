"""The HTML report of a device's crosstalk."""

from collections.abc import Sequence
from typing import Any

from qiskit_gst.assessment.findings import with_error
from qiskit_gst.report import crosstalk_summary as words
from qiskit_gst.report.crosstalk_maps import maps
from qiskit_gst.report.crosstalk_summary import CrosstalkView
from qiskit_gst.report.html import sections_page
from qiskit_gst.report.sections import Bullets, Grid, Part, Picture, Section, Text
from qiskit_gst.report.text import p_value, small


def _all(table: Any, titles: Sequence[str], columns: dict[str, str], scale: float | None) -> Grid:
    """Return a folded table of values with error bars, in units of ``scale`` or with exponents."""
    rows = [[*titles, *columns.values()]]
    for key, row in table.iterrows():
        cells = [(row[name], row[f"{name}_std"]) for name in columns]
        texts = [with_error(v / scale, s / scale) if scale else small(v, s) for v, s in cells]
        rows.append([*map(str, key), *texts])
    return Grid(rows, f"All {words.counted(len(table), 'row')}")


def _regions(view: CrosstalkView) -> Grid:
    rows = [["Region", "Status", "χ²", "Expected", "N_sigma", "p-value"]]
    for row in view.regions.itertuples():
        figures = [
            f"{row.chi2:,.0f}",
            f"{row.dof:,.0f}",
            f"{row.n_sigma:.1f}",
            p_value(row.p_value),
        ]
        rows.append([row.Index, row.status, *(figures if row.dof > 0 else [""] * 4)])
    return Grid(rows, f"All {words.counted(len(view.regions), 'region')}")


def crosstalk_page(view: CrosstalkView) -> str:
    """Return the report."""

    def drawn(title: str) -> Picture:
        return Picture.of(maps(view, [title]), f"{title}, on the layout of the device")

    def note(text: str) -> Text:
        return Text(text, "note")

    status, verdict = words.verdict(view)
    worst: list[Part] = [Grid(words.coupler_rows(view, None, None))] * (not view.findings.empty)
    worst.append(
        note(
            "The bar allows for the number of terms: a device with no crosstalk passes it in one "
            "run of a hundred. The error added is the process infidelity of one gate, or for ZZ of "
            "one layer of entanglers. The maps colour only these findings. A cross marks a flagged "
            "region, and a dotted line a faulty coupler."
        )
    )
    gates = {
        "stochastic_infidelity": "Stochastic",
        "coherent_infidelity": "Coherent",
        "average_gate_infidelity": "Error per gate",
    }
    axes = {axis: f"{axis.upper()} (mrad)" for axis in "xyz"}
    parts: dict[tuple[str, str], list[Part]] = {
        ("Worst", "The worst couplers"): worst,
        ("ZZ", "Static ZZ"): [
            drawn("Static ZZ"),
            note("(E11 − E10 − E01 + E00)/h, while both qubits idle."),
            _all(view.zz, ["Qubit", "Qubit"], {"hz": "ZZ (kHz)"}, 1e3),
        ],
        ("Drive", "Drive crosstalk"): [
            drawn("Drive crosstalk"),
            note("An arrow runs from the driven qubit to the one that its sx turns."),
            _all(view.drive_crosstalk, ["Driven", "Victim"], axes, 1e-3),
        ],
        ("Spectators", "Spectator phase"): [
            drawn("Spectator phase"),
            note("An arrow runs from a coupler to the neighbour that its entangler turns about Z."),
            _all(view.spectator_phase, ["Coupler", "Victim"], {"z": axes["z"]}, 1e-3),
        ],
        ("Gates", "Each gate's own error"): [
            Grid(words.gate_rows(view)),
            drawn("Entanglers"),
            drawn("sx"),
            note(
                "While the neighbours idle in 0. The stochastic infidelity is free of gauge. The "
                "other two are in the gauge where each qubit's sx defines its X axis."
            ),
            _all(view.metrics, ["Qubits", "Gate"], gates, None),
        ],
        ("Dense", "Dense layers"): [
            Text(words.dense_text(view)),
            *[
                drawn("Excess error in dense layers")
                for _ in range(int(view.dense_layers["detected"].any()))
            ],
            note(
                "A cycle is two sx on every qubit, then the layer's entanglers. Layer 0 has none."
            ),
            _all(view.dense_layers, ["Layer", "Qubits"], {"excess": "Excess error"}, None),
        ],
        ("Model", "Does the model fit?"): [
            Text(verdict),
            Bullets("Flagged", words.troubles(view)),
            *map(note, words.skipped_text(view)),
            _regions(view),
        ],
    }
    sections = [Section(*names, own) for names, own in parts.items()]
    caveats = [*[verdict] * (status != "good"), *view.caveats]
    headline = words.found_headline(view)
    return sections_page(
        "Crosstalk tomography", words.scope(view), status, headline, caveats, sections
    )
