"""Conversion of users' gates, states and effects to arrays in the Hilbert-Schmidt basis."""

from collections.abc import Mapping
from math import isqrt
from typing import Any, TypeAlias

import numpy as np
from qiskit.circuit import Instruction, QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import PTM, Choi, DensityMatrix, Operator, SuperOp

from qiskit_gst.core.basis import (
    Array,
    choi_to_transfer,
    dagger,
    sealed,
    to_operator,
    to_vector,
    unitary_to_transfer,
)
from qiskit_gst.core.instruments import COLLAPSES, WiredOperation, collapse_kind, flat_steps
from qiskit_gst.exceptions import GSTError, warn

MAX_DIMENSION = 16
_TOLERANCE = 1e-7

# A gate's transfer matrix, or an instrument's for each result.
Maps: TypeAlias = Array | dict[str, Array]


def named(values: Any, what: str) -> Mapping[str, Any]:
    """Return ``values``, if it is a non-empty mapping whose keys are names."""
    if not isinstance(values, Mapping) or not values:
        raise GSTError(f"{what} must be a non-empty mapping from names, not {values!r:.80}.")
    for name in values:
        if not isinstance(name, str) or not name:
            raise GSTError(f"The names of {what} must be non-empty strings, not {name!r}.")
    return values


def played_and_ideal(gate: Any) -> tuple[Any, Any]:
    """Split ``(instruction, ideal)``. Any other gate is its own ideal."""
    # JSON turns the tuple into a list.
    pair = isinstance(gate, tuple | list) and len(gate) == 2
    if pair and isinstance(gate[0], Instruction | QuantumCircuit):
        return gate[0], gate[1]
    return gate, gate


def gate_maps(name: str, given: Any, *, noisy: bool = False) -> Maps:
    """Return the transfer matrices of a value in ``gates``, which may be any channel if noisy."""
    played, gate = played_and_ideal(given)
    maps = _maps(name, gate, noisy)
    if played is not gate:
        size = len(next(iter(maps.values())) if isinstance(maps, dict) else maps)
        if size != 4**played.num_qubits:
            raise GSTError(
                f"Gate {name!r} acts on {played.num_qubits} qubit(s), but its ideal has dimension "
                f"{round(size**0.5)}."
            )
        bits = sum(len(step[2]) for step in flat_steps(name, played))
        if (2**bits if bits else 0) != (len(maps) if isinstance(maps, dict) else 0):
            raise GSTError(
                f"Gate {name!r} writes {bits} classical bit(s), and its ideal must measure as many."
            )
    return maps


def _maps(name: str, gate: Any, noisy: bool) -> Maps:
    if isinstance(gate, Mapping):
        branches = {
            result: _tidy(channel_transfer(name, branch))
            for result, branch in named(gate, f"the results of {name!r}").items()
        }
        tops = [branch[0] for branch in branches.values()]
        alike = len(set(map(len, tops))) == 1
        if not (alike and np.allclose(sum(tops), np.eye(len(tops[0]))[0], rtol=0, atol=1e-6)):
            raise GSTError(f"The maps of the results of {name!r} do not add up to a channel.")
        return branches
    _check_size(name, gate)
    if isinstance(gate, Instruction | QuantumCircuit):
        steps = flat_steps(name, gate)
        if any(collapse_kind(step[0]) for step in steps):
            return _collapsing(name, steps, gate.num_qubits, noisy)
    if not noisy:
        return unitary_transfer(name, gate)
    transfer = channel_transfer(name, gate)
    if _resembles_transfer(gate):
        warn(
            f"Gate {name!r} is a bare {len(gate)} x {len(gate)} matrix, and is read as an operator "
            f"of dimension {len(gate)}. It could be a transfer matrix too: write PTM(matrix) or "
            "Operator(matrix) to say which it is."
        )
    return transfer


def _collapsing(name: str, steps: list[WiredOperation], qubits: int, noisy: bool) -> Maps:
    """Follow each branch of a circuit that measures or resets."""
    branches = {"": SuperOp(np.eye(4**qubits))}
    written: list[int] = []
    for operation, wires, bits in steps:
        if kind := collapse_kind(operation):
            options = COLLAPSES[kind]
            written += bits
        else:
            transfer = (channel_transfer if noisy else unitary_transfer)(name, operation)
            options = {"": PTM(transfer)}
        branches = {
            earlier + result: total.compose(option, wires)
            for earlier, total in branches.items()
            for result, option in options.items()
        }
    order = np.argsort(written)[::-1]
    maps = {
        "".join(results[k] for k in order): _tidy(channel_transfer(name, total))
        for results, total in branches.items()
    }
    return dict(sorted(maps.items())) if written else maps[""]


def _resembles_transfer(gate: Any) -> bool:
    """Whether a bare matrix is real, of side d², and has the first row of a TP map."""
    if not isinstance(gate, np.ndarray | list):
        return False
    matrix = np.asarray(gate) if all(np.ndim(row) == 1 for row in gate) else np.zeros((1, 1))
    if matrix.shape not in ((4, 4), (9, 9), (16, 16)):
        return False
    return np.allclose(matrix.imag, 0) and np.allclose(matrix[0], np.eye(len(matrix))[0], atol=0.05)


def _tidy(transfer: Array) -> Array:
    """Make exact the entries that are whole or half, but for rounding."""
    halves = np.round(2 * transfer) / 2
    return np.where(np.abs(transfer - halves) < 1e-14, halves, transfer) + 0.0


def unitary_transfer(name: str, gate: Any) -> Array:
    """Return the transfer matrix of a gate, circuit, operator or matrix that must be unitary."""
    _check_size(name, gate)
    try:
        matrix = Operator(gate).data
    except (QiskitError, TypeError, ValueError) as error:
        raise GSTError(
            f"Gate {name!r} is not a unitary gate, circuit or matrix with all its parameters "
            f"bound: {error} To give the ideal of a gate that has no matrix, write (gate, ideal)."
        ) from error
    if matrix.shape[0] != matrix.shape[1] or len(matrix) < 2:
        raise GSTError(f"Gate {name!r} is not unitary: its shape is {matrix.shape}.")
    if not np.allclose(matrix @ dagger(matrix), np.eye(len(matrix)), rtol=0, atol=_TOLERANCE):
        raise GSTError(f"Gate {name!r} is not unitary. A target gate must be.")
    # Rounded entries would be amplified by long sequences, as if they were errors.
    left, _, right = np.linalg.svd(matrix)
    transfer = unitary_to_transfer(left @ right)
    whole = np.round(transfer)
    return np.where(np.abs(transfer - whole) < 1e-14, whole, transfer) + 0.0


def channel_transfer(name: str, channel: Any) -> Array:
    """Return the transfer matrix of anything that ``qiskit.quantum_info`` takes as a channel."""
    _check_size(name, channel)
    try:
        choi = Choi(Operator(channel) if isinstance(channel, np.ndarray) else channel)
    except (QiskitError, TypeError, ValueError) as error:
        raise GSTError(f"Gate {name!r} is not a quantum channel: {error}") from error
    if choi.dim[0] != choi.dim[1]:
        raise GSTError(f"Gate {name!r} maps dimension {choi.dim[0]} to {choi.dim[1]}.")
    return choi_to_transfer(choi.data)


def hermitian_vector(name: str, operator: Any) -> Array:
    """Return the vector of a state or effect, given as a ket or as a Hermitian matrix."""
    try:
        matrix = DensityMatrix(operator).data
    except (QiskitError, TypeError, ValueError) as error:
        raise GSTError(f"{name} is not a state vector or a square matrix: {error}") from error
    if not np.allclose(matrix, dagger(matrix), rtol=0, atol=_TOLERANCE):
        raise GSTError(f"{name} is not Hermitian.")
    return to_vector(matrix)


def real_arrays(values: Any, what: str, shape: tuple[int, ...]) -> dict[str, Array]:
    """Return sealed copies of named arrays, if they are real, finite and of this shape."""
    arrays = {}
    for name, value in named(values, what).items():
        array = np.asarray(value.data if isinstance(value, PTM) else value)
        if array.shape != shape:
            raise GSTError(
                f"{name!r} in {what} has the wrong width: its shape is {array.shape}, where "
                f"dimension {isqrt(shape[0])} needs {shape}. Every gate acts on all the qubits."
            )
        if array.dtype.kind not in "iufc" or not np.isfinite(array).all():
            raise GSTError(f"{name!r} in {what} must hold finite numbers.")
        if np.abs(array.imag).max() > 1e-9:
            raise GSTError(f"{name!r} in {what} must be real. For unitaries, use GateSet.ideal.")
        arrays[name] = sealed(np.asarray(array.real, dtype=float))
    return arrays


def spam_vectors(preparations: Any, measurements: Any) -> tuple[Any, Any]:
    """Return the vectors of named states and effects. None stays None."""
    if preparations is not None:
        preparations = {
            name: hermitian_vector(f"Preparation {name!r}", state)
            for name, state in named(preparations, "preparations").items()
        }
        for name, state in preparations.items():
            if not np.isclose(np.trace(to_operator(state)), 1, atol=1e-6):
                raise GSTError(f"Preparation {name!r} is not normalised.")
    if measurements is not None:
        measurements = {
            name: {
                outcome: hermitian_vector(f"Effect {outcome!r} of {name!r}", effect)
                for outcome, effect in named(effects, f"measurement {name!r}").items()
            }
            for name, effects in named(measurements, "measurements").items()
        }
        for name, effects in measurements.items():
            shapes = {effect.shape for effect in effects.values()}
            total = to_operator(np.sum([*effects.values()], 0)) if len(shapes) == 1 else None
            if total is None or not np.allclose(total, np.eye(len(total)), atol=1e-6):
                raise GSTError(f"The effects of {name!r} do not add up to the identity.")
    return preparations, measurements


def _check_size(name: str, gate: Any) -> None:
    """Refuse a wide gate before its matrix is built."""
    if isinstance(gate, type):
        raise GSTError(f"Gate {name!r} is a class, not a gate: write {gate.__name__}(...).")
    if isinstance(gate, Instruction | QuantumCircuit):
        dimension = 2**gate.num_qubits
    elif isinstance(gate, np.ndarray | list):
        dimension = int(np.size(gate, 0)) if isinstance(gate, np.ndarray) else len(gate)
    else:
        dimension = 2 ** (getattr(gate, "num_qubits", None) or 0)
    if dimension > MAX_DIMENSION:
        raise GSTError(
            f"Gate {name!r} has dimension {dimension}, so it would have {dimension**4:,} "
            f"parameters. The limit is dimension {MAX_DIMENSION}."
        )
