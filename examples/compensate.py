"""Measure a pair of qubits, cancel its coherent errors with rz, and measure again."""

from math import pi

from qiskit import QuantumCircuit
from qiskit.circuit.library import RZGate, SXGate
from qiskit.quantum_info import Operator
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, coherent_unitary_error, depolarizing_error

from qiskit_gst import CompensateErrors, GateSetTomography


def device():
    """A pair whose sx pulses are tilted, and whose cz leaves a phase on each qubit."""
    noise = NoiseModel(basis_gates=["sx", "rz", "cz"])
    for qubit, turn in enumerate((0.03, -0.04)):
        # The same rotation about Z on both sides of a pulse tilts its axis.
        frame, sx = Operator(RZGate(turn)), Operator(SXGate())
        tilt = coherent_unitary_error(frame @ sx @ frame @ sx.adjoint())
        noise.add_quantum_error(tilt.compose(depolarizing_error(2e-4, 1)), "sx", [qubit])
    phases = coherent_unitary_error(Operator(RZGate(-0.02)).tensor(Operator(RZGate(0.05))))
    noise.add_quantum_error(phases.compose(depolarizing_error(1e-3, 2)), "cz", [0, 1])
    return AerSimulator(noise_model=noise)


def layer(name, *arguments):
    circuit = QuantumCircuit(2)
    getattr(circuit, name)(*arguments)
    return circuit


def measure(gates, seed):
    options = {"fixed_gates": ["rz_0", "rz_1"], "max_depth": 8}
    experiment = GateSetTomography([0, 1], gates, device(), **options)
    data = experiment.run(seed_simulator=seed).block_for_results()
    return data.artifacts("gst_estimate").data


gates = {f"sx_{q}": layer("sx", q) for q in (0, 1)}
gates |= {f"rz_{q}": layer("rz", pi / 2, q) for q in (0, 1)} | {"cz": layer("cz", 0, 1)}
before = measure(gates, seed=0)
print("Before:", *before.findings.text, sep="\n    ")

compensate = CompensateErrors(before)
print(compensate)

# Each gate is now played with its corrections, and still judged against what it was meant to be.
after = measure({name: (compensate(gate), gate) for name, gate in gates.items()}, seed=1)
print("After:", *after.findings.text, sep="\n    ")
