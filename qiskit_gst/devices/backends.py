"""What a backend offers some qubits: its gates, their errors, and its faults."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from math import exp, pi, prod
from types import SimpleNamespace
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.circuit.library import IGate, RZGate, SXGate, XGate
from qiskit.providers import BackendV2, QubitProperties
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import Target
from qiskit_aer.backends.aerbackend import AerBackend
from qiskit_aer.noise import NoiseModel
from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

from qiskit_gst.core.basis import to_vector
from qiskit_gst.core.checks import listing
from qiskit_gst.core.garbage import collector_paused
from qiskit_gst.core.gate_set import GateSet, branches
from qiskit_gst.devices import aer_noise
from qiskit_gst.devices.native import (
    ENTANGLERS,
    Layer,
    Processor,
    as_circuit,
    standard_instructions,
)
from qiskit_gst.exceptions import GSTError

_GROUND = to_vector(np.diag([1, 0]))


def is_fake(backend: Any) -> bool:
    """Say whether a backend is a device's description, which Aer stands in for."""
    return getattr(type(backend), "run", None) in (FakeBackendV2.run, GenericBackendV2.run)


def is_simulator(backend: Any) -> bool:
    """Say whether a backend's circuits are run by Aer."""
    return isinstance(backend, AerBackend) or is_fake(backend)


def users_noise_model(backend: Any, qubits: Collection[int] = ()) -> NoiseModel | None:
    """Return the noise model set on a simulator, unless on ``qubits`` it is the backend's own.

    A fake backend puts its own model in its options when it first runs. That must change nothing.
    """
    model = backend.options.get("noise_model") if is_simulator(backend) else None
    if model is None or not (qubits and is_fake(backend)):
        return model
    own = (
        aer_noise.own_model(backend, qubits)
        if isinstance(backend, FakeBackendV2)
        else _model_of_target(backend, qubits)
    )
    return None if aer_noise.agree_on(model, own, qubits) else model


def default_repetition_delay(backend: Any) -> float:
    """Return the seconds between shots, if no run option sets them."""
    configuration = backend.configuration() if hasattr(backend, "configuration") else None
    return getattr(configuration, "default_rep_delay", None) or 0.0


def simulated_noise(backend: BackendV2, qubits: Sequence[int]) -> NoiseModel:
    """Return a simulator's noise. For a fake backend it is built for these qubits alone."""
    if (model := users_noise_model(backend, qubits)) is not None or not is_fake(backend):
        return model or NoiseModel()
    return _model_of_target(backend, qubits)


def _model_of_target(backend: BackendV2, qubits: Collection[int]) -> NoiseModel:
    whole, used = backend.target, set(qubits)
    coherence = whole.qubit_properties or [QubitProperties()] * whole.num_qubits
    part = Target(num_qubits=whole.num_qubits, dt=whole.dt, qubit_properties=coherence)
    for name in whole.operation_names:
        kept = {q: entry for q, entry in whole[name].items() if q and used.issuperset(q)}
        if kept:
            part.add_instruction(whole.operation_from_name(name), kept, name=name)
    device = SimpleNamespace(version=2, target=part, dt=part.dt, operation_names=[*whole])
    return NoiseModel.from_backend(device)


class Device:
    """A backend's description, read once, since Aer rebuilds its own on every request."""

    @collector_paused()
    def __init__(self, backend: BackendV2) -> None:
        self.name, self.simulated = backend.name, is_simulator(backend)
        self._repetition_delay = default_repetition_delay(backend)
        self._noise = cache(partial(users_noise_model, backend))
        self.target = backend.target
        if isinstance(backend, AerBackend) and not self.target.qubit_properties:
            self.target = aer_noise.source_target(self._noise()) or self.target
        self._bare = isinstance(backend, AerBackend) and not self.target.qubit_properties
        properties = backend.properties() if hasattr(backend, "properties") else None
        self._dead_qubits = set(properties.faulty_qubits()) if properties else set()
        dead_gates = properties.faulty_gates() if properties else ()
        self._dead_gates = {(gate.gate, tuple(gate.qubits)) for gate in dead_gates}

    def processor(self, qubits: tuple[int, ...]) -> Processor:
        """Return the view from some qubits, if they exist and work."""
        processor = Processor(self.target, qubits, (), self._bare)
        for wire, qubit in enumerate(qubits):
            if self.target.num_qubits is not None and qubit >= self.target.num_qubits:
                raise GSTError(
                    f"{self.name} has no qubit {qubit}: its qubits are 0 to "
                    f"{self.target.num_qubits - 1}."
                )
            if qubit in self._dead_qubits or not processor.has("measure", [wire]):
                raise GSTError(f"Qubit {qubit} of {self.name} is faulty, or cannot be measured.")
        model = self._noise(qubits)
        return replace(processor, noisy=model.noise_instructions) if model else processor

    def layers(self, processor: Processor, gates: Mapping[str, Any]) -> dict[str, Layer]:
        """Translate each gate, and refuse any that needs a faulty instruction."""
        self._check_coupled(processor)
        layers = {name: processor.layer(name, gate) for name, gate in gates.items()}
        for layer in layers.values():
            for operation, wires in layer.steps:
                where = processor.physical(wires)
                # IBM reports an error of 1 for a gate that it could not calibrate.
                error = processor.reported(operation.name, wires, "error") or 0
                if error >= 1 or (operation.name, where) in self._dead_gates:
                    raise GSTError(f"{self.name} reports {operation.name} on {where} as faulty.")
        return layers

    def default_gates(self, processor: Processor) -> dict[str, Any]:
        """Return the default gate set of one qubit or of a pair."""
        if len(processor.qubits) == 1:
            gates = {k: gate for k, gate in default_gates(1).items() if processor.has(k, [0])}
            needed = [("sx", 0)]
        else:
            self._check_coupled(processor)
            gates = default_gates(2, *self._entangler(processor))
            needed = [(name, wire) for name in ("sx", "rz") for wire in (0, 1)]
        for name, wire in needed:
            if not processor.has(name, [wire]):
                raise GSTError(
                    f"{self.name} has no {name} on qubit {processor.qubits[wire]}, so there is no "
                    f"default gate set. Pass gates=, made of {listing(self.target)}."
                )
        return gates

    def virtual_gates(self, processor: Processor, layers: Mapping[str, Layer]) -> tuple[str, ...]:
        """Return the gates that take no time, unless a simulator gives them noise all the same."""
        model = self._noise(processor.qubits) or NoiseModel()
        return tuple(
            name
            for name, layer in layers.items()
            if layer.duration == 0 and not aer_noise.has_noise(model, layer, processor.qubits)
        )

    def gate_errors(
        self, processor: Processor, layers: Mapping[str, Layer], target: GateSet
    ) -> dict[str, float] | None:
        """Return each layer's expected average gate infidelity, or None if nothing is reported."""
        d, model = target.dimension, self._noise(processor.qubits)
        if layers and model is not None and aer_noise.relaxes_only_delays(model):
            truth = aer_noise.simulated_gate_set(model, layers, processor.qubits)
            fidelities = {name: _overlap(truth, target, name) for name in layers}
        else:
            fidelities = {
                name: prod(_fidelity(processor, *step) for step in layer.steps)
                for name, layer in layers.items()
            }
        errors = {k: round(float(1 - f) * d / (d + 1), 12) + 0.0 for k, f in fidelities.items()}
        return errors if any(errors.values()) else None

    def spam_error(self, processor: Processor) -> float | None:
        """Return the chance that the empty circuit reads wrongly, or None if none is reported."""
        if (model := self._noise(processor.qubits)) is not None:
            right = [aer_noise.effects(model, q)[0] @ _GROUND for q in processor.qubits]
        else:
            wires = range(len(processor.qubits))
            right = [1 - (processor.reported("measure", [wire], "error") or 0) for wire in wires]
        return round(float(1 - np.prod(right)), 12) or None

    def shot_overhead(self, processor: Processor) -> float | None:
        """Return the seconds of a shot beside its gates, or None if none are reported."""
        return self._repetition_delay + processor.reset_and_readout() or None

    def _check_coupled(self, processor: Processor) -> None:
        if len(processor.qubits) == 2 and not any(
            getattr(self.target.operation_from_name(name), "num_qubits", 0) == 2
            and (processor.has(name, (0, 1)) or processor.has(name, (1, 0)))
            for name in self.target.operation_names
        ):
            raise GSTError(
                f"Qubits {processor.qubits} of {self.name} are not coupled by any working gate."
            )

    def _entangler(self, processor: Processor) -> tuple[str, tuple[int, int]]:
        model = self._noise(processor.qubits) or NoiseModel()
        for name in ENTANGLERS:
            ways = [wires for wires in ((0, 1), (1, 0)) if processor.has(name, wires)]
            # Aer plays a gate either way, but a local error belongs to one direction.
            noisy = [w for w in ways if aer_noise.gate_error(model, name, processor.physical(w))]
            if ways:
                return name, (noisy or ways)[0]
        raise GSTError(
            f"{self.name} has none of {', '.join(ENTANGLERS)} on qubits {processor.qubits}, so "
            "there is no default gate set. Pass gates=."
        )


def default_gates(
    width: int, entangler: str = "cz", wires: tuple[int, int] = (0, 1)
) -> dict[str, Any]:
    """Return IBM's gates on one qubit, or their layers on two."""
    single = {"sx": SXGate(), "x": XGate(), "rz": RZGate(pi / 2), "id": IGate()}
    if width == 1:
        return single
    layers: dict[str, QuantumCircuit] = {
        f"{name}_{wire}": as_circuit([(single[name], (wire,))], 2)
        for name in ("sx", "rz")
        for wire in (0, 1)
    }
    return layers | {entangler: as_circuit([(standard_instructions()[entangler], wires)], 2)}


def _overlap(gate_set: GateSet, target: GateSet, name: str) -> float:
    """Return a gate's process fidelity, or the like for an instrument or a reset."""
    ideal, actual = branches(target, name), branches(gate_set, name)
    shared = sum(
        np.vdot(matrix, actual.get(result, 0 * matrix)) for result, matrix in ideal.items()
    )
    return float(shared / sum(np.vdot(matrix, matrix) for matrix in ideal.values()))


def _fidelity(processor: Processor, operation: Any, wires: tuple[int, ...]) -> float:
    """Return an instruction's process fidelity, from its reported error or from T1 and T2."""
    if operation.name != "delay":
        error = processor.reported(operation.name, wires, "error") or 0.0
        return max(1 - error * (1 + 0.5 ** len(wires)), 0.0)
    listed = processor.target.qubit_properties
    qubit = listed[processor.qubits[wires[0]]] if listed else None
    t1 = getattr(qubit, "t1", None) or np.inf
    t2 = min(getattr(qubit, "t2", None) or np.inf, 2 * t1)
    seconds = processor.seconds(operation, wires) or 0.0
    return (1 + exp(-seconds / t1) + 2 * exp(-seconds / t2)) / 4
