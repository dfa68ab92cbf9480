"""A time budget against the default design, on three fake Heron backends.

Run `python -m tests.benchmarks.time_budget`, optionally with the numbers of fits for a qubit and
for a pair (default 100 and 20). A qubit gets a third of the default's processor time, and a pair
half. Each figure is the budget's error bar over the default's, so below 1 is better.
"""

import sys

import numpy as np
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeMarrakesh, FakeTorino

from qiskit_gst import Design, GateSetTomography, fit, simulate
from qiskit_gst.core.basis import hamiltonian_generators
from qiskit_gst.design.forecast import gate_covariance
from qiskit_gst.forward.circuit_table import CircuitTable
from qiskit_gst.forward.layout import Layout
from tests.benchmarks.common import machine

CASES = (((0,), "sx", 1 / 3), ((0, 1), "cz", 1 / 2))
# The gates' errors over the reported ones, and their largest unreported rotation about each axis.
CONDITIONS = ((1, 0), (3, 0), (3, 0.01))


def designs(backend, qubits, share):
    """Return the default experiment, and a design for a share of its processor time."""
    default = GateSetTomography(qubits, backend=backend)
    design = Design.create(
        default.target,
        fixed_gates=default.fixed_gates,
        time_budget=share * default.processor_time(),
        backend=backend,
        physical_qubits=qubits,
    )
    return default, design


def device(default, factor, rotation=0):
    """The gate set whose gate errors are ``factor`` times the reported ones."""
    reported = default.forecast()
    errors = factor * reported.error_bars.average_gate_infidelity
    spam = 1 - next(iter(reported.gate_set.probabilities(()).values()))
    noisy = default.design.forecast(gate_errors=dict(errors), spam_error=spam).gate_set
    return noisy.with_noise(rotation=dict.fromkeys(errors.index, rotation), seed=0)


def forecast_bars(design, shots, truth):
    """The error bars of each free gate's infidelity, and of its rotation angles together."""
    layout = Layout(design.target, design.fixed_gates)
    table = CircuitTable.compile(layout, design.sequences)
    covariance, bars = gate_covariance(table, layout.pack(truth), shots), {}
    for name in layout.free_gates:
        rows, gate, d = layout.gate_rows(name), design.target.gates[name], layout.dimension
        turns = (hamiltonian_generators(d) @ gate).reshape(d * d - 1, -1)
        variances = [
            gate.ravel() @ covariance[rows, rows] @ gate.ravel() / (d * d + d) ** 2,
            np.vdot(turns @ covariance[rows, rows], turns),
        ]
        bars[name] = np.sqrt(variances)
    return bars


def infidelity(gate_set, target, name):
    d = target.dimension
    return (d * d - np.vdot(gate_set.gates[name], target.gates[name])) / (d * d + d)


def scatter(design, shots, truth, name, count):
    """The root mean square error of the infidelity in TP fits.

    The infidelity's coherent part depends on the gauge, so the fit of exact counts is the truth.
    """
    target, fixed = design.target, design.fixed_gates
    runs = [(10**10, count), *((shots, seed) for seed in range(count))]
    datasets = (simulate(truth, design, n, seed=seed) for n, seed in runs)
    fits = (fit(counts, target, model="TP", fixed_gates=fixed).gate_set for counts in datasets)
    exact, *found = (infidelity(gate_set, target, name) for gate_set in fits)
    return np.sqrt(np.mean((np.array(found) - exact) ** 2))


def main(fits):
    print(machine())
    for backend in (FakeFez(), FakeTorino(), FakeMarrakesh()):
        for (qubits, name, share), count in zip(CASES, fits, strict=True):
            default, design = designs(backend, qubits, share)
            plays = (design, design.shots), (default.design, 1000)
            print(
                f"{backend.name} {qubits}: {share * default.processor_time():.0f} s, "
                f"{len(design.sequences)} circuits of {design.shots} shots to depth "
                f"{design.depths[-1]}"
            )
            for factor, rotation in CONDITIONS:
                truth = device(default, factor, rotation)
                ours, usual = (forecast_bars(*play, truth) for play in plays)
                ratios = {gate: ours[gate] / usual[gate] for gate in ours}
                line = (
                    f"  errors x {factor}, rotations {rotation}: "
                    f"{name} {infidelity(truth, design.target, name):.1e} "
                    f"± {ours[name][0]:.1e}, forecast {ratios[name][0]:.2f}, worst gate "
                    f"{max(r[0] for r in ratios.values()):.2f}, worst rotations "
                    f"{max(r[1] for r in ratios.values()):.2f}"
                )
                if count:
                    own, other = (scatter(*play, truth, name, count) for play in plays)
                    line += f"; {count} fits ± {own:.1e}, ratio {own / other:.2f}"
                print(line, flush=True)


if __name__ == "__main__":
    main([int(count) for count in sys.argv[1:]] or (100, 20))
