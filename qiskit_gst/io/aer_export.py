"""A gate set as an Aer noise model."""

from collections.abc import Iterable

import numpy as np
from qiskit.circuit import Gate, Instruction
from qiskit.circuit.library import UnitaryGate
from qiskit.quantum_info import Kraus, Operator
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, QuantumError, ReadoutError, coherent_unitary_error

from qiskit_gst.core import basis
from qiskit_gst.core.basis import Array, dagger
from qiskit_gst.core.checks import checked_qubits, listing, one_of
from qiskit_gst.core.foreign import private
from qiskit_gst.core.gate_set import GateSet
from qiskit_gst.core.instruments import is_unitary
from qiskit_gst.devices.native import standard_instructions
from qiskit_gst.exceptions import GSTError, warn

# A smaller repair is lost in the shot noise of 1000 shots, even after a hundred gates.
_NOTICEABLE = 1e-4


def noise_layers(target: GateSet) -> dict[str, Instruction]:
    """Return a labelled gate for the preparation, each gate and the measurement, in that order."""
    _check_exportable(target)
    target = _unitary_part(target, target)
    (preparation,), (measurement,) = target.preparations, target.measurements
    nothing = np.eye(target.dimension)
    unitaries = {name: basis.nearest_unitary(gate) for name, gate in target.gates.items()}
    return {
        name: UnitaryGate(unitary, label=_label(name, unitary))
        for name, unitary in {preparation: nothing, **unitaries, measurement: nothing}.items()
    }


def to_noise_model(
    gate_set: GateSet,
    target: GateSet,
    physical_qubits: Iterable[int] | None = None,
    preparation: str | None = None,
) -> NoiseModel:
    """Return the model under which Aer gives the probabilities of ``gate_set``."""
    _check_exportable(target)
    if left := [name for name, gate in target.gates.items() if not is_unitary(gate)]:
        warn(
            f"The noise model leaves out {listing(left)}: Aer cannot hold an instrument. A "
            "mid-circuit measurement gets the errors of the final one, and a reset none."
        )
    gate_set, target = _unitary_part(gate_set, target), _unitary_part(target, target)
    layers, width = noise_layers(target), target.num_qubits
    qubits = None if physical_qubits is None else checked_qubits(physical_qubits)
    if qubits is not None and len(qubits) != width:
        raise GSTError(f"The estimate is of {width} qubits, but physical_qubits is {qubits}.")
    choices = ("absorbed", "layer") if width == 1 else ("layer",)
    absorbed = one_of(preparation or choices[0], choices, "preparation") == "absorbed"
    if absorbed:
        gate_set = gate_set.transform(_to_ground_state(gate_set))
    first, *_, last = (layer.label for layer in layers.values())
    channels = {layers[k].label: gate_set.gates[k] @ g.T for k, g in target.gates.items()}
    if not absorbed:
        (state,) = gate_set.preparations.values()
        channels[first] = np.outer(state, basis.to_vector(np.eye(target.dimension)))
    if width != 1:
        channels[last] = _measure_and_prepare(gate_set)
    repaired = {label: _physical(channel) for label, channel in channels.items()}
    errors = {label: error for label, (error, _) in repaired.items()}
    moved = max(distance for _, distance in repaired.values())
    model = NoiseModel()
    model.add_basis_gates("unitary")
    if width == 1:
        errors |= {name: errors[label] for name, label in _standard_twins(layers, target).items()}
        errors["measure"], readout, clipped = _readout(gate_set)
        moved = max(moved, clipped)
        if qubits is None:
            model.add_all_qubit_readout_error(readout)
        else:
            model.add_readout_error(readout, qubits)
    for label, error in errors.items():
        if width == 1 and qubits is None:
            model.add_all_qubit_quantum_error(error, label)
        else:
            model.add_quantum_error(error, label, qubits or range(width or 0))
    if moved > _NOTICEABLE:
        remedy = ' or pass preparation="layer"' if absorbed else ""
        warn(
            f"Aer takes only physical channels, and making these so changed an entry by up to "
            f"{moved:.1e}. To avoid that, export a CPTP estimate{remedy}."
        )
    return model


def _unitary_part(gate_set: GateSet, target: GateSet) -> GateSet:
    gates = {name: gate for name, gate in gate_set.gates.items() if is_unitary(target.gates[name])}
    return GateSet(gates, gate_set.preparations, gate_set.measurements)


def _check_exportable(target: GateSet) -> None:
    if target.num_qubits is None:
        raise GSTError(f"Aer simulates qubits, and the estimate has dimension {target.dimension}.")
    bits = {f"{value:0{target.num_qubits}b}" for value in range(target.dimension)}
    outcomes = [set(effects) for effects in target.measurements.values()]
    if len(target.preparations) > 1 or outcomes != [bits]:
        raise GSTError("Aer needs one preparation, and one measurement whose outcomes are bits.")


def _label(name: str, unitary: Array) -> str:
    """Aer keeps labels and instruction names in one table, so avoid another instruction's name."""
    standard = standard_instructions().get(name)
    if standard is None:
        taken = name in private(AerSimulator, "_BASIS_GATES")["automatic"] or name == "barrier"
    elif not isinstance(standard, Gate) or 2**standard.num_qubits != len(unitary):
        taken = True
    else:
        taken = not (standard.params or Operator(standard).equiv(unitary))
    return f"gst_{name}" if taken else name


def _standard_twins(layers: dict[str, Instruction], target: GateSet) -> dict[str, str]:
    """Pair Qiskit's gates with the label of an equal gate of another name, as sx with Gx."""
    twins = {}
    for name in ("id", "sx", "sxdg", "x", "y", "z", "h", "s", "sdg", "t", "tdg"):
        equal = [
            k for k in target.gates if Operator(standard_instructions()[name]).equiv(layers[k])
        ]
        if len(equal) == 1:
            twins[name] = layers[equal[0]].label
    return twins


def _to_ground_state(gate_set: GateSet) -> Array:
    """Return the gauge in which one qubit starts in |0⟩, as it always does in Aer."""
    values, vectors = np.linalg.eigh(gate_set.state().data)
    if values[1] - values[0] < 1e-6:
        raise GSTError('The estimated state is fully mixed. Pass preparation="layer".')
    # With a positive diagonal, this is the smallest rotation, and adds no turn about Z.
    turn = vectors[:, ::-1] * np.exp(-1j * np.angle(np.diag(vectors[:, ::-1])))
    stretch = np.diag([1.0] + [1 / (values[1] - values[0])] * 3)
    return stretch @ basis.unitary_to_transfer(dagger(turn))


def _readout(gate_set: GateSet) -> tuple[QuantumError, ReadoutError, float]:
    """Split one qubit's measurement into a rotation and bit flips. Also say what was clipped."""
    values, vectors = np.linalg.eigh(gate_set.effects()["1"].data)
    ones = np.clip(values, 0, 1)
    flips = ReadoutError(np.column_stack([1 - ones, ones]))
    return coherent_unitary_error(dagger(vectors)), flips, float(np.abs(ones - values).max())


def _measure_and_prepare(gate_set: GateSet) -> Array:
    """Return ρ → Σ Tr(E_k ρ) |k⟩⟨k|, after which a perfect measurement gives the real one."""
    (effects,) = gate_set.measurements.values()
    levels = basis.to_vector(np.array([np.diag(row) for row in np.eye(gate_set.dimension)]))
    return np.sum([np.outer(levels[int(bits, 2)], e) for bits, e in effects.items()], axis=0)


def _physical(transfer: Array) -> tuple[QuantumError, float]:
    """Drop a channel's negative part and restore its trace. Also say how far that moved it."""
    values, vectors = np.linalg.eigh(basis.transfer_to_choi(transfer))
    d, keep = round(len(transfer) ** 0.5), values > 1e-14
    kraus = (vectors[:, keep] * np.sqrt(values[keep])).T.reshape(-1, d, d).swapaxes(1, 2)
    weights, axes = np.linalg.eigh((dagger(kraus) @ kraus).sum(axis=0))
    kraus = kraus @ (axes / np.sqrt(weights)) @ dagger(axes)
    moved = np.abs(basis.unitary_to_transfer(kraus).sum(axis=0) - transfer).max()
    return QuantumError(Kraus(list(kraus))), float(moved)
