"""GST on Aer and on IBM's fake backends, with default settings, against the simulated truth.

Run ``python -m tests.benchmarks.backends``, or name some of the parts after it.
"""

import sys
import warnings
from collections import Counter
from time import perf_counter

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit_aer.noise import NoiseModel
from qiskit_experiments.framework import BatchExperiment, ParallelExperiment
from qiskit_experiments.library import StandardRB
from qiskit_ibm_runtime.utils.utils import is_isa_circuit

from qiskit_gst import GateSequence, GateSet, GateSetTomography
from qiskit_gst.devices.native import as_steps
from qiskit_gst.experiment.demo import noisy_backend, simulated_truth
from tests.experiment.simulators import (
    aer,
    asymmetric_model,
    fake,
    finish,
    infidelity,
    one_qubit_model,
    played_gates,
    row,
    zz_model,
)

DEVICES = ("sherbrooke", "torino", "fez")
COMPOSITE = {"backend_run": True, "shots": 1000, "seed_simulator": 0, "method": "density_matrix"}


def estimate_of(data, width):
    found = [a for a in data.artifacts() if a.name == "gst_estimate"]
    return next(a.data for a in found if len(a.device_components) == width)


def compare(title, experiment, truth=None, runner=None, **options):
    start = perf_counter()
    data = finish(runner or experiment, **{"seed_simulator": 0} | options)
    seconds, qubits = perf_counter() - start, experiment.physical_qubits
    test = row(data, "n_sigma", *qubits)
    print(f"\n{title}: {len(data.data())} circuits, {seconds:.1f} s")
    print(f"  N_sigma {test.value:.2f}, quality {test.quality}")
    truth, estimate = truth or simulated_truth(experiment), estimate_of(data, len(qubits))
    for gate in experiment.gates:
        if gate not in experiment.fixed_gates:
            value = row(data, f"EPG_{gate}", *qubits).value
            true = infidelity(truth, experiment.target, gate)
            print(
                f"  EPG_{gate:5} {value:.2e}, true {true:.2e}, {(value.n - true) / value.s:+.1f} σ"
            )
    empty = "0" * len(qubits)
    print(f"  SPAM error {estimate.spam_error:.4f}, true {1 - truth.probabilities(())[empty]:.4f}")
    return data, estimate


def one_qubit():
    _, estimate = compare("Aer, one qubit", GateSetTomography([0], backend=aer(one_qubit_model())))
    after_x = estimate.gate_set.probabilities(("sx", "sx"))["0"]
    print(f"  P(0) after two sx {after_x:.4f}, for a readout error of 0.15")
    compare("Aer, noiseless", GateSetTomography([0], backend=aer()))


def two_qubits():
    _, estimate = compare("Aer, ZZ on cz", GateSetTomography([0, 1], backend=aer(zz_model())))
    rates = estimate.error_generators.loc["cz"].iloc[:, 0]
    print(f"  ZZ angle {2 * rates['H', 'ZZ']:.4f}, true 0.06")
    print(f"  depolarisation {16 / 15 * rates['S'].sum():.4f}, true 0.01")


def circuits():
    for name in DEVICES:
        for qubits in [(1,), (0, 1), (1, 0)]:
            backend, start = fake(name), perf_counter()
            experiment = GateSetTomography(qubits, backend=backend)
            assert experiment.design.sequences
            designed = perf_counter()
            built = experiment._transpiled_circuits()
            seconds, wrong = perf_counter() - designed, 0
            steps = {name: as_steps(gate) for name, gate in experiment.gates.items()}
            for circuit in built:
                expected = Counter(
                    (op.name, tuple(qubits[wire] for wire in wires))
                    for gate in GateSequence(*circuit.metadata["gst_sequence"])
                    for op, wires in steps[gate]
                )
                invalid = is_isa_circuit(circuit, backend.target)
                wrong += bool(invalid) or Counter(played_gates(circuit)) != expected
            print(
                f"{name} {qubits}: design {designed - start:.2f} s, {len(built)} circuits in "
                f"{seconds:.2f} s, {wrong} invalid or with other gates"
            )


def fake_backends():
    for name in DEVICES:
        model = NoiseModel.from_backend(fake(name))
        for qubits in [(1,), (0, 1)]:
            experiment = GateSetTomography(qubits, backend=fake(name))
            truth = GateSet.from_noise_model(model, experiment.gates, qubits)
            compare(f"{name} {qubits}", experiment, truth)


def asymmetric():
    backend = aer(asymmetric_model())
    pair = GateSetTomography([3, 1], backend=backend)
    parallel = ParallelExperiment([GateSetTomography([2]), pair], backend)
    for title, runner, options in [("alone", pair, {}), ("in parallel", parallel, COMPOSITE)]:
        _, estimate = compare(f"Qubits (3, 1) {title}", pair, runner=runner, **options)
        rates = estimate.error_generators.loc["cx", "H"].iloc[:, 0]
        print(f"  cx rates XZ {rates['XZ']:.4f} and ZX {rates['ZX']:.4f}, true 0.05 and 0")


def randomized_benchmarking():
    for backend, qubits, lengths in [
        (noisy_backend(), [0], [1, 100, 250, 500, 1000, 1500]),
        (fake("torino"), [1], [1, 200, 500, 1000, 2000, 3000]),
        (noisy_backend(), [0, 1], [1, 5, 15, 30, 60, 100]),
        (fake("torino"), [0, 1], [1, 10, 30, 60, 100, 200]),
    ]:
        experiment = GateSetTomography(qubits)
        rb = StandardRB(qubits, lengths, num_samples=20, seed=0)
        rb.analysis.set_options(gate_error_ratio=None)
        start = perf_counter()
        data = finish(BatchExperiment([experiment, rb], backend), **COMPOSITE)
        ran = perf_counter()
        predicted = experiment.error_per_clifford(estimate_of(data, len(qubits)))
        difference = predicted - (measured := row(data, "EPC").value)
        print(
            f"{backend.name} {qubits}: predicted {predicted:.2e}, RB {measured:.2e}, "
            f"{difference.n / difference.s:+.1f} σ. Batch {ran - start:.0f} s, "
            f"prediction {perf_counter() - ran:.1f} s"
        )


def export(shots=100_000):
    rng = np.random.default_rng(0)
    for qubits in ([0], [0, 1]):
        experiment = GateSetTomography(qubits, backend=noisy_backend())
        estimate = estimate_of(finish(experiment, seed_simulator=0), len(qubits))
        parts = estimate.noise_layers() if len(qubits) == 2 else experiment.gates
        sequences = [rng.choice([*experiment.gates], rng.integers(60)).tolist() for _ in range(100)]
        batch = [QuantumCircuit(len(qubits)) for _ in sequences]
        for sequence, circuit in zip(sequences, batch, strict=True):
            for name in ["rho", *sequence, "M"] if len(qubits) == 2 else sequence:
                circuit.append(parts[name], qubits)
            circuit.measure_all()
        job = aer(estimate.to_noise_model()).run(batch, shots=shots, seed_simulator=0)
        chi2 = sum(
            (seen.get(outcome, 0) - shots * p) ** 2 / (shots * p)
            for sequence, seen in zip(sequences, job.result().get_counts(), strict=True)
            for outcome, p in estimate.gate_set.probabilities(sequence).items()
        )
        dof = len(sequences) * (2 ** len(qubits) - 1)
        print(f"Exported model on {qubits}, {shots} shots: chi² {chi2:.0f} for {dof} degrees")


PARTS = [
    one_qubit,
    two_qubits,
    circuits,
    fake_backends,
    asymmetric,
    randomized_benchmarking,
    export,
]

if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Component .* will be overridden")
    by_name = {part.__name__: part for part in PARTS}
    for chosen in sys.argv[1:] or by_name:
        by_name[chosen]()
