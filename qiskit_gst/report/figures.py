"""The figures that the analysis attaches to its results."""

from collections.abc import Callable

from matplotlib.figure import Figure

from qiskit_gst.core.garbage import collector_paused
from qiskit_gst.report.gate_errors import plot_gate_errors
from qiskit_gst.report.gate_maps import plot_error_generators, plot_transfer_matrices
from qiskit_gst.report.instrument_figure import plot_instruments
from qiskit_gst.report.leakage_figure import plot_leakage
from qiskit_gst.report.trajectories import plot_drift
from qiskit_gst.report.view import EstimateView
from qiskit_gst.report.violation import plot_violation_by_circuit, plot_violation_by_depth


@collector_paused()
def standard_figures(estimate: EstimateView, *, error_bars: bool = True) -> dict[str, Figure]:
    """Return the figures of one estimate by name, or only those that need no error bars."""
    gates = (plot_gate_errors, plot_error_generators, plot_transfer_matrices)
    plots: list[Callable[[EstimateView], Figure]] = [
        *(gates if error_bars else ()),
        plot_violation_by_depth,
        plot_violation_by_circuit,
        *([plot_instruments] if error_bars and len(estimate.instrument_metrics) else []),
        *([] if estimate.leakage is None else [plot_leakage]),
        *([] if estimate._drift is None else [plot_drift]),
    ]
    return {plot.__name__.removeprefix("plot_"): plot(estimate) for plot in plots}
