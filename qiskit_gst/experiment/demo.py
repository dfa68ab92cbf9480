"""Simulated backends for the command line, and the truth behind them."""

import numpy as np
from qiskit.circuit.library import RXGate, RZZGate
from qiskit.providers import BackendV2
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, coherent_unitary_error, depolarizing_error
from qiskit_ibm_runtime import fake_provider

from qiskit_gst.core.gate_set import GateSet
from qiskit_gst.devices.aer_noise import simulated_gate_set
from qiskit_gst.devices.backends import is_simulator, simulated_noise
from qiskit_gst.exceptions import GSTError
from qiskit_gst.experiment.gst_experiment import GateSetTomography


def noisy_backend() -> AerSimulator:
    """Return a simulator with coherent, stochastic and readout errors, for any qubit or pair."""
    model = NoiseModel(basis_gates=["id", "rz", "sx", "x", "cz"])
    for name, turn, rate in (
        ("sx", RXGate(0.02), 1e-3),
        ("x", RXGate(0.04), 2e-3),
        ("id", RXGate(0), 5e-4),
        ("cz", RZZGate(0.05), 1e-2),
    ):
        error = coherent_unitary_error(np.array(turn))
        model.add_all_qubit_quantum_error(
            error.compose(depolarizing_error(rate, turn.num_qubits)), name
        )
    model.add_all_qubit_readout_error(ReadoutError([[0.99, 0.01], [0.03, 0.97]]))
    return AerSimulator(noise_model=model)


def fake_backend(name: str) -> BackendV2:
    """Return one of IBM's fake backends, named as ``torino``, ``fake_torino`` or ``FakeTorino``."""

    def plain(text: str) -> str:
        return text.lower().removeprefix("fake").removesuffix("v2").strip("_")

    kinds = [kind for kind in vars(fake_provider).values() if getattr(kind, "backend_name", None)]
    classes = {plain(kind.backend_name): kind for kind in kinds}
    if plain(name) not in classes:
        raise GSTError(f"Unknown fake backend {name!r}. Choose from {', '.join(sorted(classes))}.")
    return classes[plain(name)]()


def simulated_truth(experiment: GateSetTomography) -> GateSet:
    """Return the exact gate set that ``experiment.run()`` samples from."""
    if not is_simulator(experiment.backend):
        raise GSTError("Only an experiment on Aer or on a fake backend has a known truth.")
    (plan,) = experiment._plans
    model = experiment.run_options.get("noise_model")
    return simulated_gate_set(
        model or simulated_noise(experiment.backend, plan.qubits), plan.layers, plan.qubits
    )


def durations(experiment: GateSetTomography) -> dict[str, float] | None:
    """Return the seconds that each gate takes, if the backend says."""
    return experiment._plans[0].durations
