"""Quick Aer jobs: small independent groups of qubits, each with only its own noise.

Left to itself, Aer converts the whole device's noise model for every job, builds a new channel
for every delay, and simulates a wide or a Clifford circuit shot by shot.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from threading import Lock
from typing import Any
from uuid import uuid4

import numpy as np
from qiskit.circuit import CircuitInstruction, QuantumCircuit
from qiskit.circuit.library import IGate
from qiskit.exceptions import QiskitError
from qiskit.providers import BackendV2, JobStatus, JobV1
from qiskit.quantum_info import Kraus
from qiskit.result import Result
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, QuantumError

from qiskit_gst.core.foreign import private
from qiskit_gst.devices import aer_noise
from qiskit_gst.io.counts.job_records import bit_table

_DENSITY_MATRIX = {
    *private(AerSimulator, "_BASIS_GATES")["density_matrix"],
    "delay",
    "measure",
    "reset",
}


def child_seed(seed: int | None, *key: int) -> int | None:
    """Return an independent seed for each key. Aer's own offsets are small, and would overlap."""
    if seed is None:
        return None
    return int(np.random.SeedSequence(seed, spawn_key=key).generate_state(1, np.uint64)[0] >> 2)


def simulate_groups(
    backend: BackendV2,
    engine: BackendV2,
    model: NoiseModel,
    groups: Sequence[tuple[int, ...]],
    circuits: Sequence[QuantumCircuit],
    options: dict[str, Any],
) -> JobV1:
    """Start one job that simulates each group of qubits by itself.

    Args:
        backend: The backend that the job reports.
        engine: The backend that runs the circuits.
        model: The noise. Aer applies none between qubits that no gate joins.
        groups: Qubits that no gate joins to another group.
        circuits: Circuits on physical qubits.
        options: Aer's run options.
    """
    parts = [_Part(qubits, model) for qubits in groups]
    owner = {qubit: part for part in parts for qubit in part.qubits}
    for circuit in circuits:
        for part in parts:
            part.start(circuit)
        place = {bit: index for index, bit in enumerate(circuit.qubits)}
        for instruction in circuit.data:
            if instruction.name != "barrier":
                qubit = place[instruction.qubits[0]]
                owner[qubit].add(instruction, qubit)
    seed = options.get("seed_simulator")
    jobs = [
        part.submit(engine, options | {"seed_simulator": child_seed(seed, index)})
        for index, part in enumerate(parts)
    ]
    return GroupedJob(backend, jobs, child_seed(seed, len(parts)))


class _Part:
    """One group's share of the circuits, with each delay turned into a labelled noisy identity."""

    def __init__(self, qubits: tuple[int, ...], model: NoiseModel) -> None:
        self.qubits, self._model = qubits, model
        self._relabel = aer_noise.relaxes_only_delays(model)
        self._has_passes = self._relabel and bool(private(model, "_custom_noise_passes"))
        self._circuits: list[QuantumCircuit] = []
        self._names: set[str] = set()
        self._labels: set[str] = set()
        self._idles: dict[tuple[Any, ...], CircuitInstruction] = {}
        self._errors: list[tuple[QuantumError, str, list[int]]] = []

    def start(self, circuit: QuantumCircuit) -> None:
        self._circuits.append(circuit.copy_empty_like())

    def add(self, instruction: CircuitInstruction, qubit: int) -> None:
        self._names.add(instruction.name)
        self._labels.add(instruction.label or instruction.name)
        if instruction.name == "delay" and self._has_passes:
            instruction = self._idle(instruction, qubit)
        self._circuits[-1]._append(instruction)

    def submit(self, engine: BackendV2, options: dict[str, Any]) -> JobV1:
        model = self._model
        if self._relabel:
            model = aer_noise.restricted(model, self.qubits, self._labels)
            for error in self._errors:
                model.add_quantum_error(*error)
        method = options.get("method") or engine.options.get("method")
        if method == "automatic" and self._names <= _DENSITY_MATRIX:
            options = options | {"method": "density_matrix"}
        return engine.run(self._circuits, **options | {"noise_model": model})

    def _idle(self, instruction: CircuitInstruction, qubit: int) -> CircuitInstruction:
        delay = instruction.operation
        key = (qubit, delay.duration, delay.unit, delay.label)
        if key not in self._idles:
            label = f"gst_delay_{len(self._idles)}"
            channel = Kraus(aer_noise.delay_channel(self._model, delay, qubit))
            self._errors.append((QuantumError(channel), label, [qubit]))
            self._idles[key] = instruction.replace(operation=IGate(label=label), params=[])
        return self._idles[key]


class GroupedJob(JobV1):
    """The jobs of independent groups, presented as one job on the user's backend."""

    def __init__(self, backend: BackendV2, jobs: Sequence[JobV1], seed: int | None) -> None:
        super().__init__(backend, str(uuid4()))
        self._jobs, self._seed = list(jobs), seed
        self._result: Result | None = None
        self._lock = Lock()

    def submit(self) -> None:
        """Refuse: the job is already running."""
        raise QiskitError("The job has already been submitted.")

    def result(self) -> Result:
        """Wait, and return the joint counts."""
        with self._lock:
            if self._result is None:
                results = [job.result() for job in self._jobs]
                if failed := [result for result in results if not result.success]:
                    raise QiskitError(f"The simulation failed: {failed[0].status!s:.300}")
                self._result = _joined(results, np.random.default_rng(self._seed))
                self._result.job_id = self.job_id()
                self._jobs = []  # Aer's jobs hold on to their circuits.
            return self._result

    def cancel(self) -> None:
        """Cancel the groups that have not started."""
        for job in self._jobs:
            job.cancel()

    def status(self) -> JobStatus:
        """Return the status of the least fortunate group."""
        jobs = self._jobs
        statuses = {job.status() for job in jobs}
        if statuses <= {JobStatus.DONE}:
            return JobStatus.DONE if all(j.result().success for j in jobs) else JobStatus.ERROR
        stopped = (s for s in (JobStatus.ERROR, JobStatus.CANCELLED) if s in statuses)
        return next(stopped, JobStatus.RUNNING)

    def error_message(self) -> str:
        """Say why the job failed."""
        try:
            self.result()
        except Exception as error:  # Whatever the simulator raised is the message.
            return str(error)
        return ""


def paired_shots(
    parts: Sequence[Mapping[str, int]], shots: int, width: int, rng: np.random.Generator
) -> list[str]:
    """Pair the shots of groups at random, which is exact because the groups are independent."""
    bits = np.zeros((shots, width), dtype=np.uint8)
    for counts in filter(None, parts):
        table = bit_table(counts, width)
        used = np.flatnonzero(table.any(axis=0))
        rows = np.repeat(np.arange(len(counts)), list(counts.values()))
        bits[:, used] = table[:, used][rng.permutation(rows)]
    packed = np.packbits(bits, axis=1, bitorder="little")
    return [hex(int.from_bytes(row.tobytes(), "little")) for row in packed]


def _joined(results: Sequence[Result], rng: np.random.Generator) -> Result:
    """Return the result of all the groups together."""
    if len(results) == 1:
        return results[0]
    for index, joint in enumerate(results[0].results):
        # A group whose design is shorter than another's measures nothing in the last circuits.
        parts = [getattr(result.results[index].data, "counts", None) or {} for result in results]
        memory = paired_shots(parts, joint.shots, joint.header["memory_slots"], rng)
        kept = {"memory": memory} if hasattr(joint.data, "memory") else {}
        joint.data = type(joint.data)(counts=dict(Counter(memory)), **kept)
    return results[0]
