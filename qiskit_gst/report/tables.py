"""The report's tables, as rows of text. The first row is the header."""

from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from platform import python_version
from typing import TypeAlias

import numpy as np

from qiskit_gst._version import __version__
from qiskit_gst.assessment.findings import with_error
from qiskit_gst.report.text import p_value, shortened, small
from qiskit_gst.report.view import EstimateView, free_unitary_gates

Table: TypeAlias = list[list[str]]

# Each metric's title, and whether it is written with an exponent.
_METRICS = {
    "average_gate_infidelity": ("Average gate infidelity", True),
    "process_infidelity": ("Process infidelity", True),
    "coherent_infidelity": ("Coherent infidelity", True),
    "stochastic_infidelity": ("Stochastic infidelity", True),
    "eigenvalue_infidelity": ("Eigenvalue infidelity", True),
    "diamond_distance": ("Diamond distance", True),
    "trace_distance": ("Trace distance", True),
    "unitarity": ("Unitarity", False),
    "rotation_angle": ("Rotation angle (rad)", False),
    "axis_x": ("Axis, X", False),
    "axis_y": ("Axis, Y", False),
    "axis_z": ("Axis, Z", False),
}
_GATES_ACROSS = 5
_WORST_CIRCUITS = 10
_DECIMALS = 7


def metric_tables(estimate: EstimateView) -> list[Table]:
    """Return the metrics of the free gates, a few gates to a table, with gauge marks."""
    metrics, gates = estimate.metrics, free_unitary_gates(estimate)
    free = dict.fromkeys(metrics.attrs["gauge_free_to_first_order"], " †")
    free |= dict.fromkeys(metrics.attrs["gauge_free"], " ‡")
    tables = []
    for start in range(0, len(gates), _GATES_ACROSS):
        some = metrics.loc[gates[start : start + _GATES_ACROSS]]
        tables.append([["Metric", *some.index]])
        for name, (title, scientific) in _METRICS.items():
            if name in some:
                cells = map(small if scientific else _decimal, some[name], some[f"{name}_std"])
                tables[-1].append([title + free.get(name, ""), *cells])
    return tables


def eigenvalue_table(estimate: EstimateView) -> Table:
    """Return the eigenvalues of the free gates."""
    rows = estimate.eigenvalues.loc[free_unitary_gates(estimate)].itertuples()
    return [["Gate", "Modulus", "Phase (rad)"]] + [
        [row.Index[0], _decimal(row.modulus, row.modulus_std), _decimal(row.phase, row.phase_std)]
        for row in rows
    ]


def parameter_table(estimate: EstimateView) -> Table:
    """Return a custom model's parameters, or nothing."""
    rows = [[name, small(value.n, value.s)] for name, value in estimate.parameters.items()]
    return [["Parameter", "Value"], *rows] if rows else []


def state_table(estimate: EstimateView) -> Table:
    """Return the fidelity of each preparation."""
    fidelities = {name: estimate.state_fidelity(name) for name in estimate.target.preparations}
    return [["Preparation", "Fidelity"], *([k, _decimal(f.n, f.s)] for k, f in fidelities.items())]


def readout_tables(estimate: EstimateView) -> list[Table]:
    """Return the readout matrix of each measurement."""
    tables = []
    for name in estimate.target.measurements:
        matrix = estimate.readout_matrix(name)
        tables.append([[f"Measurement {name}", *(f"State {state}" for state in matrix.columns)]])
        for outcome, row in matrix.iterrows():
            tables[-1].append([f"Outcome {outcome}", *(_decimal(p.n, p.s) for p in row)])
    return tables


def depth_table(estimate: EstimateView) -> Table:
    """Return the test of each depth."""
    return [["Depth", "Circuits", "2ΔlogL", "N_sigma", "p"]] + [
        [
            f"{row.Index}",
            f"{row.circuits:,}",
            f"{row.two_delta_logl:z.1f}",
            f"{row.n_sigma:z.1f}",
            p_value(row.p_value),
        ]
        for row in estimate.violation_by_depth.itertuples()
    ]


def circuit_table(estimate: EstimateView) -> Table:
    """Return the circuits that fit worst."""
    return [["Circuit", "2ΔlogL", "Threshold", "Test"]] + [
        [
            shortened(row.circuit, 160),
            f"{row.two_delta_logl:z.1f}",
            f"{row.threshold:.1f}",
            "-" if np.isnan(row.p_value) else "fails" if row.violated else "passes",
        ]
        for row in estimate.violation_by_circuit.head(_WORST_CIRCUITS).itertuples()
    ]


def method(estimate: EstimateView) -> dict[str, str]:
    """Return what someone would need to know to repeat the analysis."""
    dataset, gauge = estimate.dataset, estimate.gauge
    shots = dataset.counts.sum(axis=1)
    spread = " to ".join(dict.fromkeys(f"{n:,.0f}" for n in (shots.min(), shots.max())))
    germs = {sequence.germ for sequence in dataset.sequences if sequence.power > 1}
    longest = max(map(len, dataset.sequences))
    state = "converged" if estimate.converged else "not converged"
    return {
        "Model": f"{estimate.model}, with {estimate.nongauge_parameters:,} non-gauge parameters",
        "Estimator": f"{estimate.estimator}, {state}, 2ΔlogL = {estimate.two_delta_logl:z.1f}",
        "Gauge": gauge if isinstance(gauge, str) else ", then ".join(map(repr, gauge)),
        "Error bars": f"{estimate.error_bar_method}; one standard deviation",
        "Gates": ", ".join(estimate.target.gates),
        "Fixed gates": ", ".join(estimate.fixed_gates) or "none",
        "Design": (
            f"{len(dataset):,} circuits of up to {longest:,} gates, with {len(germs):,} repeated "
            f"germs and {spread} shots each"
        ),
        "Report made with": _versions(),
    }


def _versions() -> str:
    found = [f"qiskit-gst {__version__}", f"Python {python_version()}"]
    for package in ("qiskit", "qiskit-experiments", "numpy", "scipy"):
        with suppress(PackageNotFoundError):
            found.append(f"{package} {version(package)}")
    return ", ".join(found)


def _decimal(value: float, bar: float) -> str:
    """Write a number of order one. A bar too small to show is left out."""
    if np.isfinite(value) and not bar >= 10.0**-_DECIMALS:
        return f"{value:z.{_DECIMALS}f}".rstrip("0").rstrip(".")
    return with_error(value, bar)
