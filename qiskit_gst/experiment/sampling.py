"""Counts of a fake backend, drawn from the exact gate set that Aer would simulate.

The distribution is Aer's own, and the cost grows with the logarithm of the depth.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any
from uuid import uuid4

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.providers import BackendV2, JobStatus, JobV1
from qiskit.result import Result
from qiskit.result.models import ExperimentResult, ExperimentResultData
from qiskit_aer.noise import NoiseModel

from qiskit_gst.core.garbage import collector_paused
from qiskit_gst.core.threads import one_blas_thread
from qiskit_gst.devices.aer_noise import simulated_gate_set
from qiskit_gst.experiment.circuits import bit_places
from qiskit_gst.experiment.plan import Plan
from qiskit_gst.experiment.simulator import paired_shots
from qiskit_gst.forward.simulation import simulate


@one_blas_thread()
@collector_paused()
def sample_plans(
    backend: BackendV2,
    model: NoiseModel,
    plans: Sequence[Plan],
    circuits: Sequence[QuantumCircuit],
    options: dict[str, Any],
) -> JobV1:
    """Return a finished job for some of the circuits that ``build_circuits`` made of ``plans``."""
    rng, shots = np.random.default_rng(options.get("seed_simulator")), options["shots"]
    numbers = [int(circuit.name.rpartition("_")[2]) for circuit in circuits]
    sampled = []
    for plan in plans:
        own = [plan.sequences[k] for k in numbers if k < len(plan.sequences)]
        truth = simulated_gate_set(model, plan.layers, plan.qubits)
        sampled.append(simulate(truth, own, shots, seed=rng) if own else {})
    results = []
    for number, circuit in zip(numbers, circuits, strict=True):
        parts = [
            {
                hex(int(outcome.replace(" ", ""), 2) << bits.start): int(count)
                for outcome, count in counts[plan.sequences[number]].items()
                if count
            }
            for plan, counts, bits in zip(plans, sampled, bit_places(plans, number), strict=True)
            if number < len(plan.sequences)
        ]
        width = circuit.num_clbits
        joint = parts[0] if len(parts) == 1 else Counter(paired_shots(parts, shots, width, rng))
        header = {"name": circuit.name, "metadata": circuit.metadata, "memory_slots": width}
        header["creg_sizes"] = [[register.name, register.size] for register in circuit.cregs]
        data = ExperimentResultData(counts=dict(joint))
        results.append(ExperimentResult(shots, True, data, header=header))
    return _FinishedJob(backend, results)


class _FinishedJob(JobV1):
    def __init__(self, backend: BackendV2, results: list[ExperimentResult]) -> None:
        super().__init__(backend, str(uuid4()))
        self._result = Result(
            backend_name=backend.name,
            backend_version=backend.backend_version,
            job_id=self.job_id(),
            success=True,
            results=results,
        )

    def submit(self) -> None:
        raise QiskitError("The job has already been submitted.")

    def result(self) -> Result:
        return self._result

    def status(self) -> JobStatus:
        return JobStatus.DONE
