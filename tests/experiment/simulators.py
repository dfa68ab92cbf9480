"""Noisy simulators and small conveniences for the tests and benchmarks of experiments."""

from functools import cache

import numpy as np
from qiskit.circuit import Gate, QuantumCircuit
from qiskit.circuit.library import RXGate, RZXGate, RZZGate
from qiskit.quantum_info import PTM, average_gate_fidelity
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, coherent_unitary_error, depolarizing_error

from qiskit_gst.devices.native import as_steps
from qiskit_gst.experiment.demo import fake_backend

fake = cache(fake_backend)


def error(turn, rate):
    return coherent_unitary_error(np.array(turn)).compose(depolarizing_error(rate, turn.num_qubits))


def aer(model=None, kind=AerSimulator, **options):
    return kind(noise_model=model, max_parallel_threads=1, **options)


SX_ERROR = error(RXGate(0.03), 4e-3)
CZ_ERROR = error(RZZGate(0.06), 1e-2)


def one_qubit_model():
    model = NoiseModel()
    model.add_all_qubit_quantum_error(SX_ERROR, "sx")
    model.add_all_qubit_readout_error(ReadoutError([[0.9, 0.1], [0.15, 0.85]]))
    return model


def zz_model():
    model = NoiseModel()
    model.add_all_qubit_quantum_error(CZ_ERROR, "cz")
    return model


def asymmetric_model():
    """Qubit 3 has the bad sx and qubit 1 the bad readout. Only cx(3, 1) is mildly noisy."""
    model = NoiseModel()
    model.add_quantum_error(error(RXGate(0.0), 2e-2), "sx", [3])
    model.add_quantum_error(error(RXGate(0.0), 2e-3), "sx", [1])
    model.add_quantum_error(error(RZXGate(0.1), 1e-2), "cx", [3, 1])
    model.add_quantum_error(error(RZXGate(0.0), 0.3), "cx", [1, 3])
    model.add_readout_error(ReadoutError([[0.99, 0.01], [0.01, 0.99]]), [3])
    model.add_readout_error(ReadoutError([[0.9, 0.1], [0.15, 0.85]]), [1])
    return model


def layer(width, *steps):
    circuit = QuantumCircuit(width)
    for name, *arguments in steps:
        getattr(circuit, name)(*arguments)
    return circuit


def infidelity(gate_set, target, name):
    return 1 - average_gate_fidelity(PTM(gate_set.gates[name] @ target.gates[name].T))


def finish(experiment, **options):
    data = experiment.run(**options).block_for_results()
    assert data.status().name == "DONE", data.errors()
    return data


def row(data, name, *qubits):
    table = data.analysis_results(name, dataframe=True)
    if qubits:
        table = table[[[q.index for q in parts] == list(qubits) for parts in table.components]]
    assert len(table) == 1
    return table.iloc[0]


def counts(data):
    return {str(record["metadata"]): record["counts"] for record in data.data()}


def played_gates(circuit):
    return [(op.name, wires) for op, wires in as_steps(circuit) if isinstance(op, Gate)]


class Recording(AerSimulator):
    """Keeps each job's circuits and options, and spoils the jobs whose numbers are in ``fail``."""

    def __init__(self, fail=(), how="raise", **options):
        super().__init__(**options)
        self.calls, self.fail, self.how = [], fail, how

    def run(self, circuits, **options):
        self.calls.append((circuits, options))
        if len(self.calls) - 1 in self.fail:
            if self.how == "refuse":
                raise ConnectionError("The queue is full.")
            spoilt = {"raise": {"shots": "many"}, "unsuccessful": {"method": "stabilizer"}}
            options |= spoilt[self.how]
        return super().run(circuits, **options)


def quiet(experiment):
    experiment.analysis.set_options(plot=False)
    return experiment
