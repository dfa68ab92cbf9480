"""The exact gate set that Aer simulates under a noise model.

Aer has no public way to read a model's errors back, so every use of its private attributes for
that purpose is in this file.
"""

import copy
from collections.abc import Collection, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
from qiskit.circuit import Delay, Instruction
from qiskit.quantum_info import Choi, Operator, SuperOp
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, RelaxationNoisePass
from qiskit_aer.noise.device import basic_device_gate_errors, basic_device_readout_errors

from qiskit_gst.core import basis
from qiskit_gst.core.basis import Array
from qiskit_gst.core.checks import checked_qubits, instance
from qiskit_gst.core.foreign import private
from qiskit_gst.core.gate_set import GateSet
from qiskit_gst.core.instruments import COLLAPSES
from qiskit_gst.devices.aer_steps import for_aer
from qiskit_gst.devices.native import (
    Layer,
    Processor,
    as_circuit,
    as_steps,
    ideal_gate_set,
)
from qiskit_gst.exceptions import GSTError


def gate_set_from_noise_model(
    model: NoiseModel, gates: Mapping[str, Any], physical_qubits: Sequence[int]
) -> GateSet:
    """Return the truth for these gates on ``AerSimulator(noise_model=model)``."""
    instance(model, NoiseModel, "noise_model")
    qubits = checked_qubits(physical_qubits)
    ideal_gate_set(gates, qubits)
    target = source_target(model)
    if target is None:
        simulator = AerSimulator(noise_model=model)
        simulator.set_max_qubits(max(qubits) + 1)
        target = simulator.target
    if max(qubits) >= target.num_qubits:
        raise GSTError(f"The noise model's device has no qubit {max(qubits)}.")
    processor = Processor(
        target, qubits, model.noise_instructions, bare=source_target(model) is None
    )
    layers = {name: processor.layer(name, gate) for name, gate in gates.items()}
    return simulated_gate_set(model, layers, qubits)


def simulated_gate_set(
    model: NoiseModel, layers: Mapping[str, Layer], qubits: tuple[int, ...]
) -> GateSet:
    """Return the channel of each layer, and the measurement, under ``model``."""
    if not relaxes_only_delays(model):
        raise GSTError(
            "The noise model has a custom noise pass, which need not treat a gate the same way in "
            "every circuit, so it has no exact gate set."
        )
    gates = {name: _transfer(model, for_aer(layer), qubits) for name, layer in layers.items()}
    single = [effects(model, qubit) for qubit in reversed(qubits)]
    joint = {}
    for value in range(2 ** len(qubits)):
        bits = f"{value:0{len(qubits)}b}"
        parts = [pair[int(bit)] for pair, bit in zip(single, bits, strict=True)]
        joint[bits] = reduce(np.kron, parts)
    return GateSet(gates, measurements={"M": joint})


def source_target(model: NoiseModel | None) -> Target | None:
    """Return the device's instruction set, if the model came from ``NoiseModel.from_backend``."""
    targets = (
        getattr(p, "_target", None)
        for p in (private(model, "_custom_noise_passes") if model else ())
    )
    return next((target for target in targets if target is not None), None)


def gate_error(model: NoiseModel, label: str, qubits: tuple[int, ...]) -> Any:
    """Return the error that follows a gate, or None. A local error overrides an all-qubit one."""
    local = private(model, "_local_quantum_errors").get(label, {}).get(qubits)
    return private(model, "_default_quantum_errors").get(label) if local is None else local


def has_noise(model: NoiseModel, layer: Layer, qubits: tuple[int, ...]) -> bool:
    """Say whether ``model`` attaches an error to any instruction of a layer."""
    return any(
        gate_error(model, op.label or op.name, tuple(qubits[wire] for wire in wires)) is not None
        for op, wires in layer.steps
    )


def relaxes_only_delays(model: NoiseModel) -> bool:
    """Say whether the model's noise passes, if any, just add relaxation to delays."""
    return all(
        isinstance(p, RelaxationNoisePass) and private(p, "_ops") == (Delay,)
        for p in private(model, "_custom_noise_passes")
    )


def delay_channel(model: NoiseModel, delay: Instruction, qubit: int) -> SuperOp:
    """Return all that ``model`` does to a qubit during a delay."""
    channel = SuperOp(np.eye(4))
    if (error := gate_error(model, delay.label or "delay", (qubit,))) is not None:
        channel = error.to_quantumchannel()
    if (passes := private(model, "_pass_manager")()) is not None:
        for operation, _ in as_steps(passes.run(as_circuit([(delay, (qubit,))], qubit + 1))):
            if operation.name != "delay":
                channel = channel.compose(SuperOp(operation))
    return channel


def restricted(model: NoiseModel, qubits: Collection[int], labels: Collection[str]) -> NoiseModel:
    """Return a copy without the errors that circuits of ``labels`` on ``qubits`` cannot meet.

    Relaxation passes are left out too: the caller replaces them through ``delay_channel``.
    """

    def inside(errors: Mapping[tuple[int, ...], Any]) -> dict[tuple[int, ...], Any]:
        return {where: e for where, e in errors.items() if all(q in qubits for q in where)}

    small = copy.copy(model)
    small._basis_gates = set(private(model, "_basis_gates"))
    small._noise_instructions = set(private(model, "_noise_instructions"))
    small._noise_qubits = set(private(model, "_noise_qubits"))
    small._custom_noise_passes = []
    small._local_readout_errors = inside(private(model, "_local_readout_errors"))
    local, default = (
        private(model, "_local_quantum_errors"),
        private(model, "_default_quantum_errors"),
    )
    small._local_quantum_errors = {k: inside(v) for k, v in local.items() if k in labels}
    small._default_quantum_errors = {k: v for k, v in default.items() if k in labels}
    return small


def own_model(backend: Any, qubits: Collection[int]) -> NoiseModel:
    """Return, for some qubits, the model that one of IBM's fake backends builds when it runs."""
    properties, model = copy.copy(backend.properties()), NoiseModel()
    properties.gates = [gate for gate in properties.gates if set(gate.qubits) <= set(qubits)]
    for where, readout in basic_device_readout_errors(properties):
        model.add_readout_error(readout, where)
    for name, where, error in basic_device_gate_errors(properties):
        model.add_quantum_error(error, name, where)
    return model


def agree_on(model: NoiseModel, other: NoiseModel, qubits: Collection[int]) -> bool:
    """Say whether a device's model has just the other's gate and readout errors on some qubits."""

    def errors(whole: NoiseModel) -> dict[Any, Array]:
        part = restricted(whole, qubits, whole.noise_instructions)
        found = {(name, None): e for name, e in private(part, "_default_quantum_errors").items()}
        for name, local in private(part, "_local_quantum_errors").items():
            found |= {(name, where): error for where, error in local.items()}
        arrays: dict[Any, Array] = {key: e.to_quantumchannel().data for key, e in found.items()}
        return arrays | {qubit: effects(part, qubit) for qubit in qubits}

    if len(private(model, "_custom_noise_passes")) != 1 or not relaxes_only_delays(model):
        return False
    ours, theirs = errors(model), errors(other)
    return ours.keys() == theirs.keys() and all(
        np.allclose(ours[key], theirs[key], rtol=0, atol=1e-12) for key in ours
    )


def _transfer(model: NoiseModel, layer: Layer, qubits: tuple[int, ...]) -> Array | dict[str, Array]:
    """Return a layer's transfer matrix or, if it measures, that of each result."""
    branches, bits = {0: SuperOp(np.eye(4 ** len(qubits)))}, iter(layer.clbits)
    for operation, wires in layer.steps:
        where = tuple(qubits[wire] for wire in wires)
        if operation.name == "measure":
            bit = next(bits)
            branches = {
                result | value << bit: channel.compose(branch, list(wires))
                for result, channel in branches.items()
                for value, branch in enumerate(_measurement(model, where[0]))
            }
            continue
        for part in _channels(model, operation, where):
            on = list(wires[: part.num_qubits])
            branches = {result: channel.compose(part, on) for result, channel in branches.items()}
    matrices = {
        f"{result:0{layer.result_width}b}": basis.choi_to_transfer(Choi(channel).data)
        for result, channel in sorted(branches.items())
    }
    return matrices if layer.clbits else matrices["0"]


def _channels(model: NoiseModel, operation: Instruction, where: tuple[int, ...]) -> list[Any]:
    """Return what Aer does for an instruction that gives no result, in order."""
    if operation.name == "barrier":
        return []
    if operation.name == "delay":
        return [delay_channel(model, operation, where[0])]
    ideal = COLLAPSES["reset"][""] if operation.name == "reset" else Operator(operation)
    error = gate_error(model, operation.label or operation.name, where)
    return [ideal] if error is None else [ideal, error.to_quantumchannel()]


def _measurement(model: NoiseModel, qubit: int) -> list[SuperOp]:
    """Return the map of each result. Aer's error comes first, and a misreading changes the bit."""
    maps = np.array([SuperOp(projection).data for projection in COLLAPSES["measure"].values()])
    if (error := gate_error(model, "measure", (qubit,))) is not None:
        maps = maps @ SuperOp(error.to_quantumchannel()).data
    readout = private(model, "_local_readout_errors").get(
        (qubit,), private(model, "_default_readout_error")
    )
    if readout is not None:
        maps = np.tensordot(readout.probabilities, maps, (0, 0))
    return [SuperOp(matrix) for matrix in maps]


def effects(model: NoiseModel, qubit: int) -> Array:
    """Return one qubit's two effects. Aer measures qubits singly, so joint errors never apply."""
    maps = [basis.choi_to_transfer(Choi(branch).data) for branch in _measurement(model, qubit)]
    return np.array([basis.to_vector(np.eye(2)) @ matrix for matrix in maps])
