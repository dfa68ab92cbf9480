"""What one qubit or pair will play: its gates, their layers, and the design."""

import json
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.circuit.library import UnitaryGate

from qiskit_gst._compat import stored
from qiskit_gst.core import basis
from qiskit_gst.core.basis import Array
from qiskit_gst.core.checks import gate_names, listing
from qiskit_gst.core.gate_set import GateSet
from qiskit_gst.core.instruments import is_unitary
from qiskit_gst.core.operations import named
from qiskit_gst.core.sequences import GateSequence
from qiskit_gst.design.depths import DEFAULT_DEPTHS
from qiskit_gst.design.design import Design
from qiskit_gst.devices.aer_steps import for_aer
from qiskit_gst.devices.backends import Device, default_gates
from qiskit_gst.devices.native import Layer, Processor, as_steps, ideal_gate_set, measured_bits
from qiskit_gst.exceptions import GSTError


@stored
@dataclass(frozen=True)
class Request:
    """The user's arguments. What is None is filled in from the backend."""

    gates: Mapping[str, Any] | None = None
    fixed_gates: Any = None
    design: Design | None = None
    max_depth: Any = None
    seed: Any = None
    leakage: Any = False

    def __post_init__(self) -> None:
        # These are read again for each backend, and saved, so they must be plain and our own.
        if self.gates is not None:
            object.__setattr__(self, "gates", dict(named(self.gates, "gates")))
        if isinstance(self.fixed_gates, Iterable) and not isinstance(self.fixed_gates, str):
            object.__setattr__(self, "fixed_gates", list(self.fixed_gates))


class Plan:
    """A request, resolved for some qubits of a device. Only the design is left until needed."""

    def __init__(self, request: Request, qubits: tuple[int, ...], device: Device | None) -> None:
        self.qubits, self._request, self._device = qubits, request, device
        self.processor: Processor | None = device.processor(qubits) if device else None
        self.gates = dict(request.gates) if request.gates is not None else self._implied_gates()
        self.target = ideal_gate_set(self.gates, qubits)
        if request.design is not None:
            _check_design(request.design, self.target)
        virtual: tuple[str, ...] = ()
        if device and self.processor:
            self.layers = device.layers(self.processor, self.gates)
            virtual = device.virtual_gates(self.processor, self.layers)
        else:
            self.layers = {
                k: Layer(tuple(as_steps(g)), None, measured_bits(g)) for k, g in self.gates.items()
            }
        fixed = request.fixed_gates
        if fixed is None:
            # A design made for fixed gates does not amplify their errors.
            fixed = {*virtual, *(request.design.fixed_gates if request.design else ())}
        self.fixed_gates = gate_names(fixed, self.gates, "fixed_gates")
        self.implied_fixed = self.fixed_gates if request.fixed_gates is None else ()

    @cached_property
    def cohort(self) -> object:
        """A value that plans share if they play the same sequences, whatever their errors."""
        if isinstance(self._request.max_depth, str) and self._request.design is None:
            return self.qubits
        widths = [layer.result_width for layer in self.layers.values()]
        return json.dumps([self.target.__json_encode__(), self.fixed_gates, widths])

    @property
    def played(self) -> dict[str, QuantumCircuit]:
        """The instructions, delays included, that are played for each gate."""
        return {name: layer.as_circuit(len(self.qubits)) for name, layer in self.layers.items()}

    @cached_property
    def sent_layers(self) -> dict[str, Layer]:
        """The layers as they are sent: to a simulator, in instructions that Aer knows."""
        if not (self._device and self._device.simulated):
            return self.layers
        return {name: for_aer(layer) for name, layer in self.layers.items()}

    @property
    def durations(self) -> dict[str, float] | None:
        """The seconds that each gate takes, if the backend says so of all."""
        known = {
            k: layer.duration for k, layer in self.layers.items() if layer.duration is not None
        }
        return known if len(known) == len(self.layers) and any(known.values()) else None

    @property
    def compound_gates(self) -> list[str]:
        """The free gates that are played as a delay, or as several instructions."""
        return [
            k for k, own in self.layers.items() if own.is_compound and k not in self.fixed_gates
        ]

    def result_widths(self, index: int) -> list[int]:
        """Return the number of bits in each result of a circuit, in time order."""
        if index >= len(self.sequences):
            return []
        own = self._result_widths
        inside = [own[name] for name in self.sequences[index] if name in own] if own else []
        return [*inside, len(self.qubits)]

    @cached_property
    def _result_widths(self) -> dict[str, int]:
        return {name: layer.result_width for name, layer in self.layers.items() if layer.clbits}

    @cached_property
    def gate_errors(self) -> dict[str, float] | None:
        """The average gate infidelity that the backend leads us to expect of each layer."""
        if not (self._device and self.processor):
            return None
        return self._device.gate_errors(self.processor, self.layers, self.target)

    @property
    def spam_error(self) -> float | None:
        """The chance, by the backend's account, that the empty circuit reads wrongly."""
        return self._device.spam_error(self.processor) if self._device and self.processor else None

    @cached_property
    def design(self) -> Design:
        """The user's design, or one made for the gates."""
        if self._request.design is not None:
            return self._request.design
        depth = self._request.max_depth
        options: dict[str, Any] = {"fixed_gates": self.fixed_gates, "seed": self._request.seed}
        options["max_depth"] = DEFAULT_DEPTHS[len(self.qubits)] if depth is None else depth
        if self._request.leakage:
            options |= {"leakage": self._request.leakage, "max_depth": depth}
        if isinstance(depth, str):
            if self.gate_errors is None:
                raise GSTError('max_depth="auto" needs a backend that reports gate errors.')
            options["gate_errors"] = self.gate_errors
        return _shared_design(json.dumps([self.target.__json_encode__(), options]))

    @cached_property
    def sequences(self) -> list[GateSequence]:
        """The design's circuits, shuffled so that drift in time does not look like depth."""
        sequences = self.design.sequences
        return [sequences[index] for index in self._order]

    @cached_property
    def gate_counts(self) -> Array:
        """How often each of ``sequences`` plays each gate."""
        return _gate_counts(self.design, tuple(self.layers))[self._order]

    @cached_property
    def _order(self) -> Array:
        sequences = self.design.sequences
        order = np.random.default_rng(self._request.seed or 0).permutation(len(sequences))
        # Aer's automatic method gets a job wrong if its first circuit measures mid-circuit.
        collapses = [name for name, gate in self.target.gates.items() if not is_unitary(gate)]
        plain = (not any(name in sequences[k] for name in collapses) for k in order)
        return np.roll(order, -next((place for place, is_plain in enumerate(plain) if is_plain), 0))

    def _implied_gates(self) -> dict[str, Any]:
        if self._device and self.processor:
            defaults = self._device.default_gates(self.processor)
        else:
            defaults = default_gates(len(self.qubits))
        design = self._request.design
        return defaults if design is None else _gates_of(design.target, defaults, len(self.qubits))


def plans_for(
    request: Request, groups: Iterable[tuple[int, ...]], device: Device | None
) -> list[Plan]:
    """Return a plan for each group. Those of one cohort wait for its slowest in every layer."""
    plans = [Plan(request, group, device) for group in groups]
    longest: dict[tuple[object, str], float] = defaultdict(float)
    for plan in plans if len(plans) > 1 else ():
        for name, layer in plan.layers.items():
            longest[plan.cohort, name] = max(longest[plan.cohort, name], layer.duration or 0.0)
    for plan in plans if longest else ():
        for name, layer in plan.layers.items():
            wanted = longest[plan.cohort, name]
            if plan.processor and layer.duration is not None and layer.duration < wanted - 1e-12:
                padded = plan.processor.timed(layer.steps, wanted)
                plan.layers[name] = replace(padded, clbits=layer.clbits)
    return plans


@lru_cache(maxsize=16)
def _gate_counts(design: Design, names: tuple[str, ...]) -> Array:
    return np.array([[sequence.count(name) for name in names] for sequence in design.sequences])


@lru_cache(maxsize=16)
def _shared_design(arguments: str) -> Design:
    """Design once for all the qubits of a device. JSON text serves as the key."""
    target, options = json.loads(arguments)
    return Design.create(GateSet.__json_decode__(target), **options)


def _gates_of(target: GateSet, defaults: Mapping[str, Any], width: int) -> dict[str, Any]:
    """Find an instruction for each gate of a design, which itself holds only matrices."""
    if target.num_qubits != width:
        raise GSTError(f"The design has dimension {target.dimension}, not that of {width} qubits.")
    known, gates = GateSet.ideal(defaults).gates, {}
    for name, transfer in target.gates.items():
        equal = [defaults[k] for k in known if np.allclose(known[k], transfer, atol=1e-9)]
        if not equal and (
            width > 1 or not is_unitary(transfer) or np.allclose(transfer, np.eye(len(transfer)))
        ):
            raise GSTError(
                f"The design's gate {name!r} is none of the backend's default gates, "
                f"{listing(defaults)}. Pass gates= to say how it is played."
            )
        gates[name] = equal[0] if equal else UnitaryGate(basis.nearest_unitary(transfer))
    return gates


def _check_design(design: Design, target: GateSet) -> None:
    planned = design.target
    if planned.dimension != target.dimension or planned.gates.keys() != target.gates.keys():
        raise GSTError(
            f"The design is for the gates {listing(planned.gates)} of dimension "
            f"{planned.dimension}, not {listing(target.gates)} of dimension {target.dimension}."
        )
    if planned.instruments.keys() != target.instruments.keys():
        raise GSTError("The design and the gates do not have the same mid-circuit measurements.")
    if len(planned.preparations) > 1 or len(planned.measurements) > 1:
        raise GSTError("The design has several preparations or measurements. A backend has one.")
    # A design made from an earlier estimate has gates that are near the ideal ones.
    far = [k for k, gate in target.gates.items() if np.abs(gate - planned.gates[k]).max() > 0.25]
    if far:
        raise GSTError(
            f"The design was made for a different unitary under the name {listing(far)}."
        )
