"""What circuits cost, and how they are split into jobs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.providers import BackendV2
from qiskit.transpiler import Target
from qiskit_ibm_runtime import IBMBackend

from qiskit_gst.core.basis import Array
from qiskit_gst.design.budget import JOB_OPERATIONS
from qiskit_gst.devices.backends import default_repetition_delay
from qiskit_gst.exceptions import GSTError

# IBM's documented limits for one Sampler job.
MAX_EXECUTIONS = 10_000_000
MAX_INSTRUCTIONS = 26_800_000
MAX_SECONDS = 3 * 3600
JOB_OVERHEAD = 2.0
# Ours. An operation takes about 50 bytes of QPY, and ten times that while the job is encoded.
MAX_OPERATIONS = JOB_OPERATIONS

# An upper bound on IBM's count of control instructions: for an operation, and for a shot.
_HEAVIEST, _EACH_SHOT = 17, 50


@dataclass(frozen=True)
class Load:
    """What each of a run's circuits asks of the backend.

    Attributes:
        seconds: Its length from reset to readout, or None if the backend does not say.
        instructions: IBM's count of control instructions, with a column for each qubit.
        operations: Its gates, barriers, delays and measurements, on all qubits together.
    """

    seconds: Array | None
    instructions: Array
    operations: Array

    @classmethod
    def of(cls, circuits: Sequence[QuantumCircuit], target: Target) -> Self:
        """Read the load from circuits on physical qubits."""
        resets = target["reset"].values() if "reset" in target else ()
        reset = max((entry.duration or 0 for entry in resets if entry), default=0)
        try:
            seconds = np.array([c.estimate_duration(target) + reset for c in circuits])
        except QiskitError:
            seconds = None
        depths = [[_EACH_SHOT + _HEAVIEST * circuit.depth()] for circuit in circuits]
        return cls(seconds, np.array(depths), np.array([len(c.data) for c in circuits]))


def repetition_delay(backend: BackendV2, options: Mapping[str, Any]) -> float:
    """Return the seconds between shots."""
    if options.get("rep_delay") is not None:
        return float(options["rep_delay"])
    return default_repetition_delay(backend)


def split(
    load: Load, backend: BackendV2, options: Mapping[str, Any], max_circuits: int | None
) -> list[slice]:
    """Return runs of consecutive circuits that each keep within the limits of a job."""
    shots, count = options["shots"], len(load.operations)
    delay = repetition_delay(backend, options)
    seconds = np.zeros(count) if load.seconds is None else shots * (load.seconds + delay)
    shares = np.column_stack([np.full(count, shots), seconds, load.instructions])
    limits = [MAX_EXECUTIONS, MAX_SECONDS - JOB_OVERHEAD]
    limits += [MAX_INSTRUCTIONS] * load.instructions.shape[1]
    if (shares > limits).any() and isinstance(backend, IBMBackend):
        raise GSTError(
            f"One circuit with {shots:,} shots exceeds the limits of a job: {MAX_EXECUTIONS:,} "
            f"executions, {MAX_INSTRUCTIONS:,} instructions for a qubit, and three hours."
        )
    totals = np.column_stack([shares, np.ones(count), load.operations]).cumsum(axis=0)
    limits += [max_circuits or count, MAX_OPERATIONS]
    batches, start = [], 0
    while start < count:
        room = np.add(limits, totals[start - 1] if start else 0)
        ends = (np.searchsorted(t, r, "right") for t, r in zip(totals.T, room, strict=True))
        batches.append(slice(start, start := max(start + 1, int(min(ends)))))
    return batches


def job_seconds(
    load: Load, backend: BackendV2, options: Mapping[str, Any], max_circuits: int | None
) -> list[float]:
    """Return the processor time of each job, by IBM's formula."""
    if load.seconds is None:
        raise GSTError(f"{backend.name} does not report how long its gates take.")
    each = options["shots"] * (load.seconds + repetition_delay(backend, options))
    batches = split(load, backend, options, max_circuits)
    return [JOB_OVERHEAD + float(each[batch].sum()) for batch in batches]
