"""The HTML report: one static file, with its figures inside it."""

from collections.abc import Iterable

from qiskit_gst.report import tables
from qiskit_gst.report.drawing import chosen_gates
from qiskit_gst.report.gate_errors import PANELS, gate_error_figure
from qiskit_gst.report.gate_maps import MAX_MAPS, plot_error_generators, plot_transfer_matrices
from qiskit_gst.report.html import render
from qiskit_gst.report.sections import Picture
from qiskit_gst.report.summary import summarize
from qiskit_gst.report.topics import topics
from qiskit_gst.report.view import EstimateView, free_unitary_gates
from qiskit_gst.report.violation import plot_violation_by_circuit, plot_violation_by_depth


def report_page(estimate: EstimateView, *, source: str = "", notes: Iterable[str] = ()) -> str:
    """Return the report.

    Args:
        estimate: The result of a fit.
        source: Where the counts came from, for the title.
        notes: Warnings from reading and fitting, to show beside the estimate's caveats.
    """
    summary = summarize(estimate)
    # A figure for each gate, so that the page can flow them into any width.
    gates = chosen_gates(estimate, None, MAX_MAPS)
    return render(
        "report.html",
        title="Gate set tomography",
        source=source,
        scope=summary.scope,
        sections=[topic.section() for topic in topics(estimate)],
        summary=summary,
        caveats=list(dict.fromkeys([*notes, *summary.caveats])),
        qubits=estimate.target.num_qubits,
        omitted=max(len(free_unitary_gates(estimate)) - len(gates), 0),
        fixed=estimate.fixed_gates,
        findings=estimate.findings["text"].tolist(),
        errors=[
            Picture.of(gate_error_figure(estimate, None, [panel]), panel.replace("_", " "))
            for panel in PANELS
        ],
        generators=[
            Picture.of(plot_error_generators(estimate, gates=[gate]), f"error generator of {gate}")
            for gate in gates
        ],
        matrices=[
            Picture.of(plot_transfer_matrices(estimate, gates=[gate]), f"transfer matrix of {gate}")
            for gate in gates
        ],
        by_depth=Picture.of(plot_violation_by_depth(estimate), "N_sigma by depth"),
        by_circuit=Picture.of(plot_violation_by_circuit(estimate), "2ΔlogL by germ and depth"),
        metrics=tables.metric_tables(estimate),
        eigenvalues=tables.eigenvalue_table(estimate),
        parameters=tables.parameter_table(estimate),
        states=tables.state_table(estimate),
        readouts=tables.readout_tables(estimate),
        depths=tables.depth_table(estimate),
        circuits=tables.circuit_table(estimate),
        method=tables.method(estimate),
    )
