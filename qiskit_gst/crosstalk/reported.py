"""The incoherent errors that a backend reports of itself."""

from math import inf

from qiskit.transpiler import Target


def reported_error(target: Target, name: str, qubits: tuple[int, ...]) -> float:
    """Return an instruction's error, or zero if none is given. It is kept below one half."""
    entry = target[name].get(qubits) if name in target else None
    return min(getattr(entry, "error", None) or 0.0, 0.49)


def coherence(target: Target, qubit: int) -> tuple[float, float]:
    """Return T1 and T2 in seconds. They are infinite if they are not given."""
    listed = target.qubit_properties[qubit] if target.qubit_properties else None
    t1 = getattr(listed, "t1", None) or inf
    return t1, min(getattr(listed, "t2", None) or inf, 2 * t1)


def residual_infidelity(target: Target, name: str, qubits: tuple[int, ...]) -> float:
    """Return the part of a gate's reported process infidelity that T1 and T2 do not explain."""
    seconds = getattr(target[name].get(qubits), "duration", None) or 0.0
    decay = sum(1 / (4 * t1) + 1 / (2 * t2) for t1, t2 in (coherence(target, q) for q in qubits))
    return max(
        reported_error(target, name, qubits) * (1 + 0.5 ** len(qubits)) - seconds * decay, 0.0
    )
